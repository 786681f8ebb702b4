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
    keeps_sign = False  # whether no rounding can make a product of positive values negative
    movable = False  # whether it can `move`; if not, it is built anew for other shifts

    def __init__(self, footprints: Footprints) -> None:
        self.footprints = footprints
        self.shifts: Array | None = footprints.shifts  # as they are now

    @property
    def valid(self) -> HostArray:
        """(k, h, w): the frame pixels whose rows are not empty."""
        return self.footprints.valid

    def valid_rows(self) -> Array:
        """The same, where the products' arrays are."""
        return self.xp.asarray(self.valid)

    def move(self, shifts: Array) -> None:
        """Take other shifts in place of the footprints'."""
        raise NotImplementedError

    def on_mosaic(self, cfa: str) -> "Projector | None":
        """The same with one colour at each site, if the back end can skip the other two."""
        return None

    def behind_blur(self, kernel: HostArray) -> "Projector | None":
        """The same for an image that is first convolved, if the back end can do that on its way."""
        return None

    @abstractmethod
    def project(self, image: Array) -> Array:
        """A x."""

    @abstractmethod
    def back_project(self, frames: Array) -> Array:
        """Aᵀ y."""

    def project_frames(self, image: Array, some: range) -> Array:
        """(c, n, h, w): some frames of A x."""
        return self.project(image)[:, some.start : some.stop]

    def back_project_frames(self, frames: Array, some: range) -> Array:
        """Aᵀ y, where y is 0 but for some frames."""
        every = self.xp.zeros((len(frames), *self.footprints.frames_shape), self.dtype)
        every[:, some.start : some.stop] = frames
        return self.back_project(every)

    def viewer(self, image: Array) -> Callable[[slice], Array]:
        """A function that gives runs of frames of A x. Where it can, it makes each only when it is asked."""
        frames = self.project(image)
        return lambda some: frames[:, some]

    def project_frame(self, image: Array, index: int) -> Array:
        return self.project_frames(image, range(index, index + 1))[:, 0]

    def back_project_frame(self, planes: Array, index: int) -> Array:
        return self.back_project_frames(planes[:, None], range(index, index + 1))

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
        self.inner = inner
        self.xp = inner.xp
        self.dtype = inner.dtype

    @property
    def valid(self) -> HostArray:
        return self.inner.valid if self.inner.footprints is self.footprints else self.footprints.valid

    def close(self) -> None:
        self.inner.close()
