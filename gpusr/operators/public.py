"""The operators as users see them: on shaped arrays, with channels last, or on PyTorch's tensors."""

import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from ..camera.colour import colour_filter
from ..geometry.footprints import Footprints
from ..geometry.homography import Floats
from ..runtime.arrays import Array, HostArray, from_planes, module_of, on_device, to_host, to_planes
from .backend import Backend
from .camera import Operators, Optics
from .projector import Projector
from .trial import Workload

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator


class Recipe(NamedTuple):
    """All that makes an operator, as plain arrays and names."""

    footprints: Footprints
    optics: Optics
    backend: str
    zoom: float
    kind: str = "polygon"
    gains: Floats | None = None  # (k, 1 or c)


class Operator:
    """A linear map A from an image (H, W) to frames (k, h, w).

    `polygon_operator`, `bilinear_operator` and `Result.operator` make one. Use it in a `with` block, or call
    `close`. It can be pickled, and then opens its back end again.

    NumPy's and CuPy's arrays may have a last axis of channels. PyTorch's tensors may have any leading axes
    instead, and both products are differentiable in them, to any order. Each kind of array gives its own
    kind. With a mosaic, the image has R, G and B, and the frames have no channels.

    Attributes
    ----------
    output_shape : (H, W)
        Of the image, without channels.
    frames_shape : (k, h, w)
        Of the frames, without channels.
    backend, backend_reason : str
        The back end that runs it, and why that one does.

    Examples
    --------
    >>> import pickle
    >>> with gpusr.polygon_operator([np.eye(3)], (4, 6), 2, backend="cpu") as A:
    ...     copy = pickle.loads(pickle.dumps(A))
    >>> copy.output_shape, copy.frames_shape
    ((8, 12), (1, 4, 6))
    """

    def __init__(self, recipe: Recipe) -> None:
        footprints = recipe.footprints
        optics = recipe.optics
        workload = Workload(
            3 if optics.cfa else 1,
            bool(optics.cfa),
            footprints.mesh is not None,
            footprints.shifts is not None,
        )
        self._recipe = recipe
        self._backend = Backend(recipe.backend, recipe.zoom, recipe.kind, workload)
        try:
            self._operators: Operators | None = Operators(self._backend, footprints, optics, averaging=False)
        except BaseException:
            self._backend.close()
            raise
        self.backend: str = self._backend.name
        self.backend_reason: str = self._backend.reason
        self.output_shape: tuple[int, int] = footprints.output_shape
        self.frames_shape: tuple[int, int, int] = footprints.frames_shape
        # How many channels the image must have, if they are not all treated alike.
        self._channels = 3 if optics.cfa or optics.colours is not None else 0
        self._gains: Array | None = None
        if recipe.gains is not None:
            self._channels = self._channels or (recipe.gains.shape[1] if recipe.gains.shape[1] > 1 else 0)
            gains = recipe.gains.T[..., None, None]
            gains = (
                np.sum(gains * colour_filter(optics.cfa, footprints.frame_shape)[:, None], 0)[None]
                if optics.cfa
                else gains
            )
            self._gains = self._projector.xp.asarray(gains, self._projector.dtype)

    @property
    def valid(self) -> HostArray:
        """(k, h, w) bool: the frame pixels that lie wholly on the output, and are not torn.

        Other rows are empty.
        """
        return np.array(self._projector.valid)

    def forward(self, image: Array) -> Array:
        """A x: the frames that an image would give.

        Parameters
        ----------
        image : (H, W) or (H, W, c) array, or (..., H, W) tensor
            In any units. With a mosaic it is (H, W, 3), or (..., 3, H, W).

        Returns
        -------
        (k, h, w) or (k, h, w, c) array, or (..., k, h, w) tensor
            In the same units, and 0 where `valid` is False. Arrays are float32, but float64 on the
            `reference` back end. A tensor keeps its type and its device.

        Raises
        ------
        ValueError
            If the shape is wrong, a value is not finite, or the operator is closed.

        Examples
        --------
        >>> with gpusr.polygon_operator([np.eye(3)], (1, 2), 2, backend="cpu") as A:
        ...     A.forward(np.array([[0, 2, 5, 5], [0, 2, 5, 5]])).round(3).tolist()
        [[[1.0, 5.0]]]
        """
        return self._apply(image, adjoint=False)

    def adjoint(self, frames: Array) -> Array:
        """Aᵀ y: each frame pixel's value, spread over its footprint.

        Parameters
        ----------
        frames : (k, h, w) or (k, h, w, c) array, or (..., k, h, w) tensor
            In any units.

        Returns
        -------
        (H, W) or (H, W, c) array, or (..., H, W) tensor
            With a mosaic it is (H, W, 3), or (..., 3, H, W). The types are as in `forward`.

        Raises
        ------
        ValueError
            As `forward` does.

        Examples
        --------
        >>> with gpusr.polygon_operator([np.eye(3)], (1, 1), 2, backend="cpu") as A:
        ...     A.adjoint(np.array([[[8]]])).round(3).tolist()
        [[2.0, 2.0], [2.0, 2.0]]
        """
        return self._apply(frames, adjoint=True)

    def as_linear_operator(self) -> "LinearOperator":
        """The operator on flattened arrays, for SciPy and PyLops.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            Of shape (k·h·w, H·W). It has the channels too, last, if the operator treats them differently.

        Examples
        --------
        >>> with gpusr.polygon_operator([np.eye(3)], (4, 6), 2, backend="cpu") as A:
        ...     A.as_linear_operator().shape
        (24, 96)
        """
        from scipy.sparse.linalg import LinearOperator

        image, frames = ((*shape, *channels) for shape, channels in map(self._side, (False, True)))
        return LinearOperator(
            (int(np.prod(frames)), int(np.prod(image))),
            matvec=lambda vector: self.forward(vector.reshape(image)).ravel(),
            rmatvec=lambda vector: self.adjoint(vector.reshape(frames)).ravel(),
            dtype=self._projector.dtype,
        )

    def as_sparse_matrix(self) -> "csr_array":
        """The stored matrix of the `reference` back end, or of the bilinear operator.

        Returns
        -------
        scipy.sparse.csr_array
            Of shape (k·h·w, H·W), in float64.

        Raises
        ------
        ValueError
            On any other back end, and with a blur, a mosaic or gains, which are not stored.

        Examples
        --------
        >>> with gpusr.polygon_operator([np.eye(3)], (1, 1), 2, backend="reference") as A:
        ...     A.as_sparse_matrix().toarray().tolist()
        [[0.25, 0.25, 0.25, 0.25]]
        """
        from .stored import StoredProjector

        if self.backend != "reference" and self._recipe.kind == "polygon":
            raise ValueError(f"the {self.backend} back end stores no matrix: use backend='reference'")
        if not isinstance(self._projector, StoredProjector) or self._gains is not None:
            raise ValueError("a blur, a mosaic and gains are not stored as a matrix: use as_linear_operator")
        return self._projector.matrix

    def close(self) -> None:
        """Release the back end. The operator can then only be pickled."""
        operators = self._operators
        self._operators = None
        if operators:
            operators.close()
            self._backend.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of the footprints lacks what a back end has derived from them.
        return Operator, (self._recipe._replace(footprints=replace(self._recipe.footprints)),)

    @property
    def _projector(self) -> Projector:
        if self._operators is None:
            raise ValueError("this operator is closed: use it inside its `with` block")
        return self._operators.projector

    def _side(self, adjoint: bool) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shape of a product's argument, and the axis of channels that it must have, if any."""
        has_channels = self._channels and not (adjoint and self._recipe.optics.cfa)
        return self.frames_shape if adjoint else self.output_shape, (self._channels,) * bool(has_channels)

    def _apply(self, array: Array, *, adjoint: bool) -> Array:
        # Whoever has a tensor has imported PyTorch.
        if (torch := sys.modules.get("torch")) and isinstance(array, torch.Tensor):
            from .tensors import Product

            return Product.apply(array, self, adjoint)
        array = module_of(array).asarray(array)
        shape, channels = self._side(adjoint)
        colour = array.ndim == len(shape) + 1
        fits = (
            array.shape == (*shape, *channels)
            if self._channels
            else array.shape[: array.ndim - colour] == shape
        )
        if not fits or not array.size or array.dtype.kind not in "biuf":
            raise ValueError(
                f"got {'frames' if adjoint else 'image'} of shape {array.shape} and type {array.dtype}: "
                f"give real numbers of shape {(*shape, *channels)}"
                + ", with or without a last axis of channels"
                * (not self._channels)
            )
        planes = self._on_planes(to_planes(array, colour=colour), adjoint=adjoint)
        return from_planes(planes, colour=bool(self._side(not adjoint)[1]) if self._channels else colour)

    def _on_planes(self, planes: Array, *, adjoint: bool) -> Array:
        """With the channels first. The result is where the argument was."""
        caller = module_of(planes)
        projector = self._projector
        # A NaN would spread differently on each back end. The test would make a GPU wait, so it is spared.
        if not on_device(planes) and not np.isfinite(planes).all():
            raise ValueError(
                f"the {'frames' if adjoint else 'image'} hold NaN or infinity: replace them, "
                "for example with numpy.nan_to_num"
            )
        planes = to_host(planes) if projector.xp is np else projector.xp.asarray(planes)
        planes = projector.xp.ascontiguousarray(planes, projector.dtype)
        if adjoint:
            result = projector.back_project(planes if self._gains is None else planes * self._gains)
        else:
            result = (
                projector.project(planes) if self._gains is None else projector.project(planes) * self._gains
            )
        return to_host(result) if caller is np else caller.asarray(result)
