"""Small convolutions over the last two axes, on NumPy or CuPy arrays of float32."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from .arena import empty, empty_like
from .arrays import Array, HostArray, module_of, on_device, plain
from .correlation_kernel import NO_FACTOR, Factors, Taps, correlate_rows
from .fusion import device_constant, device_kernel
from .threads import BAND_VALUES, in_bands, parallel_map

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
# From so many taps on, a kernel that is not separable is quicker by Fourier transforms.
MOST_TAPS = 400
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
    both = Taps.of(taps, taps[:, None])

    def filter_planes(first: int, end: int) -> None:
        some = slice(first, end)
        correlate_rows(flat[some], both, True, Factors(), out[some], 0, flat.shape[1])

    in_bands(filter_planes, len(flat), flat.shape[1] * flat.shape[2])
    return out.reshape(planes.shape)


def central_differences(planes: Array, scale: float) -> tuple[Array, Array]:
    """Along x and along y, times `scale`. The border is repeated."""
    if on_device(planes):
        body = """
            int row = i / width % height, column = i % width;
            dx = scale * (planes[i + (column + 1 < width)] - planes[i - (column > 0)]);
            dy = scale * (planes[i + (row + 1 < height) * width] - planes[i - (row > 0) * width]);
        """
        inputs, out = (
            "raw float32 planes, float32 scale, int32 height, int32 width",
            module_of(planes).empty((2, *planes.shape), np.float32),
        )
        device_kernel(inputs, "float32 dx, float32 dy", body)(planes, scale, *planes.shape[1:], *out)
        return out[0], out[1]
    padded = np.pad(planes, ((0, 0), (1, 1), (1, 1)), mode="edge") * scale
    return padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2], padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]


def blurred(picture: HostArray, sigma: float) -> HostArray:
    """A picture (h, w) or (h, w, c) on the host, under a Gaussian."""
    import cv2

    return np.asarray(cv2.GaussianBlur(picture, (0, 0), sigma))


class Correlation:
    """x ↦ after · (kernel ⋆ (before · x)) + direct · x, on planes (c, H, W), with zeros beyond the border.

    The kernel has odd sides. Each factor is (1 or c, H, W), or None.
    """

    def __init__(
        self,
        kernel: HostArray,
        before: Array | None = None,
        after: Array | None = None,
        direct: Array | None = None,
    ) -> None:
        self._kernel, self._factors = np.asarray(kernel, np.float32), (before, after, direct)
        self._taps = _taps_of(self._kernel)

    def __call__(self, planes: Array, out: Array | None = None) -> Array:
        """`out` must not be the input."""
        if out is None:
            out = empty(planes.shape, np.result_type(planes.dtype, np.float32), module_of(planes))
        if on_device(planes):
            return self._on_device(planes, out)
        if self._taps and planes.dtype == out.dtype == np.float32 and out.flags.c_contiguous:
            factors = Factors(*(NO_FACTOR if each is None else plain(each) for each in self._factors))
            band = partial(correlate_rows, plain(planes), self._taps, False, factors, out)
        else:
            band = partial(self._band_by_opencv, planes, out)
        # Bands must outweigh the rows that they share.
        in_bands(band, planes.shape[1], min(planes.shape[2], BAND_VALUES // (8 * len(self._kernel))))
        return out

    def _band_by_opencv(self, planes: HostArray, out: HostArray, top: int, bottom: int) -> None:
        """It has float64, and takes a large kernel by Fourier transforms."""
        import cv2

        reach, rows = len(self._kernel) // 2, slice(top, bottom)
        around = slice(max(top - reach, 0), bottom + reach)
        for channel, plane in enumerate(planes):
            before, after, direct = (
                None if each is None else each[channel % len(each)] for each in self._factors
            )
            source = (plane[around] if before is None else plane[around] * before[around]).astype(
                out.dtype, copy=False
            )
            filtered = cv2.filter2D(source, -1, self._kernel, borderType=cv2.BORDER_CONSTANT)
            filtered, target = filtered[top - around.start :][: bottom - top], out[channel, rows]
            np.multiply(filtered, 1 if after is None else after[rows], out=target)
            if direct is not None:
                target += np.multiply(plane[rows], direct[rows], out=filtered)

    def _on_device(self, planes: Array, out: Array) -> Array:
        before, after, direct = (each is not None for each in self._factors)
        body = f"""
            int row = i / width % height, column = i % width;
            int top = row - rows / 2, left = column - columns / 2;
            ptrdiff_t shared = i % before.size() - i;
            float sum = 0;
            for (int y = max(-top, 0); y < min(rows, height - top); y++)
                for (int x = max(-left, 0); x < min(columns, width - left); x++) {{
                    ptrdiff_t j = i + (ptrdiff_t)(y - rows / 2) * width + x - columns / 2;
                    sum += taps[y * columns + x] * planes[j] {"* before[j + shared]" * before};
                }}
            out = sum {"* after[i % after.size()]" * after}
                {"+ direct[i % direct.size()] * planes[i]" * direct};
        """
        arrays = ", ".join(f"raw float32 {name}" for name in ("planes", "taps", "before", "after", "direct"))
        return device_kernel(
            f"{arrays}, int32 height, int32 width, int32 rows, int32 columns", "float32 out", body
        )(
            planes,
            device_constant(self._kernel),
            *(planes if each is None else each for each in self._factors),
            *planes.shape[1:],
            *self._kernel.shape,
            out,
        )


def _taps_of(kernel: HostArray) -> Taps | None:
    """For the host's own loop, unless Fourier transforms are quicker."""
    down, sizes, across = np.linalg.svd(kernel.astype(np.float64))
    if sizes[1:].sum() < 1e-6 * sizes[0]:
        return Taps.of(across[0], sizes[0] * down[:, :1])
    return Taps.of(np.ones(1), kernel) if 0 < np.count_nonzero(kernel) <= MOST_TAPS else None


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

    square, extreme = np.ones((2 * reach + 1,) * 2, np.uint8), cv2.erode if kind == "min" else cv2.dilate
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
