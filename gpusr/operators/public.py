"""The operators as users see them: on shaped arrays, with channels last."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from ..geometry.lens import Lens
from ..geometry.motion import Motion, checked_zoom
from ..runtime.arrays import Array, HostArray, from_planes, module_of, on_device, to_host, to_planes
from .backend import Backend
from .projector import Projector

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator


class Operator:
    """A linear map from an image (H, W) to frames (k, h, w). Either may have a last axis of channels.

    NumPy in gives NumPy out, and CuPy in gives CuPy out. Use it in a `with` block, or call `close`.
    """

    def __init__(self, motion: Motion, backend: Backend) -> None:
        self._backend = backend
        try:
            self._open_projector: Projector | None = backend.projector(motion.footprints())
        except BaseException:
            backend.close()
            raise
        self.backend: str = backend.name
        self.backend_reason: str = backend.reason
        self.output_shape: tuple[int, int] = motion.output_shape
        self.frames_shape: tuple[int, int, int] = (len(motion.transforms), *motion.frame_shape)

    @property
    def valid(self) -> HostArray:
        """(k, h, w): True for the frame pixels that lie wholly on the output. The other rows are empty."""
        return self._projector.valid.copy()

    def forward(self, image: Array) -> Array:
        """A x: the frames that the image would give."""
        return self._apply(self._projector.project, image, self.output_shape, "image")

    def adjoint(self, frames: Array) -> Array:
        """Aᵀ y: each frame pixel's value, spread over its footprint."""
        return self._apply(self._projector.back_project, frames, self.frames_shape, "frames")

    def as_linear_operator(self) -> "LinearOperator":
        """The operator on flattened grey arrays, for SciPy and PyLops."""
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            (int(np.prod(self.frames_shape)), int(np.prod(self.output_shape))),
            matvec=lambda vector: self.forward(vector.reshape(self.output_shape)).ravel(),
            rmatvec=lambda vector: self.adjoint(vector.reshape(self.frames_shape)).ravel(),
            dtype=self._projector.dtype,
        )

    def as_sparse_matrix(self) -> "csr_array":
        """The stored matrix of the `reference` back end or the bilinear operator."""
        from .stored import StoredProjector

        if not isinstance(self._projector, StoredProjector):
            raise ValueError(f"the {self.backend} back end stores no matrix: use backend='reference'")
        return self._projector.matrix

    def close(self) -> None:
        projector, self._open_projector = self._open_projector, None
        if projector:
            projector.close()
            self._backend.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _projector(self) -> Projector:
        if self._open_projector is None:
            raise ValueError("this operator is closed: use it inside its `with` block")
        return self._open_projector

    def _apply(
        self, product: Callable[[Array], Array], array: Array, shape: tuple[int, ...], kind: str
    ) -> Array:
        caller, projector = module_of(array), self._projector
        array = caller.asarray(array)
        colour = array.ndim == len(shape) + 1
        if array.shape[: array.ndim - colour] != shape or not array.size or array.dtype.kind not in "biuf":
            raise ValueError(
                f"got {kind} of shape {array.shape} and type {array.dtype}: "
                f"give real numbers of shape {shape}, with or without a last axis of channels"
            )
        # A NaN would spread differently on each back end. The test would make a GPU wait, so it is spared.
        if not on_device(array) and not np.isfinite(array).all():
            raise ValueError(
                f"the {kind} hold NaN or infinity: replace them, for example with numpy.nan_to_num"
            )
        planes = to_planes(
            to_host(array) if projector.xp is np else projector.xp.asarray(array), colour=colour
        )
        result = from_planes(product(projector.xp.ascontiguousarray(planes, projector.dtype)), colour=colour)
        return to_host(result) if caller is np else caller.asarray(result)


def polygon_operator(
    transforms: ArrayLike,
    frame_shape: tuple[int, int],
    zoom: float,
    *,
    backend: str = "auto",
    lens: Lens | None = None,
) -> Operator:
    """The paper's operator: a frame pixel is the mean of the image over the polygon that it covers.

    `transforms` (k, 3, 3) take (x, y, 1) from each frame to the reference frame; with a `lens`, both are
    undistorted. `frame_shape` is (h, w), and the image has shape (round(h·zoom), round(w·zoom)).
    `backend` is "auto", "gl", "gl-gather", "cpu" or "reference".
    """
    return Operator(_motion(transforms, frame_shape, zoom, lens), Backend(backend, zoom))


def bilinear_operator(
    transforms: ArrayLike,
    frame_shape: tuple[int, int],
    zoom: float,
    *,
    backend: str = "auto",
    lens: Lens | None = None,
) -> Operator:
    """As `polygon_operator`, but a frame pixel samples the image at its centre. It runs on the CPU."""
    return Operator(_motion(transforms, frame_shape, zoom, lens), Backend(backend, zoom, "bilinear"))


def _motion(transforms: ArrayLike, frame_shape: tuple[int, int], zoom: float, lens: Lens | None) -> Motion:
    if np.shape(frame_shape) != (2,) or any(side < 1 or side != int(side) for side in frame_shape):
        raise ValueError(
            f"frame_shape is {frame_shape}: give (height, width) in whole pixels, without channels"
        )
    return Motion.checked(
        transforms, (int(frame_shape[0]), int(frame_shape[1])), checked_zoom(zoom), lens=lens
    )
