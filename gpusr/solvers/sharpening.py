"""Undoes the unsharp mask that a camera has put on the brightness of its frames."""

import numpy as np

from ..runtime.arrays import Array, HostArray
from ..runtime.filters import gaussian, smooth

# In frame pixels: the σ of the mask's blur. Cameras sharpen at about the scale of their pixels.
MASK_SIGMA = 0.9
# In square frame pixels. A camera also makes up for its pixels' area, so up to this much of it is put back.
PIXEL_VARIANCE = 0.08


def sharpening_kernel(amount: float, zoom: float) -> HostArray:
    """The mask that `without_sharpening` takes off, for all channels alike."""
    taps = gaussian(MASK_SIGMA * zoom)
    kernel = -amount * np.outer(taps, taps)
    kernel[len(taps) // 2, len(taps) // 2] += 1 + amount
    return np.asarray(kernel, np.float32)


def without_sharpening(image: Array, amount: float, zoom: float) -> Array:
    """Solve z = x + amount · (x − G x) for the brightness x of planes (c, H, W), by Jacobi's iteration.

    The mask commutes with the frames' motion, so it can be taken off the solved image rather than the frames.
    """
    if not amount:
        return image
    sharpened = plain = image.mean(axis=0)
    for _ in range(5):
        plain = (sharpened + amount * smooth(plain, gaussian(MASK_SIGMA * zoom))) / (1 + amount)
    variance = PIXEL_VARIANCE * (1 - np.exp(-5 * amount))
    return smooth(image + (plain - sharpened), gaussian(zoom * np.sqrt(variance)))
