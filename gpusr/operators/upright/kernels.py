"""Bilinear interpolation at scattered places, its transpose, and their product: for Numba, and for CuPy."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy import float32, uint64

from ...geometry.homography import Shape
from ...runtime.arrays import Array, HostArray, module_of, on_device
from ...runtime.compiled import inlined, kernel, part
from ...runtime.fusion import device_kernel
from ...runtime.threads import parallel_map

ZERO, ONE, TWO = float32(0), float32(1), float32(2)
NEXT = uint64(1)  # An unsigned index spares Numba its test for negatives.
# In frame pixels. All frames do so many rows before the next, which keeps their part of the image cached.
BAND = 16


class Places(NamedTuple):
    """Where the samples (k, h, w) lie on the image. One whose x is below 0 does not count."""

    x: Array
    y: Array
    sites: tuple[int, ...] = ()  # on a mosaic, the image's plane that each of 2×2 sites sees

    def of_frames(self, some: range) -> "Places":
        return self._replace(x=self.x[some.start : some.stop], y=self.y[some.start : some.stop])

    def planes_seen(self, count: int) -> HostArray:
        """(n, p, p): the image's plane for each plane of samples and each site of its pattern."""
        return np.reshape(self.sites, (1, 2, 2)) if self.sites else np.arange(count).reshape(-1, 1, 1)


def interpolate(image: Array, places: Places) -> Array:
    """(c or 1, k, h, w), from planes (c, H, W)."""
    seen = places.planes_seen(len(image))
    samples = module_of(image).empty((len(seen), *places.x.shape), np.float32)
    if on_device(image):
        body = "sample = top_left * plane[0] + top_right * plane[1] + bottom_left * plane[width] "
        body += "+ bottom_right * plane[width + 1];"
        run = device_kernel(f"raw float32 image, {_PLACES}", "float32 sample", "sample = 0;" + _at_cell(body))
        return run(image, *_arguments(places, image), samples)
    image = _plain(image)
    bands = product(range(len(seen)), range(0, places.x.shape[1], BAND))
    parallel_map(lambda band: _interpolate(image, seen, *places[:2], *band, samples), bands)
    return samples


def splat(samples: Array, places: Places, shape: Shape) -> Array:
    """The transpose of `interpolate`."""
    return _splatted(samples, places, shape, 1)[:, 0]


def gather_links(weights: Array, places: Places, shape: Shape) -> Array:
    """(c, 4, H, W): splat · weights · interpolate, as stencil.py describes it."""
    return _splatted(weights, places, shape, 4)


def _splatted(samples: Array, places: Places, shape: Shape, layers: int) -> Array:
    seen = places.planes_seen(len(samples))
    image = module_of(samples).zeros((3 if places.sites else len(samples), layers, *shape), np.float32)
    if on_device(samples):
        body = _at_cell(_CORNERS + _LINKS * (layers > 1), layers)
        run = device_kernel(f"float32 sample, {_PLACES}", "raw float32 image", body)
        return run(samples.astype(np.float32, copy=False), *_arguments(places, image), image)
    samples = _plain(samples)
    parallel_map(lambda plane: _splat(samples, seen, *places[:2], plane, image[plane]), range(len(image)))
    return image


def _plain(array: HostArray) -> HostArray:
    """One array type means one compiled version."""
    return np.require(array, np.float32, ("C", "W", "A"))


@part
def _find_cells(x: HostArray, y: HostArray, shape: Shape, cells: HostArray, shares: HostArray) -> None:
    """For one row of samples: the first of the four pixels around each, and how far across and down it lies.

    The third share is 1 for a sample that counts, and else 0. Unlike the look-ups, this loop vectorises.
    """
    height, width = float32(shape[0]), float32(shape[1])
    for column in range(uint64(len(x))):
        left = np.floor(min(max(x[column], ZERO), width - TWO))
        top = np.floor(min(max(y[column], ZERO), height - TWO))
        cells[column] = np.int32(top) * np.int32(width) + np.int32(left)
        shares[0, column] = x[column] - left
        shares[1, column] = y[column] - top
        shares[2, column] = float32(x[column] >= 0)


@kernel
def _interpolate(
    image: HostArray,
    seen: HostArray,
    xs: HostArray,
    ys: HostArray,
    number: int,
    first: int,
    samples: HostArray,
) -> None:
    """One band of one plane of the samples, in all frames."""
    planes, below, period = image.reshape(len(image), -1), uint64(image.shape[2]), seen.shape[1]
    cells, shares = np.empty(xs.shape[2], np.uint32), np.empty((3, xs.shape[2]), np.float32)
    for frame in range(len(xs)):
        for row in range(first, min(first + BAND, xs.shape[1])):
            _find_cells(xs[frame, row], ys[frame, row], image.shape[1:], cells, shares)
            out = samples[number, frame, row]
            for phase in range(period):
                plane = planes[seen[number, row % period, phase]]
                for column in range(uint64(phase), uint64(len(out)), uint64(period)):
                    here, across = uint64(cells[column]), shares[0, column]
                    upper = plane[here] + across * (plane[here + NEXT] - plane[here])
                    lower = plane[here + below] + across * (plane[here + below + NEXT] - plane[here + below])
                    out[column] = shares[2, column] * (upper + shares[1, column] * (lower - upper))


@kernel
def _splat(
    samples: HostArray, seen: HostArray, xs: HostArray, ys: HostArray, plane: int, layers: HostArray
) -> None:
    """Add what belongs to one plane of the image: to its one layer, or as weights to its four of links."""
    flat, below = layers.reshape(len(layers), -1), uint64(layers.shape[2])
    number, period = plane % len(seen), seen.shape[1]
    cells, shares = np.empty(xs.shape[2], np.uint32), np.empty((3, xs.shape[2]), np.float32)
    for first in range(0, xs.shape[1], BAND):
        for frame in range(len(xs)):
            for row in range(first, min(first + BAND, xs.shape[1])):
                for phase in range(period):
                    if seen[number, row % period, phase] != plane:
                        continue
                    _find_cells(xs[frame, row], ys[frame, row], layers.shape[1:], cells, shares)
                    values = samples[number, frame, row]
                    for column in range(uint64(phase), uint64(len(values)), uint64(period)):
                        here, value = uint64(cells[column]), values[column] * shares[2, column]
                        if value != 0:
                            _add_corners(flat, here, below, shares[0, column], shares[1, column], value)
                            if len(flat) > 1:
                                _add_links(flat, here, below, shares[0, column], shares[1, column], value)


@inlined
def _add_links(flat: HostArray, here: Any, below: Any, across: Any, down: Any, weight: Any) -> None:
    """The products of each two corners' shares."""
    along_x = weight * across * (ONE - across)
    along_y = weight * down * (ONE - down)
    flat[1, here] += along_x * (ONE - down) * (ONE - down)
    flat[1, here + below] += along_x * down * down
    flat[2, here] += along_y * (ONE - across) * (ONE - across)
    flat[2, here + NEXT] += along_y * across * across
    flat[3, here] += along_x * down * (ONE - down)


@inlined
def _add_corners(flat: HostArray, here: Any, below: Any, across: Any, down: Any, value: Any) -> None:
    lower = value * down
    upper = value - lower
    flat[0, here] += upper - upper * across
    flat[0, here + NEXT] += upper * across
    flat[0, here + below] += lower - lower * across
    flat[0, here + below + NEXT] += lower * across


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
