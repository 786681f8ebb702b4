"""The true variance of each frame's samples, for error bars.

`auto`'s noise model also holds its own errors.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..runtime.arrays import Array, ArrayModule
from ..runtime.fusion import fused, per_plane


@dataclass(frozen=True)
class SampleNoise:
    """A noise level function for each frame, in working units at its own exposure and for a weight of 1.

    It is constant below its first level, linear between levels, and goes straight on beyond the last.
    """

    levels: list[list[float]]  # (k, n), rising
    variances: list[list[float]]  # (k, n)
    channels: list[float]  # a factor for each plane of the frames
    sky: float  # the brightness of a typical place, at the reference's exposure
    black: float  # the value of no light

    def of_frames(self, numbers: list[int]) -> "SampleNoise":
        levels, variances = ([each[number] for number in numbers] for each in (self.levels, self.variances))
        return replace(self, levels=levels, variances=variances)

    def of_samples(
        self, values: Array, exposures: tuple[list[float], list[float]], flat: Array | None
    ) -> Array:
        """(planes, k, h, w), for values that are free of the frames' gains and of the flat field."""
        gains, offsets = (per_plane(values, each) for each in exposures)
        own = gains * values + offsets
        if flat is not None:
            own = (own - self.black) * flat + self.black
        levels, variances = np.array(self.levels).T, np.array(self.variances).T
        widths = np.diff(levels, axis=0)
        slopes, total = np.diff(variances, axis=0) / widths, per_plane(values, variances[0])
        slopes[-1], widths[-1] = slopes[-1].clip(0), np.inf
        for row in zip(levels, widths, slopes, strict=False):
            (total,) = _with_ramp(own, total, *(per_plane(values, each) for each in row))
        total *= per_plane(values, self.channels)[:, None] / gains**2
        return total if flat is None else total / flat**2

    def frame_weights(self, exposures: tuple[list[float], list[float]]) -> list[float]:
        """Each frame's inverse variance at a typical place."""
        sky = np.full((len(self.channels), len(self.levels), 1, 1), self.sky, np.float32)
        return list((1 / self.of_samples(sky, exposures, None).mean(axis=0).ravel()).tolist())


@fused
def _with_ramp(
    xp: ArrayModule, values: Array, total: Array, level: Array, width: Array, slope: Array
) -> tuple[Array]:
    return (total + slope * xp.minimum(xp.maximum(values - level, 0), width),)
