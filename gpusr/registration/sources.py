"""Sparse scenes: a few stars or a planet on ground that is only noise, and would else decide a match."""

from collections.abc import Iterator

import cv2
import numpy as np
from scipy import ndimage

from ..camera.reader import Reader
from ..geometry.homography import Floats
from ..geometry.window import Window
from ..runtime.arrays import HostArray
from ..runtime.filters import blurred
from .pyramid import Pyramid

# In standard deviations of the ground.
SIGNIFICANT = 4.5
PLAIN = 6.5
# Over two octaves, noise falls to a quarter. Scenes do not.
GROUND_TWO_OCTAVE_RATIO = 0.36
MOST_SHARE = 0.25  # of the picture, that sources may cover
# In pixels of a level: how far a source's flanks reach, and how closely a star must land on its match.
REACH = 3
TOLERANCE = 1.5
MOST_STARS = 15
# In pixels: a source counts once more for each so much of its area.
AREA_OF_A_SOURCE = 600
# A star field has at least so many stars in a square of so many pixels.
LEAST_STARS = 8
STAR_FIELD_SIDE = 1024


def spread(detail: HostArray) -> float:
    """The ground's standard deviation. It is never 0, though the ground be clipped to black."""
    some = detail[:: len(detail) // 256 + 1]
    return max(1.4826 * float(np.median(np.abs(some))), 3e-3 * float(detail.max()), 1e-9)


def near_sources(detail: HostArray) -> HostArray:
    significant = (np.abs(detail) > SIGNIFICANT * spread(detail)).astype(np.uint8)
    return np.asarray(cv2.dilate(significant, np.ones((2 * REACH + 1,) * 2, np.uint8)) > 0)


def count_sources(pyramid: Pyramid, level: int) -> int:
    """Of a sparse scene; 0 for any other."""
    if min(pyramid.detail(level).shape) < 32 or near_sources(pyramid.detail(level)).mean() > 2 * MOST_SHARE:
        return 0
    image = pyramid.solid.image(level)
    detail = pyramid.solid.detail(level)
    near = ndimage.binary_fill_holes(near_sources(detail))
    if detail.max() < PLAIN * spread(detail) or near.mean() > MOST_SHARE:
        return 0
    far = (~near).astype(np.float32)
    fine, medium, coarse = (
        blurred(image * far, sigma) / np.maximum(blurred(far, sigma), 1e-9) for sigma in (1, 4, 8)
    )
    if spread((medium - coarse)[~near]) > GROUND_TWO_OCTAVE_RATIO * max(
        spread((fine - medium)[~near]), spread(detail) / 2
    ):
        return 0
    return int(ndimage.label(near)[1] + near.sum() // AREA_OF_A_SOURCE)


def is_star_field(reader: Reader, index: int) -> bool:
    """Whether a frame shows many small sources on empty ground. A planet and its moons are too few."""
    detail = Pyramid(reader, index, Window.whole(reader.shape).middle(STAR_FIELD_SIDE), None).solid.detail(0)
    stars = ndimage.label(detail > PLAIN * spread(detail))[1]
    # An edge has as deep a dip beside it as its crest is high. A star has next to none.
    return bool(stars >= LEAST_STARS and -detail.min() < detail.max() / 3)


def cored(values: HostArray, detail: HostArray) -> HostArray:
    """Samples of `detail` without its noise, and compressed so that faint sources count too."""
    return np.asarray(np.log1p(np.maximum(values / spread(detail) - 2.5, 0)))


def constellations(ours: HostArray, theirs: HostArray) -> Iterator[Floats]:
    """The shift that lays most of our stars on theirs; and a turn, if that lays more, and three at least."""
    first = _stars(ours)
    second = _stars(theirs)
    if not len(first) or not len(second):
        return
    our_index, their_index = np.indices((len(first), len(second))).reshape(2, -1)
    shift = _best(first, second, np.ones(len(our_index)), second[their_index] - first[our_index])
    yield shift[1]
    our_sides, their_sides = (each[:, None] - each for each in (first, second))
    alike = np.abs(np.abs(our_sides)[..., None, None] - np.abs(their_sides)) < TOLERANCE
    alike &= np.triu(np.abs(our_sides) > 4 * TOLERANCE)[..., None, None]
    a, b, c, d = np.nonzero(alike)
    if len(a):
        turns = np.exp(1j * np.angle(their_sides[c, d] / our_sides[a, b]))
        turn = _best(first, second, turns, (second[c] + second[d] - turns * (first[a] + first[b])) / 2)
        if turn[0] > max(shift[0], 2):
            yield turn[1]


def _stars(detail: HostArray) -> HostArray:
    """The brightest peaks, as x + iy."""
    peaks = (detail == cv2.dilate(detail, np.ones((7, 7), np.uint8))) & (
        detail > SIGNIFICANT * spread(detail)
    )
    rows, columns = np.nonzero(peaks)
    return np.asarray((columns + 1j * rows)[np.argsort(-detail[peaks])[:MOST_STARS]])


def _best(first: HostArray, second: HostArray, turns: HostArray, shifts: HostArray) -> tuple[int, Floats]:
    """Of the motions turn · z + shift, the first that matches most stars: how many, and its matrix."""
    landed = turns[:, None] * first + shifts[:, None]
    matched = (np.abs(landed[..., None] - second).min(axis=2) < 1.5 * TOLERANCE).sum(axis=1)
    turn = turns[matched.argmax()]
    shift = shifts[matched.argmax()]
    matrix = np.array([[turn.real, -turn.imag, shift.real], [turn.imag, turn.real, shift.imag], [0, 0, 1]])
    return int(matched.max()), matrix
