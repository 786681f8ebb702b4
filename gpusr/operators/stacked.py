"""Frames that are each made of several windows, one below the other."""

from collections.abc import Callable

from ..geometry.footprints import Footprints
from ..runtime.arrays import Array, HostArray
from .projector import LinearMap, Projector, Wrapper


class StackedProjector(Wrapper):
    """The inner projector has a frame for each window. Its arrays are ours under another shape."""

    def __init__(self, inner: Projector, windows: int) -> None:
        own = inner.footprints
        height, width = inner.footprints.frame_shape
        # Only the shapes and the scale of these footprints mean anything.
        super().__init__(
            Footprints(own.matrices[::windows], (windows * height, width), own.output_shape), inner
        )
        self._windows = windows

    @property
    def valid(self) -> HostArray:
        return self.inner.valid.reshape(self.footprints.frames_shape)

    def valid_rows(self) -> Array:
        return self.inner.valid_rows().reshape(self.footprints.frames_shape)

    def on_mosaic(self, cfa: str) -> Projector | None:
        mosaic = self.inner.on_mosaic(cfa)
        return mosaic and StackedProjector(mosaic, self._windows)

    def behind_blur(self, kernel: HostArray) -> Projector | None:
        blurred = self.inner.behind_blur(kernel)
        return blurred and StackedProjector(blurred, self._windows)

    def project(self, image: Array) -> Array:
        return self._joined(self.inner.project(image))

    def back_project(self, frames: Array) -> Array:
        return self.inner.back_project(self._parted(frames))

    def project_frames(self, image: Array, some: range) -> Array:
        return self._joined(self.inner.project_frames(image, self._windows_of(some)))

    def viewer(self, image: Array) -> Callable[[slice], Array]:
        view = self.inner.viewer(image)
        return lambda some: self._joined(view(slice(some.start * self._windows, some.stop * self._windows)))

    def back_project_frames(self, frames: Array, some: range) -> Array:
        return self.inner.back_project_frames(self._parted(frames), self._windows_of(some))

    def normal(self, weights: Array, uses: int = 1) -> LinearMap:
        return self.inner.normal(self._parted(weights), uses)

    def _windows_of(self, frames: range) -> range:
        return range(frames.start * self._windows, frames.stop * self._windows)

    def _joined(self, frames: Array) -> Array:
        return frames.reshape(len(frames), -1, *self.footprints.frame_shape)

    def _parted(self, frames: Array) -> Array:
        return frames.reshape(len(frames), -1, *self.inner.footprints.frame_shape)
