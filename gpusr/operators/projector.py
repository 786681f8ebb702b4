"""What every back end provides, and what the solvers see."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self, TypeAlias

import numpy as np

from ..geometry.footprints import Footprints
from ..runtime.arrays import Array, ArrayModule, HostArray

# Writes a linear function of its first argument into its second.
LinearMap: TypeAlias = Callable[[Array, Array], object]


class Projector(ABC):
    """A and Aᵀ on contiguous planes: images are (c, H, W) and frames are (c, k, h, w)."""

    xp: ArrayModule = np  # the module of the arrays that go in and come out
    dtype: type = np.float32

    def __init__(self, footprints: Footprints) -> None:
        self.footprints = footprints

    @property
    def valid(self) -> HostArray:
        """(k, h, w): the frame pixels whose rows are not empty."""
        return self.footprints.valid

    @abstractmethod
    def project(self, image: Array) -> Array:
        """A x."""

    @abstractmethod
    def back_project(self, frames: Array) -> Array:
        """Aᵀ y."""

    def project_frame(self, image: Array, index: int) -> Array:
        """(c, h, w): one frame of A x."""
        return self.project(image)[:, index]

    def back_project_frame(self, planes: Array, index: int) -> Array:
        """Aᵀ y, where y is 0 but for one frame."""
        frames = self.xp.zeros((len(planes), *self.footprints.frames_shape), np.float32)
        frames[:, index] = planes
        return self.back_project(frames)

    def normal(self, weights: Array, uses: int = 1) -> LinearMap:
        """x ↦ Aᵀ W A x, for weights (1 or c, k, h, w). Back ends override this to fuse the two.

        `uses` is about how often it will be applied.
        """

        def apply(image: Array, out: Array) -> None:
            frames = self.project(image)
            frames *= weights
            out[...] = self.back_project(frames)

        return apply

    def close(self) -> None:  # noqa: B027  (most back ends hold nothing)
        """Release what was allocated outside Python."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Wrapper(Projector):
    """A projector made from another, which it owns."""

    def __init__(self, footprints: Footprints, inner: Projector) -> None:
        super().__init__(footprints)
        self.inner, self.xp, self.dtype = inner, inner.xp, inner.dtype

    @property
    def valid(self) -> HostArray:
        return self.inner.valid if self.inner.footprints is self.footprints else self.footprints.valid

    def close(self) -> None:
        self.inner.close()
