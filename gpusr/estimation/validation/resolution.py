"""The finest detail that is real, by Fourier ring correlation (FRC; van Heel and Schatz, 2005).

The spectra of the two halves' pictures are correlated on each ring of frequencies. Where that falls to 1/7, a
picture from all the frames correlates with the scene by a half (Rosenthal and Henderson, 2003).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ...runtime.arrays import HostArray

# A picture resolves a frequency if it correlates with the scene by this much.
WITH_SCENE = 1 / 2
# The halves then correlate with each other by this much.
WITH_OTHER_HALF = 1 / 7
# In cycles per frame pixel: the finest detail that one frame's pixels can hold.
NYQUIST = 0.5
# In cycles per frame pixel. A narrower ring would hold too few frequencies for a steady figure.
RING_WIDTH = 0.05
# In frame pixels: the σ over which a patch fades out, since a hard border would be detail that both share.
FADE = 2
# A resolution of this share of the output's Nyquist frequency counts as filling it, within its error.
NEARLY_FULL = 0.85


class Resolution(NamedTuple):
    """Frequencies are in cycles per frame pixel."""

    frequencies: list[float]  # of the rings, up to the finest that the output can hold
    correlations: list[float]  # of the halves, on each ring
    result: float  # the finest frequency that the result resolves
    frame: float  # the same for one enlarged frame

    @property
    def multiple(self) -> float:
        """How many times finer the result resolves than one frame."""
        return self.result / self.frame

    @property
    def fills_output(self) -> bool:
        """Whether the halves agree on nearly the finest detail that the output's pixels can hold."""
        return self.result >= NEARLY_FULL * self.frequencies[-1]


def measure_resolution(
    first: Sequence[HostArray],
    second: Sequence[HostArray],
    frame: Sequence[HostArray],
    weights: Sequence[HostArray],
    zoom: float,
    highest: float,
    variety: float,
) -> Resolution | None:
    """From grey patches at this zoom. None if the halves have no place or no detail in common.

    `first` and `second` are of the halves, solved under a weak quadratic prior, and `frame` is of one
    enlarged frame of the first. `weights` say where both halves have samples. `highest` is the output's
    Nyquist frequency.
    `variety` is 0 if all frames sample the scene at the same places, and 1 if those are evenly spread.
    """
    windows = [_window(each, zoom) for each in weights]
    if not any(each.any() for each in windows):
        return None
    frequencies = np.linspace(0, highest, round(highest / RING_WIDTH) + 1)[1:]
    halves = ring_correlation(first, second, windows, zoom, frequencies)
    # The second half stands in for the scene, with which it correlates by only the root of the halves' FRC.
    alone = ring_correlation(frame, second, windows, zoom, frequencies) / np.sqrt(
        halves.clip(WITH_OTHER_HALF)
    )
    # Frames from one position share their aliasing, on which halves agree though it is not real.
    real = np.where(frequencies > NYQUIST, variety, 1)
    halves *= real
    result = cutoff(frequencies, halves, WITH_OTHER_HALF)
    single = cutoff(frequencies, alone * real, WITH_SCENE)
    if min(result, single) <= round(frequencies[0], 3):
        return None
    return Resolution(frequencies.round(3).tolist(), halves.round(3).tolist(), result, single)


def ring_correlation(
    first: Sequence[HostArray],
    second: Sequence[HostArray],
    windows: Sequence[HostArray],
    zoom: float,
    frequencies: HostArray,
) -> HostArray:
    """The FRC of two lists of grey patches, on rings around evenly spaced `frequencies`."""
    sums = np.zeros((3, len(frequencies)))
    for ours, theirs, window in zip(first, second, windows, strict=True):
        # The Laplacian evens the spectrum out, or strong coarse detail would leak into the fine rings.
        own, other = (fft.rfft2(ndimage.laplace(each) * window).ravel() for each in (ours, theirs))
        radii = zoom * np.hypot(fft.fftfreq(window.shape[0])[:, None], fft.rfftfreq(window.shape[1]))
        rings = np.rint(radii / frequencies[0]).astype(int).ravel()
        for total, product in zip(sums, (own * other.conj(), abs(own) ** 2, abs(other) ** 2), strict=True):
            total += np.bincount(rings, product.real, len(total) + 1)[1 : len(total) + 1]
    return np.asarray(sums[0] / (np.sqrt(sums[1] * sums[2]) + 1e-30))


def cutoff(frequencies: HostArray, correlations: HostArray, threshold: float) -> float:
    """The frequency at which a curve first falls to the threshold, or its last if it never does."""
    below = np.flatnonzero(correlations < threshold)
    if not len(below):
        return round(float(frequencies[-1]), 3)
    around = [below[0], max(below[0] - 1, 0)]
    return round(float(np.interp(threshold, correlations[around], frequencies[around])), 3)


def _window(weight: HostArray, zoom: float) -> HostArray:
    """From 0 to 1: it is smooth, and falls to 0 at the patch's border and where a half lacks samples."""
    covered = np.minimum(weight / (weight.mean() / 2 + 1e-30), 1)
    inner = ndimage.minimum_filter(covered, 2 * round(FADE * zoom) + 1, mode="constant")
    return np.asarray(ndimage.gaussian_filter(inner, FADE * zoom, mode="constant"))
