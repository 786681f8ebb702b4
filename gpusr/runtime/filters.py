"""Small convolutions over the last two axes, on NumPy or CuPy arrays of float32."""

import numpy as np

from .arrays import Array, HostArray, module_of, on_device


def gaussian(sigma: float) -> HostArray:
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
    if on_device(planes):
        from cupyx.scipy import ndimage

        weights = module_of(planes).asarray(taps)
        return ndimage.correlate1d(
            ndimage.correlate1d(planes, weights, -1, mode="mirror"), weights, -2, mode="mirror"
        )
    import cv2

    out = np.empty(planes.shape, np.float32)
    for index in np.ndindex(planes.shape[:-2]):
        cv2.sepFilter2D(planes[index].astype(np.float32, copy=False), -1, taps, taps, dst=out[index])
    return out


def blurred(picture: HostArray, sigma: float) -> HostArray:
    """A picture (h, w) or (h, w, c) on the host, under a Gaussian."""
    import cv2

    return np.asarray(cv2.GaussianBlur(picture, (0, 0), sigma))


def correlate(planes: Array, kernel: Array, out: Array | None = None) -> Array:
    """Correlate planes (c, H, W) with a kernel of odd size, with zeros beyond the border."""
    out = module_of(planes).empty(planes.shape, np.float32) if out is None else out
    if on_device(planes):
        from cupyx.scipy import ndimage

        return ndimage.correlate(planes, kernel[None], out, mode="constant")
    import cv2

    for plane, target in zip(planes.astype(np.float32, copy=False), out, strict=True):
        cv2.filter2D(plane, -1, kernel, target, borderType=cv2.BORDER_CONSTANT)
    return out


def least_nearby(planes: Array, reach: int) -> Array:
    """The minimum over a square, along the last two axes."""
    if on_device(planes):
        from cupyx.scipy.ndimage import minimum_filter

        return minimum_filter(planes, (1,) * (planes.ndim - 2) + (2 * reach + 1,) * 2, mode="nearest")
    import cv2

    square = np.ones((2 * reach + 1,) * 2, np.uint8)
    flat = planes.reshape(-1, *planes.shape[-2:])
    return np.reshape([cv2.erode(plane, square) for plane in flat], planes.shape)
