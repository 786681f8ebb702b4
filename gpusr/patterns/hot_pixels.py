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

# A ratio. A pixel stands out if its excess over the median of its 3×3 is this much larger than the dip of the
# darkest one below that median. The peak of a star with a σ of 0.6 px just does.
SHARPNESS = 4
# In units of the 90th percentile of all excesses: what it needs on top of that. In plain noise, that is 3 σ.
SIGNIFICANCE = 2
# In pixels. Hot pixels can touch, but a longer run is a line of the scene that lies along the motion.
LARGEST_CLUSTER = 4
# In votes: by how many those for a hot pixel must outnumber those against. One can come from a sharp star.
LEAST_LEAD = 2
# As a share of the mean excess. A hot pixel's is steady, and that of stars which pass by chance is not. So
# each such step in its scatter over the frames calls for one more vote.
SCATTER_PER_VOTE = 0.1
# In frames. If each pixel of a block has two votes against it after these, the other frames are not read.
FIRST_LOOK = 3
# The most that the work on one block takes: each frame's excesses, and a few more maps of their size.
BLOCK_BYTES = 2**25
Sites = tuple[slice, slice]  # all of one colour


def with_hot_pixels_masked(frames: Frames, area: Window, budget: int, *, eager: bool = False) -> Pattern:
    """The reader's pattern, which now also masks the hot pixels in this area of the sensor.

    If there are none, it is the very same object. An `eager` search is content with any majority of two or
    more votes, and so takes more stars too.
    """
    reader = frames.reader

    def find(windows: tuple[Window, Window]) -> HostArray:
        block, around = windows
        is_hot = _hot_pixels(frames, around, eager)[block.relative_to(around).slices]
        return np.asarray(np.argwhere(is_hot) + np.array([block.y, block.x]))

    parts = blocks(area, Window.whole(reader.shape))
    rows, columns = np.concatenate(list(map_ahead(find, parts, budget / 2 / BLOCK_BYTES))).T
    if not len(rows):
        return reader.pattern
    earlier = reader.pattern.offset
    offset = allocate((1 if earlier is None else len(earlier), *reader.shape), np.float32, budget / 16)
    if earlier is not None:
        offset[...] = earlier
    offset[:, rows, columns] = np.nan
    evict(offset)
    return reader.pattern._replace(offset=offset)


def _hot_pixels(frames: Frames, window: Window, eager: bool) -> HostArray:
    """(h, w). Each frame votes, so a star that passes over a hot pixel in some frames does not hide it."""
    step = 2 if frames.reader.cfa else 1  # A site of a mosaic is compared with those of its own colour.
    colours = [(slice(y, None, step), slice(x, None, step)) for y, x in np.ndindex(step, step)]
    known = np.zeros((len(frames.indices), *window.shape), bool)
    excesses = np.zeros(known.shape, np.float32)
    against = np.zeros(window.shape, np.uint8)
    for number, index in enumerate(frames.indices):
        values, weights = frames.reader.read(index, window)
        known[number] = weights > 0
        excesses[number] = _standing_out(values.mean(axis=0), known[number], colours)
        against += known[number] & (excesses[number] == 0)
        if number + 1 == FIRST_LOOK and against.min() >= 2:
            return np.zeros(window.shape, bool)
    is_hot: HostArray = np.count_nonzero(excesses, axis=0) > against
    for sites in colours:
        _, labels, sizes, _ = cv2.connectedComponentsWithStats(is_hot[sites].astype(np.uint8))
        is_hot[sites] &= sizes[labels, cv2.CC_STAT_AREA] <= LARGEST_CLUSTER
    if is_hot.any():
        points = np.argwhere(is_hot)[:, ::-1] + np.array(window[:2], float)
        weights = _vote_weights(frames, points, known[:, is_hot])
        is_hot[is_hot] = _is_elected(excesses[:, is_hot], weights, eager)
    return is_hot


def _is_elected(excesses: HostArray, weights: HostArray, eager: bool) -> HostArray:
    """(n,), from each frame's excess (k, n) on n pixels, which is 0 for a vote against."""
    votes = weights * (excesses > 0)
    in_favour = votes.sum(axis=0)
    lead = 2 * in_favour - weights.sum(axis=0)
    if eager:
        return np.asarray((lead > 0) & (np.rint(in_favour) >= LEAST_LEAD))
    mean = np.average(excesses, axis=0, weights=votes)
    scatter = np.average(np.abs(excesses / mean - 1), axis=0, weights=votes)
    return np.asarray(np.rint(lead) >= np.rint(LEAST_LEAD + scatter / SCATTER_PER_VOTE))


def _standing_out(grey: HostArray, known: HostArray, colours: list[Sites]) -> HostArray:
    """(h, w): the excess of each pixel of one frame that is far brighter than its neighbours; else 0."""
    grey = np.where(known, grey, grey.max())  # Beside dark holes, any pixel would stand out.
    excess = np.empty_like(grey)
    dip = np.empty_like(grey)
    for sites in colours:
        plane = np.ascontiguousarray(grey[sites])
        middle = cv2.medianBlur(plane, 3)
        excess[sites] = plane - middle
        dip[sites] = middle - cv2.erode(plane, np.ones((3, 3), np.uint8))
    if len(colours) > 1:  # A star also lifts the sites of other colours, which lie nearer.
        dip = np.maximum(dip, cv2.medianBlur(excess, 3))
    some = np.abs(excess[::3, ::3][known[::3, ::3]])
    usual = max(float(np.quantile(some, 0.9)) if some.size else np.inf, LEAST_NOISE)
    return np.where(known & (excess > SHARPNESS * dip + SIGNIFICANCE * usual), excess, 0)


def _vote_weights(frames: Frames, points: HostArray, known: HostArray) -> HostArray:
    """(k, n), for n pixels. Frames that hardly moved share one vote, or a sharp star would pass for hot.

    A frame has no vote on a pixel that is not `known` (k, n) in it.
    """
    seen = np.array([frames.motion.reference_points(number, points) for number in range(len(frames.indices))])
    is_near = np.abs(seen[:, None] - seen).max(axis=-1) < LEAST_SHIFT
    return np.asarray(known / np.maximum((is_near & known).sum(axis=1), 1))
