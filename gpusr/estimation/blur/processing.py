"""How surely a camera has demosaicked the frames, and so has sharpened them too.

Where each pixel measured its own colour, the noise of the colour is white, and as strong as that of the
brightness. Demosaicking and subsampled chroma leave next to none of it at the finest frequency.
"""

from collections.abc import Iterable

import numpy as np

from ...runtime.arrays import HostArray, to_host
from ...runtime.threads import parallel_map
from ...solvers.reweighted import Estimate

# As a share of what white noise has: the colour's finest noise at which the frames are half processed.
# Cameras leave 0.12 at most, and pictures that were shrunk afterwards 0.19 or more.
HALF_PROCESSED = 0.17
# So many frames are enough to tell whether the noise was demosaicked.
MOST_FRAMES = 8


def processing_of(estimate: Estimate) -> float:
    """`measure_processing`, on the residuals of a solve."""
    problem = estimate.problem
    predictions = problem.predicted(estimate.image)
    frames = np.s_[:: -(-predictions.shape[1] // MOST_FRAMES)]
    residuals = to_host(problem.data[:, frames] - predictions[:, frames])
    residuals[:, to_host(problem.counted(frames)) == 0] = np.nan
    return measure_processing(np.split(residuals, residuals.shape[1], axis=1))


def measure_processing(residuals: Iterable[HostArray]) -> float:
    """From 0 to 1, for patches of residuals (3, k, h, w), which are NaN where no sample counts."""
    colour, finest_colour, finest_brightness = np.sum(parallel_map(_powers, residuals), axis=0)
    left = finest_colour / (np.sqrt(colour * finest_brightness) + 1e-30)
    # Grey pictures that are stored as colour give no sign of a mosaic.
    if colour <= 1e-6 * finest_brightness:
        return 0.0
    # It is rounded, so that frames which are plainly not processed are spared the work for those that are.
    return round(float(1 / (1 + (left / HALF_PROCESSED) ** 6)), 2)


def _powers(residuals: HostArray) -> list[float]:
    """Squares of mean magnitudes, which outliers move little. All three are equal for white noise."""
    finest = np.diff(np.diff(residuals, axis=2), axis=3) / 2
    known = np.isfinite(finest[0])
    if not known.any():
        return [0, 0, 0]
    plain, finest = (
        each.reshape(len(each), -1).compress(known.ravel(), axis=1)
        for each in (residuals[..., 1:, 1:], finest)
    )
    parts = *((each - each.mean(axis=0)) / 2**0.5 for each in (plain, finest)), finest.mean(axis=0)
    return [float(np.abs(each).mean()) ** 2 for each in parts]
