"""How sharp the solved image looks: the user's own sharpening, and what is done about a camera's."""

import numpy as np

from ..runtime.arithmetic import mean_product
from ..runtime.arrays import Array, ArrayModule, HostArray
from ..runtime.filters import gaussian, greatest_nearby, least_nearby, smooth
from ..runtime.fusion import fused

# In frame pixels: the σ of a camera's unsharp mask. Cameras sharpen at about the scale of their pixels.
MASK_SIGMA = 0.9
# In square frame pixels: the most of a pixel's own blur that `without_sharpening` puts back.
PIXEL_VARIANCE = 0.08
# In frame pixels: the σ of the user's unsharp mask. A result has finer detail than a camera's picture.
DETAIL_SIGMA = 0.6
# The amount of that mask that a `sharpen` of 1 stands for, before it is limited.
MASK_AMOUNT = 1.5
# In frame pixels. A pixel is not sharpened beyond the darkest and the brightest within this reach.
REACH = 1
# In variances of the image's noise: the local power of detail that gets half of the sharpening.
HALF_SHARPENED = 2
# In frame pixels: the σ of the Gaussian blur that a `sharpen` of −1 stands for.
SOFTENING_SIGMA = 0.4
# In output pixels. A narrower Gaussian falls between the pixels, so three taps stand in for it.
NARROWEST_GAUSSIAN = 0.6


def softened(image: Array, sigma: float, zoom: float) -> Array:
    """Planes (c, H, W) under a Gaussian blur of `sigma` frame pixels."""
    if not sigma:
        return image
    if sigma * zoom > NARROWEST_GAUSSIAN:
        return smooth(image, gaussian(sigma * zoom))
    variance = (sigma * zoom) ** 2
    return smooth(image, np.array([variance / 2, 1 - variance, variance / 2], np.float32))


def sharpened(image: Array, amount: float, zoom: float, noise: Array) -> Array:
    """Planes (c, H, W), crisper for an amount above 0 and softer below. `noise` (H, W) is their variance.

    This is an unsharp mask with two limits. It leaves detail that is no stronger than the noise. And it keeps
    each pixel within the range of its neighbours, so that an edge grows steeper and gets no halo.
    """
    if amount <= 0:
        return softened(image, SOFTENING_SIGMA * (-amount) ** 0.5, zoom)
    taps = gaussian(DETAIL_SIGMA * zoom)
    detail = image - smooth(image, taps)
    power = smooth(mean_product(detail, detail), taps)
    least = least_nearby(image, round(REACH * zoom))
    greatest = greatest_nearby(image, round(REACH * zoom))
    return _limited(image, detail, power, noise, least, greatest, MASK_AMOUNT * amount)[0]


@fused
def _limited(
    xp: ArrayModule,
    image: Array,
    detail: Array,
    power: Array,
    noise: Array,
    least: Array,
    greatest: Array,
    amount: float,
) -> tuple[Array]:
    ratio = power / (HALF_SHARPENED * noise)
    change = amount * detail * (1 - 1 / (1 + ratio * ratio))
    room = (detail > 0) * (greatest - image) + (detail <= 0) * (image - least)
    # The change nears its limit smoothly, since a hard limit would leave flat patches, as in a poster.
    return (image + change * room / xp.sqrt(room * room + change * change + 1e-30),)


def sharpening_kernel(amount: float, zoom: float) -> HostArray:
    """The mask that `without_sharpening` takes off, for all channels alike."""
    taps = gaussian(MASK_SIGMA * zoom)
    kernel = -amount * np.outer(taps, taps)
    kernel[len(taps) // 2, len(taps) // 2] += 1 + amount
    return np.asarray(kernel, np.float32)


def without_sharpening(image: Array, amount: float, zoom: float) -> Array:
    """Solve z = x + amount · (x − G x) for the brightness x of planes (c, H, W), by Jacobi's iteration.

    Only jobs of earlier releases ask for this, so that their last tiles match their first.
    The mask commutes with the frames' motion, so it can be taken off the solved image rather than the frames.
    """
    if not amount:
        return image
    masked = image.mean(axis=0)
    plain = masked
    for _ in range(5):
        plain = (masked + amount * smooth(plain, gaussian(MASK_SIGMA * zoom))) / (1 + amount)
    variance = PIXEL_VARIANCE * (1 - np.exp(-5 * amount))
    return smooth(image + (plain - masked), gaussian(zoom * np.sqrt(variance)))
