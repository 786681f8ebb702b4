"""Smoothing, differences, erosion and dilation over the last two axes, on NumPy or CuPy arrays of float32."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from .arena import empty, empty_like
from .arrays import Array, HostArray, module_of, on_device, plain
from .correlation_kernel import Factors, Taps, correlate_rows
from .fusion import device_constant, device_kernel
from .threads import in_bands, parallel_map

# A remainder is slow on a GPU, so only places beyond the border take one.
_MIRRORED = """
    auto mirrored = [](int place, int length) {
        if (place >= 0 && place < length) return place;
        int period = max(2 * length - 2, 1), rest = abs(place) % period;
        return (int)min(rest, period - rest);
    };
"""
_ALONG_AN_AXIS = (
    "raw float32 planes, raw float32 taps, int32 length, int32 step",
    "float32 out",
    _MIRRORED
    + """
    int here = i / step % length, count = taps.size();
    float sum = 0;
    for (int tap = 0; tap < count; tap++)
        sum += taps[tap] * planes[i + (ptrdiff_t)(mirrored(here + tap - count / 2, length) - here) * step];
    out = sum;
    """,
)
# Up to so many taps, a device reads the square around each pixel, which saves a pass over its memory.
FEW_TAPS = 7
_IN_ONE_PASS = (
    "raw float32 planes, raw float32 taps, int32 height, int32 width",
    "float32 out",
    _MIRRORED
    + """
    int row = i / width % height, column = i % width, count = taps.size();
    ptrdiff_t first = i - (ptrdiff_t)row * width - column;
    float total = 0;
    for (int y = 0; y < count; y++) {
        ptrdiff_t line = first + (ptrdiff_t)mirrored(row + y - count / 2, height) * width;
        float sum = 0;
        for (int x = 0; x < count; x++)
            sum += taps[x] * planes[line + mirrored(column + x - count / 2, width)];
        total += taps[y] * sum;
    }
    out = total;
    """,
)


@lru_cache
def gaussian(sigma: float) -> HostArray:
    """The taps are shared, and must not be changed."""
    reach = max(1, round(3 * sigma))
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return np.asarray(taps / taps.sum(), np.float32)


def box(width: int, step: int = 1) -> HostArray:
    """The mean of `width` samples that lie `step` apart."""
    taps = np.zeros((width - 1) * step + 1, np.float32)
    taps[::step] = 1 / width
    return taps


def smooth(planes: Array, taps: HostArray) -> Array:
    """Apply `taps` along both axes, mirroring at the border."""
    if on_device(planes) and len(taps) <= FEW_TAPS:
        planes = module_of(planes).ascontiguousarray(planes, np.float32)
        out = module_of(planes).empty_like(planes)
        return device_kernel(*_IN_ONE_PASS)(planes, device_constant(taps), *planes.shape[-2:], out)
    if on_device(planes):
        return _along_both_axes(device_kernel(*_ALONG_AN_AXIS), planes, device_constant(taps))
    flat = plain(planes).reshape(-1, *planes.shape[-2:])
    out = empty(flat.shape)
    both = _separable_taps(np.asarray(taps, np.float32).tobytes())

    def filter_planes(first: int, end: int) -> None:
        some = slice(first, end)
        correlate_rows(flat[some], both, True, Factors(), out[some], 0, flat.shape[1])

    in_bands(filter_planes, len(flat), flat.shape[1] * flat.shape[2])
    return out.reshape(planes.shape)


@lru_cache(256)
def _separable_taps(data: bytes) -> Taps:
    taps = np.frombuffer(data, np.float32)
    return Taps.of(taps, taps[:, None])


def central_differences(planes: Array, scale: float) -> tuple[Array, Array]:
    """Along x and along y, times `scale`. The border is repeated."""
    if on_device(planes):
        body = """
            int row = i / width % height, column = i % width;
            dx = scale * (planes[i + (column + 1 < width)] - planes[i - (column > 0)]);
            dy = scale * (planes[i + (row + 1 < height) * width] - planes[i - (row > 0) * width]);
        """
        inputs = "raw float32 planes, float32 scale, int32 height, int32 width"
        out = module_of(planes).empty((2, *planes.shape), np.float32)
        device_kernel(inputs, "float32 dx, float32 dy", body)(planes, scale, *planes.shape[1:], *out)
        return out[0], out[1]
    padded = np.pad(planes, ((0, 0), (1, 1), (1, 1)), mode="edge") * scale
    return padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2], padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]


def blurred(picture: HostArray, sigma: float) -> HostArray:
    """A picture (h, w) or (h, w, c) on the host, under a Gaussian."""
    import cv2

    return np.asarray(cv2.GaussianBlur(picture, (0, 0), sigma))


def least_nearby(planes: Array, reach: int) -> Array:
    """The minimum over a square, along the last two axes: an erosion."""
    return _extreme_nearby(planes, reach, "min")


def greatest_nearby(planes: Array, reach: int) -> Array:
    """The maximum over a square, along the last two axes: a dilation."""
    return _extreme_nearby(planes, reach, "max")


def _extreme_nearby(planes: Array, reach: int, kind: str) -> Array:
    if on_device(planes) and 2 * reach < FEW_TAPS:
        body = f"""
            int row = i / width % height, column = i % width;
            out = planes[i];
            for (int y = -min(reach, row); y <= min(reach, height - 1 - row); y++)
                for (int x = -min(reach, column); x <= min(reach, width - 1 - column); x++)
                    out = {kind}(out, planes[i + (ptrdiff_t)y * width + x]);
        """
        square = device_kernel(
            "raw float32 planes, int32 reach, int32 height, int32 width", "float32 out", body
        )
        planes = module_of(planes).ascontiguousarray(planes, np.float32)
        return square(planes, reach, *planes.shape[-2:], module_of(planes).empty_like(planes))
    if on_device(planes):
        body = f"""
            int here = i / step % length;
            out = planes[i];
            for (int place = max(here - reach, 0); place <= min(here + reach, length - 1); place++)
                out = {kind}(out, planes[i + (ptrdiff_t)(place - here) * step]);
        """
        line = device_kernel("raw float32 planes, int32 reach, int32 length, int32 step", "float32 out", body)
        return _along_both_axes(line, planes, reach)
    import cv2

    square = np.ones((2 * reach + 1,) * 2, np.uint8)
    extreme = cv2.erode if kind == "min" else cv2.dilate
    flat = planes.reshape(-1, *planes.shape[-2:])
    out = empty_like(flat)
    parallel_map(lambda index: extreme(flat[index], square, dst=out[index]), range(len(flat)))
    return out.reshape(planes.shape)


def _along_both_axes(line: Callable[..., Array], planes: Array, setting: Array) -> Array:
    xp = module_of(planes)
    out = xp.ascontiguousarray(planes, np.float32)
    for length, step in ((planes.shape[-1], 1), (planes.shape[-2], planes.shape[-1])):
        out = line(out, setting, length, step, xp.empty_like(out))
    return out
