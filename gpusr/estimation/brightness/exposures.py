"""Each frame's exposure, roughly: from its file if that agrees with the histograms, and else from those.

It is known before the frames are aligned, and decides which frame each is compared with.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...camera.reader import Reader
from ...camera.readout import ToneCurve
from ...model.model import NEARLY_CLIPPED, SAME_EXPOSURE
from ...runtime.arrays import HostArray
from ...runtime.spill import evict, thumbnail

# In stops: about one. Exposures that differ by less are a burst's flicker, and no bracket.
LEAST_STOPS = float(np.log2(1.8))
# In stops. Frames so far apart share little of their range, however little of the picture they clip.
WIDE_STOPS = 3.5
# As a share of the picture. Where less is clipped, one exposure holds the scene.
LEAST_CLIPPED = 0.005
# As a share of white, in linear light. Below it, a sample is lost in noise.
DARKEST = 0.005
# The first frame stays the reference if it shows this share of what the best exposed one does.
GOOD_ENOUGH = 0.5
# In stops, either way: the frames so close to one exposure count as having it.
NEAR_STOPS = 0.4
# If more than this share of the frames has one exposure, the rest are accidents of a burst.
MAJORITY = 2 / 3
EVEN_QUANTILES = np.linspace(0, 1, 257)
# At night a short exposure shows only the lamps, so the brightest samples get quantiles of their own.
QUANTILES = np.sort([*EVEN_QUANTILES, *(1 - np.geomspace(1e-4, 4e-3, 8))])


class RoughExposures(NamedTuple):
    """Each is (k,)."""

    stops: HostArray
    usable: HostArray  # the share of each frame that is neither clipped nor lost in noise
    clipped: HostArray  # the share that is clipped

    @classmethod
    def equal(cls, count: int) -> "RoughExposures":
        return cls(np.zeros(count), np.ones(count), np.zeros(count))

    def of_frames(self, indices: Sequence[int]) -> "RoughExposures":
        return RoughExposures(*(each[list(indices)] for each in self))

    def differ_in_range(self, first: int, second: int) -> bool:
        """Whether two frames show different ranges of the scene, so that a gain does not make them alike."""
        gap = abs(self.stops[first] - self.stops[second])
        clips_more = abs(self.clipped[first] - self.clipped[second]) >= LEAST_CLIPPED
        return bool(gap > (LEAST_STOPS if clips_more else WIDE_STOPS))

    def are_a_stop_apart(self, first: int, second: int) -> bool:
        """Whether two frames lie about a stop apart, or more."""
        return bool(abs(self.stops[first] - self.stops[second]) > LEAST_STOPS)

    def suggest_bracket(self, frames: Sequence[int]) -> bool:
        """A frame of another scene, or a white car, can mislead this. Only aligned frames can tell."""
        own = self.of_frames(frames)
        return spans_a_bracket(own.stops) and bool(
            np.ptp(own.clipped) >= LEAST_CLIPPED or np.ptp(own.stops) > WIDE_STOPS
        )

    def well_exposed(self, frames: Sequence[int]) -> list[int]:
        """Those that are good enough to be a bracket's reference."""
        best = self.usable[list(frames)].max()
        return [index for index in frames if self.usable[index] >= GOOD_ENOUGH * best]

    def partners(self, frames: Iterable[int], key: int) -> list[tuple[int, int]]:
        """(partner, frame) for each frame but the `key`. A partner has its own pair first.

        The partner is the key itself, unless the two differ. It is then the next in exposure toward the key.
        """
        distances = self.stops - self.stops[key]
        pairs = []
        done = [key]
        for index in sorted(set(frames) - {key}, key=lambda each: abs(distances[each])):
            partner = key
            if self.differ_in_range(key, index):
                # Frames of about one exposure all take the same partner, or errors would add up.
                gaps = np.abs(distances[done] - distances[index])
                partner = done[int(np.argmax(gaps < gaps.min() + np.log2(SAME_EXPOSURE)))]
            pairs.append((partner, index))
            done.append(index)
        return pairs


def spans_a_bracket(stops: HostArray) -> bool:
    """Whether these exposures differ by about a stop or more, and no single one has nearly all frames."""
    ordered = np.sort(stops)
    alike = np.searchsorted(ordered, ordered + NEAR_STOPS) - np.searchsorted(ordered, ordered - NEAR_STOPS)
    return bool(np.ptp(stops) > LEAST_STOPS and alike.max() <= MAJORITY * len(stops))


def stated_stops(reader: Reader, indices: Iterable[int]) -> HostArray | None:
    """The exposures that the files state, if all of them do."""
    signals = [reader.burst.metadata[index].exposure.signal or np.nan for index in indices]
    return None if np.isnan(signals).any() else np.log2(signals)


def light_of(reader: Reader, stored: HostArray) -> HostArray:
    """Stored values as linear light, in shares of the clipping level.

    A camera's curve is taken as a power.
    """
    camera = reader.burst.metadata[0].camera
    black = float(np.mean(camera.black)) if camera else 0.0
    shares = ((np.float32(stored) - black) / (reader.white - black)).clip(0)
    return np.asarray(shares**ToneCurve.power if reader.is_processed else shares)


def rough_exposures(reader: Reader) -> RoughExposures:
    """Frames that nothing clips need no order, since a gain makes them alike."""
    burst = reader.burst
    if len(burst) < 2 or not 0 < reader.white < np.inf:
        return RoughExposures.equal(len(burst))
    tables = np.array([_quantiles(thumbnail(frame, 128)) for frame in burst.frames])
    evict(burst.frames)
    nearly_white = NEARLY_CLIPPED ** (ToneCurve.power if reader.is_processed else 1)
    return exposures_from_histograms(
        light_of(reader, tables), nearly_white, stated_stops(reader, range(len(burst)))
    )


def _quantiles(samples: HostArray) -> HostArray:
    known = samples[np.isfinite(samples)]
    if not known.size:
        return np.zeros(len(QUANTILES))
    ordered = np.sort(known.astype(np.float32))
    return np.asarray(ordered[np.rint(QUANTILES * (len(ordered) - 1)).astype(int)])


def exposures_from_histograms(tables: HostArray, white: float, stated: HostArray | None) -> RoughExposures:
    """From each frame's QUANTILES (k, n) in linear light. Equal quantiles show equal parts of the scene."""
    clipped = tables >= white
    usable = ~clipped & (tables > DARKEST)
    stops = np.zeros(len(tables))
    for darker, brighter in pairwise(np.argsort(tables.mean(axis=1))):
        both = usable[darker] & usable[brighter]
        if both.any():
            step = np.median(np.log2(tables[brighter, both] / tables[darker, both]))
        else:
            step = 0 if stated is None else stated[brighter] - stated[darker]
        stops[brighter] = stops[darker] + step
    # A camera that only follows the light also changes its exposure, but then its frames are equally bright.
    if stated is not None and np.ptp(stated) > LEAST_STOPS and np.ptp(stops - stated) < np.ptp(stated) / 2:
        stops = stated
    widths = np.gradient(QUANTILES)
    return RoughExposures(stops, usable @ widths, clipped @ widths)
