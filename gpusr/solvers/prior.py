"""The prior, λ Σ s ∇uᵀ D ∇u, as an object that gives a quadratic form around an image."""

from dataclasses import dataclass, replace

import numpy as np

from ..runtime.arrays import Array, HostArray
from ..runtime.filters import gaussian, smooth
from .links import Links

# As a share of the noise. A smaller gradient counts as flat, and is smoothed fully.
EDGE_SCALE = 0.5
# A colour component with n times smaller gradients than the main one is smoothed n times as much, up to this.
MOST_STIFFNESS = 100


@dataclass(frozen=True)
class QuadraticForm:
    """The prior as it stands around one image. It acts on colour components."""

    links: Links
    strengths: list[float]  # for each component

    @property
    def diagonal(self) -> Array:
        """(H, W): of the form's matrix at a strength of 1."""
        return self.links.diagonal

    def add_gradient(self, out: Array, components: Array) -> None:
        self.links.add_to(out, components, self.strengths)


@dataclass(frozen=True)
class Prior:
    damping: float  # λ: the prior's weight where the image is flat
    components: list[list[float]]  # orthonormal rows that turn the channels into uncorrelated components
    stiffness: list[float]  # the factor on λ for each component

    def around(self, image: Array, sigma: Array) -> QuadraticForm:
        """`sigma` (H, W) is the standard deviation of a sample whose weight is 1."""
        strengths = [max(self.damping, 1e-6) * each for each in self.stiffness]
        return QuadraticForm(Links(image, EDGE_SCALE * sigma[1:, 1:]), strengths)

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
