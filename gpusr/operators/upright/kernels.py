"""Bilinear interpolation at scattered places, its transpose, and their product: for Numba, and for CuPy.

The host interleaves up to four planes, so that they share each look-up as the lanes of one vector.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy import float32, uint64

from ...geometry.homography import Shape
from ...runtime.arena import empty, zeros
from ...runtime.arrays import Array, HostArray, module_of, on_device, plain
from ...runtime.compiled import inlined, lean_kernel, lean_part
from ...runtime.fusion import device_kernel
from ...runtime.lanes import FOUR_LANES, ONE_LANE, Lanes, load, prefetch, store
from ...runtime.threads import in_bands, parallel_map

ZERO = float32(0)
ONE = float32(1)
TWO = float32(2)
# In frame pixels. All frames do so many rows before the next, which keeps their part of the image cached.
BAND = 16
# In output pixels: how far below a sample the image is fetched early, for the next rows of samples.
AHEAD = 4
# The pattern of frames that are no mosaic.
ONE_SITE = np.zeros((1, 1), np.uint32)


class Places(NamedTuple):
    """Where the samples (k, h, w) lie on the image. All are finite, and one with x below 0 is left out."""

    x: Array
    y: Array
    sites: tuple[int, ...] = ()  # on a mosaic, the image's plane that each of 2×2 sites sees

    def of_frames(self, some: slice) -> "Places":
        return self._replace(x=self.x[some], y=self.y[some])

    @property
    def pattern(self) -> HostArray:
        """(p, p): the plane that each site sees, or one 0 for no mosaic."""
        return np.array(self.sites, np.uint32).reshape(2, 2) if self.sites else ONE_SITE


def interpolator(image: Array, *, mosaic: bool) -> Callable[[Places], Array]:
    """A function that gives the values (c or 1, k, h, w) of planes (c, H, W) at places."""
    if on_device(image):
        return partial(_interpolated_on_device, image)
    assert len(image) == 3 or not mosaic
    count = 1 if mosaic else len(image)
    lanes: Lanes = ONE_LANE if count == 1 else FOUR_LANES
    groups = [(some, plain(image) if count == 1 else _interleaved(image[some])) for some in _groups(count)]

    def interpolate(places: Places) -> HostArray:
        samples: HostArray = empty((count, *places.x.shape))

        def band(top: int, bottom: int) -> None:
            work = _Row.of(places)
            for some, pixels in groups:
                rows = _rows(samples[some])
                _interpolate(pixels, places.pattern, places.x, places.y, rows, lanes, work, top, bottom)

        frames, height, width = places.x.shape
        in_bands(band, height, frames * width)
        return samples

    return interpolate


def splat(samples: Array, places: Places, shape: Shape) -> Array:
    """The transpose of what `interpolator` gives: from samples (c or 1, k, h, w) to planes (c, H, W)."""
    if on_device(samples):
        return _splatted_on_device(samples, places, shape, 1)[:, 0]
    rows = _rows(plain(samples))
    if len(samples) == 1:
        image = zeros((3 if places.sites else 1, *shape))
        _splat(rows, places.pattern, places.x, places.y, image, ONE_LANE, _Row.of(places))
        return image
    image = empty((len(samples), *shape))
    for some in _groups(len(samples)):
        pixels = zeros((1, shape[0], len(FOUR_LANES) * shape[1]))
        _splat(rows[some], ONE_SITE, places.x, places.y, pixels, FOUR_LANES, _Row.of(places))
        in_bands(partial(_separate_rows, pixels[0], image[some]), *shape)
    return image


def gather_links(weights: Array, places: Places, shape: Shape) -> Array:
    """(c, 4, H, W): splat · weights · interpolate, as stencil.py describes it."""
    if on_device(weights):
        return _splatted_on_device(weights, places, shape, 4)
    weights = plain(weights)
    stencil = zeros((3 if places.sites else len(weights), 4, *shape))

    def gather(plane: int) -> None:
        # Without a mosaic, every site belongs to this plane.
        own = places.pattern == (plane if places.sites else 0)
        layers = stencil[plane].reshape(4, -1)
        _gather_links(weights[plane % len(weights)], own, *places[:2], layers, shape[1], _Row.of(places))

    parallel_map(gather, range(len(stencil)))
    return stencil


def _interpolated_on_device(image: Array, places: Places) -> Array:
    samples = module_of(image).empty((1 if places.sites else len(image), *places.x.shape), np.float32)
    body = "sample = top_left * plane[0] + top_right * plane[1] + bottom_left * plane[width] "
    body += "+ bottom_right * plane[width + 1];"
    run = device_kernel(f"raw float32 image, {_PLACES}", "float32 sample", "sample = 0;" + _at_cell(body))
    return run(image, *_arguments(places, image), samples)


def _splatted_on_device(samples: Array, places: Places, shape: Shape, layers: int) -> Array:
    image = module_of(samples).zeros((3 if places.sites else len(samples), layers, *shape), np.float32)
    body = _at_cell(_CORNERS + _LINKS * (layers > 1), layers)
    run = device_kernel(f"float32 sample, {_PLACES}", "raw float32 image", body)
    return run(samples.astype(np.float32, copy=False), *_arguments(places, image), image)


def _groups(count: int) -> list[slice]:
    return [slice(first, first + len(FOUR_LANES)) for first in range(0, count, len(FOUR_LANES))]


def _rows(samples: HostArray) -> HostArray:
    """(c, k h, w): the frames one below the other."""
    return samples.reshape(len(samples), -1, samples.shape[3])


def _interleaved(planes: HostArray) -> HostArray:
    """(1, H, 4 W)."""
    pixels: HostArray = empty((1, planes.shape[1], len(FOUR_LANES) * planes.shape[2]))
    in_bands(partial(_interleave_rows, plain(planes), pixels[0]), *planes.shape[1:])
    return pixels


class _Row(NamedTuple):
    """A kernel's room for one row of samples."""

    cells: HostArray  # the first of the four pixels around each
    across: HostArray  # how far it lies beyond that pixel
    down: HostArray
    counts: HostArray  # 1 for a sample that counts, and else 0
    values: HostArray  # in lanes

    @classmethod
    def of(cls, places: Places) -> "_Row":
        width = places.x.shape[2]
        values = np.empty(len(FOUR_LANES) * width, np.float32)
        across, down, counts = np.empty((3, width), np.float32)
        return cls(np.empty(width, np.uint32), across, down, counts, values)


@lean_kernel
def _interleave_rows(planes: HostArray, pixels: HostArray, top: int, bottom: int) -> None:
    for row in range(top, bottom):
        _interleave(planes, row, pixels[row], FOUR_LANES)


@lean_kernel
def _separate_rows(pixels: HostArray, planes: HostArray, top: int, bottom: int) -> None:
    for row in range(top, bottom):
        _separate(pixels[row], planes, row, FOUR_LANES)


@lean_part
def _interleave(planes: HostArray, row: int, line: HostArray, lanes: Lanes) -> None:
    """One row of planes (c, h, w) goes into the lanes of `line`. The last plane fills any that are left."""
    last = len(planes) - 1
    rows = planes[0, row], planes[min(1, last), row], planes[min(2, last), row], planes[min(3, last), row]
    for column in range(uint64(len(rows[0]))):
        for lane in range(len(lanes)):
            line[uint64(len(lanes)) * column + uint64(lane)] = rows[lane][column]


@lean_part
def _separate(line: HostArray, planes: HostArray, row: int, lanes: Lanes) -> None:
    """The reverse of `_interleave`."""
    for lane in range(len(planes)):
        source = line[lane:]
        target = planes[lane, row]
        for column in range(uint64(len(target))):
            target[column] = source[uint64(len(lanes)) * column]


@lean_part
def _find_cells(x: HostArray, y: HostArray, height: int, width: int, work: _Row) -> None:
    """For one row of samples. Unlike the look-ups, this loop vectorises."""
    for column in range(uint64(len(x))):
        left = np.floor(min(max(x[column], ZERO), float32(width) - TWO))
        top = np.floor(min(max(y[column], ZERO), float32(height) - TWO))
        cell = np.int32(top) * np.int32(width) + np.int32(left)
        work.cells[column] = min(np.uint32(cell), np.uint32((height - 1) * width - 2))
        work.across[column] = x[column] - left
        work.down[column] = y[column] - top
    for column in range(uint64(len(x))):
        work.counts[column] = float32(x[column] >= 0)


@lean_kernel
def _interpolate(
    pixels: HostArray,
    pattern: HostArray,
    xs: HostArray,
    ys: HostArray,
    samples: HostArray,
    lanes: Lanes,
    work: _Row,
    top: int,
    bottom: int,
) -> None:
    """Some rows of each frame's samples (c, k h, w). Pixels are (a mosaic's planes or 1, H, lanes · W)."""
    right = len(lanes)
    height, below = pixels.shape[1:]
    for frame in range(len(xs)):
        for row in range(top, bottom):
            _find_cells(xs[frame, row], ys[frame, row], height, below // right, work)
            for phase in range(len(pattern)):
                plane = pixels[pattern[row % len(pattern), phase]]
                for column in range(uint64(phase), uint64(xs.shape[2]), uint64(len(pattern))):
                    here = right * np.int64(work.cells[column])
                    # A turned frame's row crosses the image's, which the processor does not foresee.
                    prefetch(plane, here + AHEAD * below)
                    prefetch(plane, here + (AHEAD + 1) * below)
                    upper = _between(plane, here, work.across[column], lanes)
                    lower = _between(plane, here + below, work.across[column], lanes)
                    value = upper + work.down[column] * (lower - upper)
                    store(work.values, right * np.int64(column), work.counts[column] * value)
            _separate(work.values, samples, frame * xs.shape[1] + row, lanes)


@inlined
def _between(plane: HostArray, here: Any, across: Any, lanes: Lanes) -> Any:
    """A pixel's value, moved by this share toward the next one's."""
    value = load(plane, here, lanes)
    return value + across * (load(plane, here + len(lanes), lanes) - value)


@lean_kernel
def _splat(
    samples: HostArray,
    pattern: HostArray,
    xs: HostArray,
    ys: HostArray,
    pixels: HostArray,
    lanes: Lanes,
    work: _Row,
) -> None:
    """Add samples to pixels, both like those of `_interpolate`."""
    right = len(lanes)
    height, below = pixels.shape[1:]
    for first in range(0, xs.shape[1], BAND):
        for frame in range(len(xs)):
            for row in range(first, min(first + BAND, xs.shape[1])):
                _find_cells(xs[frame, row], ys[frame, row], height, below // right, work)
                _interleave(samples, frame * xs.shape[1] + row, work.values, lanes)
                for phase in range(len(pattern)):
                    plane = pixels[pattern[row % len(pattern), phase]]
                    for column in range(uint64(phase), uint64(xs.shape[2]), uint64(len(pattern))):
                        here = right * np.int64(work.cells[column])
                        value = work.counts[column] * load(work.values, right * np.int64(column), lanes)
                        lower = work.down[column] * value
                        _share_out(plane, here, work.across[column], value - lower, lanes)
                        _share_out(plane, here + below, work.across[column], lower, lanes)


@inlined
def _share_out(plane: HostArray, here: Any, across: Any, value: Any, lanes: Lanes) -> None:
    """The transpose of `_between`."""
    further = across * value
    store(plane, here, load(plane, here, lanes) + (value - further))
    store(plane, here + len(lanes), load(plane, here + len(lanes), lanes) + further)


@lean_kernel
def _gather_links(
    weights: HostArray,
    own: HostArray,
    xs: HostArray,
    ys: HostArray,
    layers: HostArray,
    width: int,
    work: _Row,
) -> None:
    """Add the weights (k, h, w) of the sites that are a plane's `own` to its four layers, which are flat."""
    for first in range(0, xs.shape[1], BAND):
        for frame in range(len(xs)):
            for row in range(first, min(first + BAND, xs.shape[1])):
                values = weights[frame, row]
                for phase in range(len(own)):
                    if not own[row % len(own), phase]:
                        continue
                    _find_cells(xs[frame, row], ys[frame, row], layers.shape[1] // width, width, work)
                    for column in range(uint64(phase), uint64(len(values)), uint64(len(own))):
                        weight = values[column] * work.counts[column]
                        shares = work.across[column], work.down[column]
                        _add_links(layers, uint64(work.cells[column]), uint64(width), shares, weight)


@inlined
def _add_links(flat: HostArray, here: Any, below: Any, shares: tuple[Any, Any], weight: Any) -> None:
    """Each corner's share, and the products of each two."""
    across, down = shares
    _share_out(flat, np.int64(here), across, weight - weight * down, ONE_LANE)
    _share_out(flat, np.int64(here + below), across, weight * down, ONE_LANE)
    along_x = weight * across * (ONE - across)
    along_y = weight * down * (ONE - down)
    flat[1, here] += along_x * (ONE - down) * (ONE - down)
    flat[1, here + below] += along_x * down * down
    flat[2, here] += along_y * (ONE - across) * (ONE - across)
    flat[2, here + uint64(1)] += along_y * across * across
    flat[3, here] += along_x * down * (ONE - down)


_PLACES = "raw float32 xs, raw float32 ys, int32 rows, int32 columns, int32 sites, int32 height, int32 width"
_CORNERS = """
    atomicAdd(&plane[0], sample * top_left), atomicAdd(&plane[1], sample * top_right);
    atomicAdd(&plane[width], sample * bottom_left), atomicAdd(&plane[width + 1], sample * bottom_right);
"""
_LINKS = """
    atomicAdd(&plane[area], sample * top_left * top_right);
    atomicAdd(&plane[area + width], sample * bottom_left * bottom_right);
    atomicAdd(&plane[2 * area], sample * top_left * bottom_left);
    atomicAdd(&plane[2 * area + 1], sample * top_right * bottom_right);
    atomicAdd(&plane[3 * area], sample * top_left * bottom_right);
"""


def _arguments(places: Places, image: Array) -> tuple[Any, ...]:
    """As `_PLACES` names them. The four sites' planes are the digits of a number in base 4."""
    sites = sum(plane << 2 * site for site, plane in enumerate(places.sites))
    return places.x, places.y, *places.x.shape[1:], sites, *image.shape[-2:]


def _at_cell(body: str, layers: int = 1) -> str:
    """CUDA C++ that runs `body` for a sample that counts, with four shares, and `plane` at the first."""
    return f"""
        ptrdiff_t j = i % xs.size(), area = (ptrdiff_t)height * width;
        if (xs[j] >= 0) {{
            int site = j / columns % rows % 2 * 2 + j % columns % 2;
            int number = sites ? sites >> 2 * site & 3 : i / xs.size();
            int left = min((int)xs[j], width - 2), top = min((int)ys[j], height - 2);
            float across = xs[j] - left, down = ys[j] - top;
            float top_left = (1 - across) * (1 - down), top_right = across * (1 - down);
            float bottom_left = (1 - across) * down, bottom_right = across * down;
            auto *plane = &image[number * {layers} * area + (ptrdiff_t)top * width + left];
            {body}
        }}
    """
