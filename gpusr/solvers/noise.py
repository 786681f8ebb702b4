"""The noise model: the variance of a sample that is no outlier. docs/method.md gives the formula."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..runtime.arena import zeros_like
from ..runtime.arrays import Array, ArrayModule, on_device
from ..runtime.filters import gaussian, smooth
from ..runtime.fusion import device_kernel, fused

# As a share of the data's range. Below it, the model's own error outweighs any noise.
LEAST_NOISE = 0.002
# What makes frames differ broadly, such as haze or a codec's blocks, does not stop at the fine scales. Each
# sample has so many times the shading's variance.
SHADING_FACTOR = 5
# In frame pixels. The image is smoothed by this σ before its gradient is taken, so that zoom does not matter.
GRADIENT_SIGMA = 0.3


@dataclass(frozen=True)
class Noise:
    """All is in working units, in which the frames span about 0..1."""

    levels: list[float]  # brightnesses, in rising order
    variances: list[float]  # of a flat place at each of those; linear between them, and constant beyond
    sigma: float  # the standard deviation of a typical flat place
    roughness: float  # in frame pixels: the model's own error is like that of a shift of this length
    shading: float  # the standard deviation of the smooth differences between frames
    factors: list[float]  # each frame's variance over a typical frame's
    blurs: list[float]  # how much softer each frame is than the sharpest; 1 is about a Gaussian of σ = 1 px

    @classmethod
    def least(cls, count: int) -> "Noise":
        """The model for so many frames, before anything is measured."""
        return cls([0, 1], [LEAST_NOISE**2] * 2, LEAST_NOISE, 0, 0, [1] * count, [0] * count)

    def variance(self, brightness: Array, gain: Array = 1, offset: Array = 0) -> Array:
        """The noise level function: the variance of a flat place at gain · brightness + offset."""
        widths = np.diff(self.levels)
        variance = self.variances[0] + SHADING_FACTOR * self.shading**2
        slopes = np.diff(self.variances) / np.maximum(widths, 1e-6)
        return _piecewise_linear(brightness, gain, offset, variance, *self.levels, *slopes.tolist())[0]


@fused
def _piecewise_linear(
    xp: ArrayModule, brightness: Array, gain: Array, offset: Array, value: Array, *levels_and_slopes: float
) -> tuple[Array]:
    """From `value` at the first of n levels, with n − 1 slopes between them."""
    exposed = gain * brightness + offset
    count = len(levels_and_slopes) // 2
    levels, slopes = levels_and_slopes[: count + 1], levels_and_slopes[count + 1 :]
    for (low, high), slope in zip(pairwise(levels), slopes, strict=True):
        value = value + slope * (xp.minimum(xp.maximum(exposed, low), high) - low)
    return (value,)


def gradient_energy(image: Array, zoom: float) -> Array:
    """(H, W): the local mean of |∇x|² over the channels (c, H, W), for lengths in frame pixels."""
    soft, scale = smooth(image, gaussian(GRADIENT_SIGMA * zoom)), zoom**2 / 2 / len(image)
    energy = zeros_like(soft[0])
    if on_device(soft):
        device_kernel(*_CELLS)(soft, scale, *energy.shape, energy)
    else:
        for plane in soft:
            corners = plane[:-1, :-1], plane[:-1, 1:], plane[1:, :-1], plane[1:, 1:]
            (energy[1:, 1:],) = _with_cell(*corners, energy[1:, 1:], scale)
        energy[0] = energy[min(1, len(energy) - 1)]
        energy[:, 0] = energy[:, min(1, energy.shape[1] - 1)]
    # Cells lie half a pixel off the pixels, which a kernel of even length puts right.
    taps = np.convolve(gaussian(zoom / 2), [0, 0.5, 0.5]).astype(np.float32)
    return smooth(energy, taps)


_CELLS = (
    "raw float32 planes, float32 scale, int32 height, int32 width",
    "float32 energy",
    """
    ptrdiff_t last = max((int)(i / width), 1) * (ptrdiff_t)width + max((int)(i % width), 1);
    for (; last < planes.size() && height > 1 && width > 1; last += (ptrdiff_t)height * width) {
        float falling = planes[last] - planes[last - width - 1];
        float rising = planes[last - width] - planes[last - 1];
        energy += scale * (falling * falling + rising * rising);
    }
    """,
)


@fused
def _with_cell(
    xp: ArrayModule, first: Array, right: Array, below: Array, opposite: Array, total: Array, scale: float
) -> tuple[Array]:
    """Roberts' cross: the gradient of a 2×2 cell from its two diagonals."""
    falling, rising = opposite - first, right - below
    return (total + scale * (falling * falling + rising * rising),)
