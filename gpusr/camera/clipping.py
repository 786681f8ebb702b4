"""Finds the level at which a sensor clips, and the trails that a CCD bleeds from there."""

from collections.abc import Sequence

import numpy as np

from ..runtime.arrays import HostArray
from ..runtime.spill import strips

# So many frames, from all over a burst, are searched for its highest value.
MOST_FRAMES = 64
# As a share of the highest value: the band just below it. A smooth histogram has more samples in that band
# than on the one value, and a clipped one has fewer.
BAND = 0.02
# One or two samples can be alone at the top by chance.
LEAST_PILE = 3
# As a share of a frame. So many samples on the highest value are clipped, whatever lies below them.
SURE_SHARE = 1e-3
# A bleed trail is so many times as long as it is wide, and at least so many pixels long.
TRAIL_ASPECT = 2
TRAIL_LENGTH = 8
# In pixels. So far beside a trail, its star is still brighter than most others.
TRAIL_MARGIN = 3
# As a share of the range up to clipping. In a star field, nine tenths of the picture lie below this.
DARK_SKY = 0.1


def clipping_level(frames: HostArray, full_scale: float | None) -> float:
    """The stored value that samples pile up on, however few they are; or infinity.

    `full_scale` is the most that the file or the camera can hold, if that is known.
    """
    # An even stride could meet only the short exposures of a bracket that repeats.
    chosen = np.random.default_rng(0).permutation(len(frames))[:MOST_FRAMES]
    some = [frames[index] for index in np.sort(chosen)]
    lows, highs = np.transpose([_extremes(frame) for frame in some])
    # A frame of one value, be it white, says nothing of where the others clip.
    varied = highs > lows
    if not varied.any():
        return np.inf
    top = float(highs[varied].max())
    if full_scale is not None and top >= full_scale:
        return full_scale
    band = top - BAND * abs(top)
    return (
        top
        if _piles_up([some[each] for each in np.flatnonzero(varied & (highs >= band))], top, band)
        else np.inf
    )


def _extremes(frame: HostArray) -> tuple[float, float]:
    """Of its finite values."""
    low = np.inf
    high = -np.inf
    for strip in strips(frame):
        ends = strip.min(), strip.max()
        if not np.isfinite(ends).all():
            finite = np.isfinite(strip)
            ends = strip.min(where=finite, initial=np.inf), strip.max(where=finite, initial=-np.inf)
        low = min(low, float(ends[0]))
        high = max(high, float(ends[1]))
    return low, high


def _piles_up(frames: Sequence[HostArray], top: float, band: float) -> bool:
    on_top = 0
    below = 0
    for frame in frames:
        bright = np.concatenate([strip[strip >= band] for strip in strips(frame)])
        own = int(np.count_nonzero(bright == top))
        if own > SURE_SHARE * frame.size and own > 1:
            return True
        on_top += own
        below += int(np.count_nonzero(bright < top))
    return on_top >= max(LEAST_PILE, below)


def bleed_trails(stored: HostArray, level: float) -> HostArray | None:
    """(h, w): True around the clipped samples of a star field, if some form long, thin runs; else None.

    A full well of a CCD spills along its column. Such a trail turns with the camera, and not with the sky.
    """
    import cv2

    some = stored[::3, ::3]
    some = some[np.isfinite(some)]
    if not some.size or not np.isfinite(level):
        return None
    sky, bright = np.percentile(some.ravel()[:: some.size // 4096 | 1], [10, 90])
    if bright - sky > DARK_SKY * (level - sky):
        return None
    clipped = np.ascontiguousarray(np.atleast_3d(stored >= level).any(axis=2))
    if not clipped.any():
        return None
    boxes = cv2.connectedComponentsWithStats(clipped.view(np.uint8))[2][1:]  # The first is the background.
    widths, lengths = np.sort(boxes[:, [cv2.CC_STAT_WIDTH, cv2.CC_STAT_HEIGHT]], axis=1).T
    if not (lengths >= np.maximum(TRAIL_ASPECT * widths, TRAIL_LENGTH)).any():
        return None
    # A star that has only begun to bleed is drawn out too, and would rule the rest as the trails did.
    return np.asarray(cv2.dilate(clipped.view(np.uint8), np.ones((2 * TRAIL_MARGIN + 1,) * 2, np.uint8)) > 0)
