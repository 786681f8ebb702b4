"""What the solver asks of a prior. It acts on colour components, which are fixed mixes of the channels.

The solver only minimises quadratics. In each round a prior therefore stands in for itself by one, which fits
it around the current image. This is majorisation-minimisation for the built-in prior, and ADMM for a
denoiser.
"""

from abc import ABC, abstractmethod

from ..runtime.arrays import Array


class QuadraticForm(ABC):
    """uᵀ Q u − 2 bᵀ u, for components u (c, H, W)."""

    # For the preconditioner: Q's diagonal is `diagonal`, (H, W) or a number, times each component's strength.
    diagonal: Array
    strengths: list[float]
    linear: Array | None = None  # b, or None for 0

    @abstractmethod
    def add_product(self, out: Array, components: Array) -> None:
        """Add Q times the components to `out`."""


class Prior(ABC):
    """`scale` (H, W) is the size of a gradient that could still be noise, as `Weights.sigma` gives it."""

    components: list[list[float]]  # orthonormal rows that turn the channels into the components

    @abstractmethod
    def around(self, image: Array, scale: Array, before: QuadraticForm | None = None) -> QuadraticForm:
        """The form for a round that starts from this image (c, H, W). `before` is the last round's."""

    @abstractmethod
    def penalty(self, image: Array, scale: Array) -> float:
        """Its term in the objective."""

    def finished(self, image: Array, last: QuadraticForm) -> Array:
        """The result, from the image that the last round ended with."""
        return image
