"""The noise level function: a sample's variance, by its brightness (Liu and others, 2008)."""

from dataclasses import asdict, dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..runtime.arrays import Array, ArrayModule
from ..runtime.fusion import fused

# As a share of the data's range. Below it, the model's own error outweighs any noise.
LEAST_NOISE = 0.002
# What makes frames differ broadly, such as haze or a codec's blocks, does not stop at the fine scales. Each
# sample has so many times the variance of those broad differences.
SHADING_FACTOR = 5
# In working units: a brightness that no sample reaches.
EXTRAPOLATION_RANGE = 1e7


@dataclass(frozen=True)
class Noise:
    """All is in working units, in which the frames span about 0..1. docs/method.md gives the formulas."""

    levels: list[float]  # brightnesses, in rising order
    variances: list[float]  # of a flat place at each of those; linear between them, and constant beyond
    sigma: float  # the standard deviation of a typical flat place
    roughness: float = 0.0  # in frame pixels: the model's own error is like that of a shift of this length
    shading: float = 0.0  # the standard deviation of the smooth differences between frames
    ray_share: float = 0.0  # the share of the samples that cosmic rays strike
    channels: list[float] = field(default_factory=lambda: [1.0])  # a factor on each plane's variance

    @classmethod
    def least(cls) -> "Noise":
        """What is assumed before anything is measured."""
        return cls([0, 1], [LEAST_NOISE**2] * 2, LEAST_NOISE)

    def variance(self, brightness: Array, gain: Array = 1, offset: Array = 0) -> Array:
        """The variance of a flat place at gain · brightness + offset."""
        widths = np.diff(self.levels)
        variance = self.variances[0] + SHADING_FACTOR * self.shading**2
        slopes = np.diff(self.variances) / np.maximum(widths, 1e-6)
        return _piecewise_linear(brightness, gain, offset, variance, *self.levels, *slopes.tolist())[0]

    def extrapolated(self) -> "Noise":
        """The same, but rising on beyond its last level, as shot noise does in a bright star."""
        slope = max(np.diff(self.variances)[-1] / np.diff(self.levels)[-1], 0)
        levels = [*self.levels[:-1], self.levels[-2] + EXTRAPOLATION_RANGE]
        variances = [*self.variances[:-1], self.variances[-2] + slope * EXTRAPOLATION_RANGE]
        return replace(self, levels=levels, variances=variances)

    def with_sigma_at(self, brightness: float) -> "Noise":
        """With `sigma` taken at this brightness, which is that of a typical place."""
        whole = self.extrapolated()
        variance = np.interp(brightness, whole.levels, whole.variances) * np.mean(self.channels)
        return replace(self, sigma=float(np.sqrt(variance)))

    def as_document(self) -> dict[str, Any]:
        return asdict(self)


@fused
def _piecewise_linear(
    xp: ArrayModule, brightness: Array, gain: Array, offset: Array, value: Array, *levels_and_slopes: float
) -> tuple[Array]:
    """From `value` at the first of n levels, with n − 1 slopes between them."""
    exposed = gain * brightness + offset
    count = len(levels_and_slopes) // 2
    levels = levels_and_slopes[: count + 1]
    slopes = levels_and_slopes[count + 1 :]
    for (low, high), slope in zip(pairwise(levels), slopes, strict=True):
        value = value + slope * (xp.minimum(xp.maximum(exposed, low), high) - low)
    return (value,)
