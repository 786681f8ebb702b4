"""The built-in prior, which smooths noise and spares edges. docs/method.md gives the formula.

It is a non-convex kind of structure tensor total variation (Lefkimmiatis and others, 2015).
"""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ..runtime.arena import zeros_like
from ..runtime.arithmetic import stepped
from ..runtime.arrays import Array, ArrayModule, HostArray
from ..runtime.filters import gaussian, smooth
from ..runtime.fusion import fused
from .bending import LAPLACIAN, laplacian
from .interface import Prior, QuadraticForm
from .links import Links, mix, potential, structure_tensor

# The λ of a typical burst. It serves until λ is chosen, and where the frames cannot choose.
TYPICAL_DAMPING = 0.35
# As a share of `sigma`, at λ = 1. A smaller gradient counts as flat, and is smoothed fully.
EDGE_SCALE = 0.28
# A greater λ leaves less noise in the image, so fainter edges stand out: that scale falls as this power of λ.
EDGE_FALL = 0.3
# In output pixels: the neighbourhood that an edge's direction is taken from.
TENSOR_SIGMA = 0.65
TENSOR_TAPS = gaussian(TENSOR_SIGMA)
# A λ of 0 would leave the pixels that no frame covers undetermined.
LEAST_DAMPING = 1e-6
# The weight of curvature over that of the gradient. It removes noise without widening a star.
CURVATURE = 0.1
# A colour component with n times smaller gradients than the main one is smoothed n times as much, up to this.
MOST_STIFFNESS = 100
# In output pixels: the prior's rounding for a scene of steps, as in print, and of spots, such as stars.
ROUNDING_OF_STEPS = 0.22
ROUNDING_OF_SPOTS = 0.45
# In frame pixels: the σ of the surroundings that a spot stands out from.
SPOT_SIGMA = 3
# In output pixels. At a patch's rim a shifted channel lacks samples, and that would pass for colour.
RIM = 8


class _Smoothness(QuadraticForm):
    """Weighted squares of the gradient and of the Laplacian."""

    def __init__(self, links: Links, curvature: Array, strengths: list[float]) -> None:
        """`curvature` (H, W) weighs the squared Laplacian. A component's strength scales both terms."""
        self._links = links
        self._curvature = curvature
        self.strengths = strengths
        self.diagonal = stepped(links.diagonal, curvature, np.sum(LAPLACIAN**2))  # at a strength of 1

    def add_product(self, out: Array, components: Array) -> None:
        self._links.add_to(out, components, self.strengths, self._curvature)


@dataclass(frozen=True)
class EdgePreservingPrior(Prior):
    damping: float  # λ: the prior's weight where the image is flat
    components: list[list[float]]  # orthonormal rows that turn the channels into uncorrelated components
    stiffness: list[float]  # the factor on λ for each component
    # In output pixels. The more of it, the less the prior steepens a slope.
    rounding: float = ROUNDING_OF_STEPS

    def as_document(self) -> dict[str, Any]:
        return asdict(self)

    def sigma(self, variance: Array, energy: Array, zoom: float) -> Array:
        """(H, W): the local scale of gradients, from one frame's noise and |∇x|². See EDGE_SCALE."""
        return _sigma(variance, energy, (self.rounding / zoom) ** 2)[0]

    def around(self, image: Array, scale: Array, before: QuadraticForm | None = None) -> QuadraticForm:
        tensor = structure_tensor(image, scale, self._edge_share, TENSOR_TAPS)
        return _Smoothness(Links(tensor, TENSOR_TAPS), self._curvature(tensor, scale), self._strengths)

    def penalty(self, image: Array, scale: Array) -> float:
        """The potential whose gradient the form stands for.

        That is exact for a grey image and an even `scale`. In colour, all components share one tensor, and
        each here takes its own strength's share of the potential.
        """
        tensor = structure_tensor(image, scale, self._edge_share, TENSOR_TAPS)
        # For each 2×2 cell: the potential, over the squared gradient that it would be on flat ground.
        saving = potential(tensor) / (2 * tensor[0] + 1e-12)
        curvature = self._curvature(tensor, scale)[1:-1, 1:-1]
        total = 0.0
        for strength, plane in zip(self._strengths, mix(np.array(self.components), image), strict=True):
            own = structure_tensor(plane[None], scale, 1, TENSOR_TAPS)[0]
            squares = 2 * own * scale[1:, 1:] ** 2
            total += strength * float((saving * squares).sum() + (curvature * laplacian(plane) ** 2).sum())
        return total

    @property
    def _strengths(self) -> list[float]:
        return [max(self.damping, LEAST_DAMPING) * each for each in self.stiffness]

    @property
    def _edge_share(self) -> float:
        """The gradient at which an edge begins, as a share of the scale."""
        return float(EDGE_SCALE * max(self.damping, LEAST_DAMPING) ** -EDGE_FALL)

    @staticmethod
    def _curvature(tensor: Array, scale: Array) -> Array:
        """(H, W): the weight of the squared Laplacian."""
        curvature = zeros_like(scale)
        mean = tensor[0]
        cells = mean[1:, 1:], mean[:-1, :-1], mean[1:, :-1], mean[:-1, 1:]
        (curvature[1:-1, 1:-1],) = _curvature(*cells, CURVATURE)
        return curvature

    def with_rounding_for(self, images: list[HostArray], zoom: float) -> "EdgePreservingPrior":
        """Take the rounding from patches (c, H, W), by how much of their detail is bright.

        Around a step there is as much dark detail as bright. Stars and fluorescent spots have hardly any.
        """
        greys = (image.mean(axis=0) for image in images)
        detail = np.concatenate(
            [(grey - smooth(grey, gaussian(SPOT_SIGMA * zoom))).ravel() for grey in greys]
        )
        power = np.square(detail, dtype=np.float64)
        spottiness = max(power @ np.sign(detail) / (power.sum() + 1e-30), 0) ** 2
        rounding = ROUNDING_OF_STEPS + spottiness * (ROUNDING_OF_SPOTS - ROUNDING_OF_STEPS)
        return replace(self, rounding=round(float(rounding), 3))

    def with_colours_of(self, images: list[HostArray]) -> "EdgePreservingPrior":
        """Take the components from a principal component analysis of the gradients of patches (c, H, W).

        In photographs the channels share nearly all their detail, and in fluorescence they share none.
        """
        soft = [smooth(_without_rim(image), gaussian(1)) for image in images]
        gradients = np.hstack(
            [np.diff(image, axis=axis).reshape(len(image), -1) for image in soft for axis in (1, 2)]
        )
        covariance = gradients.astype(np.float64) @ gradients.T
        variances, vectors = np.linalg.eigh(covariance + 1e-12 * np.eye(len(gradients)))
        stiffness = np.minimum(np.sqrt(variances.max() / np.maximum(variances, 1e-12)), MOST_STIFFNESS)
        return replace(self, components=vectors.T.tolist(), stiffness=stiffness.tolist())


def _without_rim(image: HostArray) -> HostArray:
    rim = min(RIM, min(image.shape[1:]) // 4)
    return np.ascontiguousarray(image[:, rim : image.shape[1] - rim, rim : image.shape[2] - rim])


@fused
def _sigma(xp: ArrayModule, variance: Array, energy: Array, rounding: float) -> tuple[Array]:
    return (xp.sqrt(variance + rounding * energy),)


@fused
def _curvature(xp: ArrayModule, *values: Array) -> tuple[Array]:
    """It falls more slowly at an edge than the links do, so that a slope does not break into stairs."""
    first, second, third, fourth, weight = values
    flatness = 1 / xp.sqrt(1 + (first + second + third + fourth) / 2)
    return (weight * flatness * xp.sqrt(flatness),)
