"""Hot pixels: those that stand out from their neighbours in most frames, wherever the scene then lies."""

import cv2
import numpy as np

from ..camera.pattern import Pattern
from ..geometry.window import Window
from ..model.noise import LEAST_NOISE
from ..runtime.arrays import HostArray
from ..runtime.spill import allocate, evict
from ..runtime.threads import map_ahead
from .frames import LEAST_SHIFT, Frames, blocks

# A spike rises above the median of its 3×3 pixels by so many times as much as the darkest falls below it. The
# peak of a star with a σ of 0.6 px just does.
SHARPNESS = 4
# It also rises by so many times the deviation that nine in ten pixels stay within: about 3 σ of plain noise.
SIGNIFICANCE = 2
# In pixels. Hot pixels can touch, but a longer run of spikes is a line of the scene along the motion.
LARGEST_CLUSTER = 4
# So many places of the scene must show a pixel's spike. In a crowded field, two can be two sharp stars.
LEAST_PLACES = 3
# A block is passed over unless two of so many frames have a spike on one pixel. That spares most reading.
FIRST_LOOK = 3
# The most that the work on one block takes: a frame's planes, and a few maps of its size.
BLOCK_BYTES = 2**24
Sites = tuple[slice, slice]  # all of one colour


def with_hot_pixels_masked(
    frames: Frames, area: Window, budget: int, least_places: int = LEAST_PLACES
) -> Pattern:
    """The reader's pattern, which now also masks the hot pixels in this area of the sensor.

    If there are none, it is the very same object.
    """
    reader = frames.reader

    def find(windows: tuple[Window, Window]) -> HostArray:
        block, around = windows
        is_hot = _hot_pixels(frames, around, least_places)[block.relative_to(around).slices]
        return np.asarray(np.argwhere(is_hot) + np.array([block.y, block.x]))

    parts = blocks(area, Window.whole(reader.shape))
    rows, columns = np.concatenate(list(map_ahead(find, parts, budget / 2 / BLOCK_BYTES))).T
    if not len(rows):
        return reader.pattern
    known = reader.pattern.offset
    offset = allocate((1 if known is None else len(known), *reader.shape), np.float32, budget / 16)
    if known is not None:
        offset[...] = known
    offset[:, rows, columns] = np.nan
    evict(offset)
    return reader.pattern._replace(offset=offset)


def _spikes(grey: HostArray, known: HostArray, colours: list[Sites]) -> HostArray:
    """(h, w): the pixels that are far brighter than their neighbours."""
    grey = np.where(known, grey, grey.max())  # Beside dark holes, any pixel would stand out.
    excess = np.empty_like(grey)
    slope = np.empty_like(grey)
    for sites in colours:
        plane = np.ascontiguousarray(grey[sites])
        middle = cv2.medianBlur(plane, 3)
        excess[sites] = plane - middle
        slope[sites] = middle - cv2.erode(plane, np.ones((3, 3), np.uint8))
    if len(colours) > 1:  # A star also lifts the sites of other colours, which lie nearer.
        slope = np.maximum(slope, cv2.medianBlur(excess, 3))
    usual = max(float(np.quantile(np.abs(excess[::3, ::3]), 0.9)), LEAST_NOISE)
    return np.asarray(known & (excess > SHARPNESS * slope + SIGNIFICANCE * usual))


def _hot_pixels(frames: Frames, window: Window, least_places: int) -> HostArray:
    """(h, w). Each frame votes, so a star that passes over a hot pixel in some frames does not hide it."""
    count = len(frames.indices)
    step = 2 if frames.reader.cfa else 1  # A site of a mosaic is compared with those of its own colour.
    colours = [(slice(y, None, step), slice(x, None, step)) for y, x in np.ndindex(step, step)]
    votes = np.zeros((count, *window.shape), bool)
    for number, index in enumerate(frames.indices):
        values, weights = frames.reader.read(index, window)
        votes[number] = _spikes(values.mean(axis=0), weights > 0, colours)
        if number + 1 == FIRST_LOOK and votes[:FIRST_LOOK].sum(axis=0, dtype=np.uint8).max() < 2:
            return np.zeros(window.shape, bool)
    is_hot: HostArray = 2 * votes.sum(axis=0) > count
    for sites in colours:
        _, labels, sizes, _ = cv2.connectedComponentsWithStats(is_hot[sites].astype(np.uint8))
        is_hot[sites] &= sizes[labels, cv2.CC_STAT_AREA] <= LARGEST_CLUSTER
    if is_hot.any():
        points = np.argwhere(is_hot)[:, ::-1] + np.array(window[:2], float)
        shares = _shares_of_a_place(frames, points)
        places = np.sum(votes[:, is_hot] * shares, axis=0)
        is_hot[is_hot] = (np.rint(places) >= least_places) & (2 * places > shares.sum(axis=0))
    return is_hot


def _shares_of_a_place(frames: Frames, points: HostArray) -> HostArray:
    """(k, n): frames that put the same place of the scene on each of these pixels share one vote.

    A sharp star would win them all.
    """
    seen = np.array([frames.motion.reference_points(number, points) for number in range(len(frames.indices))])
    is_near = np.abs(seen[:, None] - seen).max(axis=-1) < LEAST_SHIFT
    return np.asarray(1 / np.maximum(is_near.sum(axis=1), 1))
