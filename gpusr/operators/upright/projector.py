"""The operator that takes each frame pixel for an upright square of a whole number of output pixels.

The image's mean over such a square is a box filter, interpolated bilinearly at the square's place. That
equals the polygon operator for frames that only shift, and is within a percent or so for a hand-held burst.
It serves where that is enough: for averages and smooth maps, and as the curvature of a quasi-Newton step,
whose gradient still comes from the exact polygons.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import ndimage

from ...camera.colour import site_channels
from ...geometry.footprints import Footprints
from ...runtime.arena import empty
from ...runtime.arrays import Array, ArrayModule, HostArray, on_device
from ...runtime.correlation import Correlation
from ...runtime.fusion import fused
from ..optics import Blur
from ..projector import LinearMap, Projector
from .kernels import Places, gather_links, interpolator, splat
from .stencil import boxed_product_on_device, product_on_host

# In sides of the square: how far a pixel's edges may differ from the square's, by their RMS over the frames.
# It is a turn of 6°, or a tenth in size. One step then leaves about a tenth of its error to the next.
MOST_MISFIT = 0.1
# The misfit is measured at so many places across and down each frame.
PLACES = 3


def upright_side(footprints: Footprints) -> int:
    """The side of the squares that can stand for these pixels, or 0 if none can."""
    count, height, width = footprints.frames_shape
    order = footprints.order
    columns, rows = (np.linspace(0, size - 1, PLACES).astype(int) for size in (width, height))
    origins = np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 1, 2)
    corners = origins + np.array([[0, 0], [1, 0], [0, 1]])
    lattice = np.broadcast_to(order * corners.reshape(-1, 2), (count, corners.size // 2, 2))
    points = replace(footprints, shifts=None).lattice_points(np.arange(count), lattice).reshape(-1, 3, 2)
    # Sorting an edge's x and y makes a quarter turn or a mirror count as upright.
    edges = np.sort(np.abs(points[:, 1:] - points[:, :1]), axis=-1).reshape(-1, 2)
    side = round(float(np.median(edges[:, 1])))
    misfit = np.sqrt(np.mean(np.sum((edges - [0, side]) ** 2, axis=1)))
    # The kernels read two rows and two columns around each square, and count on the output having them.
    has_room = side < min(footprints.output_shape)
    return side if has_room and misfit < MOST_MISFIT * side else 0


class UprightProjector(Projector):
    """Its squares have the centres and the empty rows that an exact projector's polygons have now."""

    keeps_sign = True

    def __init__(self, exact: Projector, side: int) -> None:
        super().__init__(exact.footprints)
        self.xp = exact.xp
        self._side = side
        self._valid = exact.valid_rows()
        self._places = Places(*_places_of(exact, self._valid, side))
        # A kernel's sides must be odd, so an even box ends in a zero.
        taps = (np.arange(side | 1) < side) / side
        self._box = np.outer(taps, taps)
        self._filter = Correlation(self._box)
        self._filter_transposed = Correlation(self._box[::-1, ::-1])
        self._is_blurred = False

    def valid_rows(self) -> Array:
        return self._valid

    def on_mosaic(self, cfa: str) -> Projector:
        mosaic = copy(self)
        mosaic._places = self._places._replace(sites=site_channels(cfa))
        return mosaic

    def behind_blur(self, kernel: HostArray) -> Projector:
        """One filter does for the blur and the box. At the border, it differs a little from the two."""
        both = Blur(
            ndimage.convolve(np.pad(kernel, len(self._box) // 2), self._box[::-1, ::-1], mode="constant"),
            self.xp,
            self.footprints.output_shape,
        )
        blurred = copy(self)
        blurred._filter = both.forward
        blurred._filter_transposed = both.adjoint
        blurred._is_blurred = True
        blurred.keeps_sign = False  # A user's kernel may have negative taps.
        return blurred

    def project(self, image: Array) -> Array:
        return self.viewer(image)(slice(None))

    def project_frames(self, image: Array, some: range) -> Array:
        return self.viewer(image)(slice(some.start, some.stop))

    def viewer(self, image: Array) -> Callable[[slice], Array]:
        interpolate = interpolator(self._filter(image), mosaic=bool(self._places.sites))
        return lambda some: interpolate(self._places.of_frames(some))

    def back_project(self, frames: Array) -> Array:
        return self._filter_transposed(splat(frames, self._places, self.footprints.output_shape))

    def back_project_frames(self, frames: Array, some: range) -> Array:
        return self._filter_transposed(
            splat(frames, self._places.of_frames(slice(some.start, some.stop)), self.footprints.output_shape)
        )

    def normal(self, weights: Array, uses: int = 1) -> LinearMap:
        """Between the two box filters lies a stencil of 3×3, whatever the zoom and the number of frames."""
        stencil = gather_links(weights, self._places, self.footprints.output_shape)
        scratch = cache(partial(empty, xp=self.xp))

        def apply(image: Array, out: Array) -> None:
            if not on_device(image):
                product_on_host(stencil, self._filter(image, out), scratch(image.shape))
            elif self._is_blurred:
                boxed_product_on_device(stencil, self._filter(image, out), 1, scratch(image.shape))
            else:
                boxed_product_on_device(stencil, image, self._side, scratch(image.shape))
            self._filter_transposed(scratch(image.shape), out)

        return apply


def _places_of(exact: Projector, valid: Array, side: int) -> tuple[Array, Array]:
    """(k, h, w): the column and the row of the filtered image that each pixel shows, or −1 for none."""
    xp = exact.xp
    footprints = exact.footprints
    height, width = footprints.frame_shape
    if footprints.mesh is None:
        columns = xp.arange(0.5, width, dtype=np.float32)
        rows = xp.arange(0.5, height, dtype=np.float32)[:, None]
    else:
        columns, rows = _centres(
            xp.asarray(np.moveaxis(footprints.mesh, -1, 0), np.float32), footprints.order
        )
    shifts = (
        (0, 0)
        if exact.shifts is None
        else _centres(xp.asarray(exact.shifts).swapaxes(0, 1), footprints.order)
    )
    matrices = xp.asarray(np.moveaxis(footprints.matrices, 0, -1)[..., None, None], np.float32)
    x, y = (
        _placed(valid, columns, rows, *matrices[axis], *matrices[2], shifts[axis], side, size, side // 2)[0]
        for axis, size in enumerate(footprints.output_shape[::-1])
    )
    return x, y


def _centres(lattice: Array, order: int) -> Array:
    """The mean of each pixel's four corners, along the last two axes."""
    corners = lattice[..., ::order, ::order]
    (centres,) = _mean(
        corners[..., :-1, :-1], corners[..., :-1, 1:], corners[..., 1:, :-1], corners[..., 1:, 1:]
    )
    return centres


@fused
def _mean(xp: ArrayModule, first: Array, second: Array, third: Array, fourth: Array) -> tuple[Array]:
    return ((first + second + third + fourth) / 4,)


@fused
def _placed(xp: ArrayModule, valid: Array, column: Array, row: Array, *values: Array) -> tuple[Array]:
    """Along one axis: where the filtered image has a square's mean, or −1 for a row that is not valid.

    The square is clamped to the output. Its mean lies `middle` pixels beyond its start.
    """
    across, down, offset, depth_across, depth_down, depth, shift, side, size, middle = values
    centre = (across * column + down * row + offset) / (depth_across * column + depth_down * row + depth)
    start = xp.minimum(xp.maximum(centre + shift - side / 2, 0), size - side)
    return (valid * (start + middle + 1) - 1,)
