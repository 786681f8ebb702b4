"""The prior, as an object that gives a quadratic form around an image. docs/method.md gives the formula."""

from dataclasses import dataclass, replace

import numpy as np

from ..runtime.arrays import Array, ArrayModule, HostArray, module_of
from ..runtime.filters import gaussian, smooth
from ..runtime.fusion import fused
from .bending import LAPLACIAN
from .links import Links, structure_tensor

# As a share of the noise, at λ = 1. A smaller gradient counts as flat, and is smoothed fully.
EDGE_SCALE = 0.28
# A greater λ leaves less noise in the image, so fainter edges stand out: that scale falls as this power of λ.
EDGE_FALL = 0.3
# In output pixels: the neighbourhood that an edge's direction is taken from.
TENSOR_SIGMA = 0.65
# The weight of curvature over that of the gradient. It removes noise without widening a star.
CURVATURE = 0.1
# Frames share the model's own error, so it grows against their noise as the root of their number. Detail that
# is finer than this share of that length is not believed, since it would be drawn as stairs.
SHARED_ERROR = 0.9
# Beyond so many frames that length grows no further, or a long film would lose real detail.
MOST_SHARING = 32
# A colour component with n times smaller gradients than the main one is smoothed n times as much, up to this.
MOST_STIFFNESS = 100


class QuadraticForm:
    """The prior as it stands around one image. It acts on colour components."""

    def __init__(self, links: Links, curvature: Array, strengths: list[float]) -> None:
        """`curvature` (H, W) weighs the squared Laplacian. A component's strength scales both terms."""
        self._links, self._curvature, self.strengths = links, curvature, strengths
        self.diagonal = links.diagonal + float(np.sum(LAPLACIAN**2)) * curvature  # at a strength of 1

    def add_gradient(self, out: Array, components: Array) -> None:
        self._links.add_to(out, components, self.strengths, self._curvature)


@dataclass(frozen=True)
class Prior:
    damping: float  # λ: the prior's weight where the image is flat
    components: list[list[float]]  # orthonormal rows that turn the channels into uncorrelated components
    stiffness: list[float]  # the factor on λ for each component
    roughness: float = 0.0  # in frame pixels: the model's own error, as the noise model has it

    def around(self, image: Array, sigma: Array, density: Array, zoom: float) -> QuadraticForm:
        """`sigma` is the noise of a sample of weight 1, and `density` one channel's sum of weights."""
        damping, taps = max(self.damping, 1e-6), gaussian(TENSOR_SIGMA)
        tensor = structure_tensor(image, EDGE_SCALE * damping**-EDGE_FALL * sigma[1:, 1:], taps)
        curvature, mean = module_of(image).zeros_like(sigma), tensor[0]
        cells = mean[1:, 1:], mean[:-1, :-1], mean[1:, :-1], mean[:-1, 1:]
        shared = (SHARED_ERROR * self.roughness * zoom) ** 4 / damping
        (curvature[1:-1, 1:-1],) = _curvature(*cells, density[1:-1, 1:-1], zoom**2, CURVATURE, shared)
        return QuadraticForm(Links(tensor, taps), curvature, [damping * each for each in self.stiffness])

    def with_colours_of(self, images: list[HostArray]) -> "Prior":
        """Take the components from a principal component analysis of the gradients of patches (c, H, W).

        In photographs the channels share nearly all their detail, and in fluorescence they share none.
        """
        soft = [smooth(image, gaussian(1)) for image in images]
        gradients = np.hstack(
            [np.diff(image, axis=axis).reshape(len(image), -1) for image in soft for axis in (1, 2)]
        )
        covariance = gradients.astype(np.float64) @ gradients.T
        variances, vectors = np.linalg.eigh(covariance + 1e-12 * np.eye(len(gradients)))
        stiffness = np.minimum(np.sqrt(variances.max() / np.maximum(variances, 1e-12)), MOST_STIFFNESS)
        return replace(self, components=vectors.T.tolist(), stiffness=stiffness.tolist())


@fused
def _curvature(xp: ArrayModule, *values: Array) -> tuple[Array]:
    """It falls more slowly at an edge than the links do, so that a slope does not break into stairs."""
    first, second, third, fourth, density, area, own, shared = values
    flatness = 1 / xp.sqrt(1 + (first + second + third + fourth) / 2)
    frames = xp.minimum(density * area, MOST_SHARING)
    return (flatness * (own * xp.sqrt(flatness) + shared * frames * frames * density),)
