"""A correlation with any kernel, and with factors around it, on NumPy or CuPy arrays."""

from functools import lru_cache, partial

import numpy as np

from .arena import empty
from .arrays import Array, HostArray, module_of, on_device, plain
from .correlation_kernel import NO_FACTOR, Factors, Taps, correlate_rows
from .fusion import device_constant, device_kernel
from .threads import BAND_VALUES, in_bands

# From so many taps on, a kernel that is not separable is quicker by Fourier transforms.
MOST_TAPS = 400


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
        self._kernel = np.asarray(kernel, np.float32)
        self._factors = (before, after, direct)
        self._taps = _taps_of(self._kernel.tobytes(), self._kernel.shape)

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
        # Bands work out their overlap twice, so each is at least eight kernels tall.
        in_bands(band, planes.shape[1], min(planes.shape[2], BAND_VALUES // (8 * len(self._kernel))))
        return out

    def _band_by_opencv(self, planes: HostArray, out: HostArray, top: int, bottom: int) -> None:
        """It has float64, and takes a large kernel by Fourier transforms."""
        import cv2

        reach = len(self._kernel) // 2
        rows = slice(top, bottom)
        around = slice(max(top - reach, 0), bottom + reach)
        for channel, plane in enumerate(planes):
            before, after, direct = (
                None if each is None else each[channel % len(each)] for each in self._factors
            )
            source = (plane[around] if before is None else plane[around] * before[around]).astype(
                out.dtype, copy=False
            )
            filtered = cv2.filter2D(source, -1, self._kernel, borderType=cv2.BORDER_CONSTANT)
            filtered = filtered[top - around.start :][: bottom - top]
            target = out[channel, rows]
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


@lru_cache(256)
def _taps_of(data: bytes, shape: tuple[int, ...]) -> Taps | None:
    """A float32 kernel's, for the host's own loop; unless Fourier transforms are quicker."""
    kernel = np.frombuffer(data, np.float32).reshape(shape)
    down, sizes, across = np.linalg.svd(kernel.astype(np.float64))
    if sizes[1:].sum() < 1e-6 * sizes[0]:
        return Taps.of(across[0], sizes[0] * down[:, :1])
    return Taps.of(np.ones(1), kernel) if 0 < np.count_nonzero(kernel) <= MOST_TAPS else None
