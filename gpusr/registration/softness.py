"""Finds a frame that shows what the first does, and is much sharper.

The frames' spectra nominate a few without any motion. Only those are aligned and measured, so an ordinary
burst costs one small Fourier transform a frame, and every method comes to the same frame.
"""

from typing import NamedTuple

import cv2
import numpy as np

from ..camera.reader import Reader
from ..geometry.homography import Floats, apply, translation
from ..geometry.window import Window
from ..runtime.arrays import HostArray
from ..runtime.filters import blurred
from ..runtime.threads import map_ahead
from .coarse import Search
from .direct import Template
from .models import MODELS
from .pyramid import Pyramid
from .spectra import Bins, sharpness_over, softening

# In pixels: the σ of the extra blur from which a frame is much softer. A trail of 5 px has about as much.
LEAST_BLUR = 1.5
# That blur must also make the sharp frame's edges so many times wider, or a soft lens would hide it.
LEAST_WIDENING = 1.5
# In pixels: a σ that is too much however wide the edges seem, as they do where noise hides the finest detail.
PLAIN_BLUR = 4.0
# For stars or a planet it must be so many times, and PLAIN_BLUR does not apply. Usual seeing does less.
LEAST_WIDENING_OF_SOURCES = 2.0
# In pixels: the side of the window that is compared. Less than the smallest has too few rings.
SMALLEST_SIDE = 24
# A large frame gets a larger window, since the same shake covers more of its pixels.
USUAL_SIDE = 256
LARGEST_SIDE = 512
# For each pixel of the window: its grey, its gradient and its spectrum.
SPECTRUM_BYTES = 48
# A mean logarithm of power over the first frame's. Equally sharp frames seldom differ by so much.
SUSPICIOUS = 0.4
# So many of the frames that seem sharpest are measured.
MOST_NOMINEES = 3
# In a pan, those may show something else. So the best within each of these numbers of frames is measured too.
NEARBY = 64, 16, 4, 1
# The share of the first frame's view that another must show to take its place.
LEAST_OVERLAP = 0.7
# A frame that is magnified or shrunk by more is another view, and its detail is not comparable.
MOST_SCALING = 1.2
# In pixels: how far around the window its subject is sought, at the least.
MARGIN = 64


class Choice(NamedTuple):
    frame: int
    region: Window  # where that frame shows the subject of the region that was given


def sharper_frame(reader: Reader, first: int, region: Window, budget: int) -> Choice | None:
    """The best of the later frames, if `first` is much softer than it."""
    if min(region.shape) < SMALLEST_SIDE or first + 1 == len(reader.burst):
        return None
    window = _most_detailed(reader, first, region)
    bins = Bins(window.shape, mosaic=bool(reader.cfa))
    if not (nominees := _nominees(reader, first, window, bins, budget)):
        return None
    comparison = _Comparison(reader, first, window, bins)
    for index in nominees:
        if (warp := comparison.rough_warp(index)) is None:
            continue
        moved = _followed(region, warp, window, Window.whole(reader.shape))
        if moved and comparison.is_much_sharper(index, warp):
            return Choice(index, moved)
    return None


def _most_detailed(reader: Reader, index: int, region: Window) -> Window:
    """The part of the region on which the frames are compared. Its middle may be empty sky."""
    side = int(np.clip(min(region.shape) // 3, USUAL_SIDE, LARGEST_SIDE))
    window = region.middle(side)
    if window == region:
        return window
    factor = min(window.shape) // SMALLEST_SIDE
    *planes, known = reader.reduced(index, region, factor)
    trusted = cv2.erode((known > 0.5).astype(np.uint8), np.ones((3, 3), np.uint8))
    detail = np.abs(cv2.Laplacian(np.mean(planes, axis=0), -1)) * trusted
    nearby = cv2.GaussianBlur(detail, (0, 0), side / factor / 4, borderType=cv2.BORDER_CONSTANT)
    centre = np.array(cv2.minMaxLoc(nearby)[3]) * factor + region[:2]
    return Window.at(centre - np.array(window[2:]) // 2, window.shape).moved_into(region)


def _mended(reader: Reader, index: int, window: Window) -> tuple[HostArray, HostArray]:
    """A frame's grey with small holes filled in, such as masked hot pixels, and where it is then known."""
    grey, known = reader.grey(index, window)
    if known.all():
        return grey, known
    support = blurred(known.astype(np.float32), 1.5)
    nearby = blurred(grey * known, 1.5) / np.maximum(support, 1e-6)
    return np.where(known, grey, nearby), known | (support > 0.1)


def _nominees(reader: Reader, first: int, window: Window, bins: Bins, budget: int) -> list[int]:
    """The few frames that seem sharpest, the best first, if they seem sharper than `first` at all."""

    def measured(index: int) -> tuple[Floats, float]:
        grey, known = _mended(reader, index, window)
        return bins.power(bins.spectrum(grey, known)), float(known.mean())

    own, own_share = measured(first)
    if not own.any():  # blank, which is not the same as soft
        return []
    later = [
        index for index in range(first + 1, len(reader.burst)) if not reader.burst.metadata[index].repeats
    ]
    room = budget / 2 / (SPECTRUM_BYTES * window.width * window.height)
    merits = {}
    for index, (theirs, share) in zip(later, map_ahead(measured, later, room), strict=True):
        lead = sharpness_over(bins, theirs, own)
        if lead.max() > SUSPICIOUS and share >= LEAST_OVERLAP * own_share:
            # A frame is sharp only where it is not masked.
            merits[index] = lead.mean() * share
    ranked = sorted(merits, key=lambda index: -merits[index])
    early = [next((index for index in ranked if index <= first + reach), None) for reach in NEARBY]
    return [index for index in ranked if index in ranked[:MOST_NOMINEES] or index in early]


def _followed(region: Window, warp: Floats, window: Window, whole: Window) -> Window | None:
    """Where another frame shows the region. None if it shows too little of it, as after a pan or a zoom."""
    centre = np.array([window[:2]]) + np.array(window[2:]) / 2
    moved = Window.at(np.rint(apply(warp, centre) - centre)[0] + region[:2], region.shape)
    inside = moved.moved_into(whole)
    overlap = np.prod(moved.clipped(inside).shape) / np.prod(region.shape)
    scales = np.linalg.svd(warp[:2, :2], compute_uv=False)
    is_same_size = max(scales.max(), 1 / max(scales.min(), 1e-6)) <= MOST_SCALING
    return inside if overlap >= LEAST_OVERLAP and is_same_size else None


class _Comparison:
    """Of one window of the first frame with the same subject in others."""

    def __init__(self, reader: Reader, first: int, window: Window, bins: Bins) -> None:
        self._reader = reader
        self._window = window
        self._bins = bins
        self._grey, self._known = _mended(reader, first, window)
        self._around = window.grown(max(MARGIN, max(window.shape) // 2)).clipped(Window.whole(reader.shape))
        pyramid = Pyramid(reader, first, self._around, None)
        self._template = Template(pyramid, window)
        self._search = Search(self._template)
        self._overview = None if self._around == window else Search(Template(pyramid, self._around))

    def rough_warp(self, index: int) -> Floats | None:
        """To a frame, at half resolution. Tracking would refuse a badly shaken frame as too uncertain."""
        template = self._template
        frame = Pyramid(self._reader, index, self._around, None)
        starts: list[Floats] = [np.eye(3)]
        if self._overview:
            starts.append(self._overview.by_phase(frame, starts[-1]))
        starts.append(self._search.by_phase(frame, starts[-1]))
        level = min(1, template.top_level)
        warps = (template.descend(frame, start, level + 2, level, MODELS["affine"]) for start in starts)
        found = [warp for warp in warps if warp is not None]
        return max(found, key=lambda warp: template.match(frame, warp).score, default=None)

    def is_much_sharper(self, index: int, warp: Floats) -> bool:
        grey, known = self._resampled(index, warp)
        soft, sharp = (self._bins.spectrum(each, known & self._known) for each in (self._grey, grey))
        blur, widening = softening(self._bins, soft, sharp)
        if self._template.sources:
            return blur >= LEAST_BLUR and widening >= LEAST_WIDENING_OF_SOURCES
        return blur >= PLAIN_BLUR or (blur >= LEAST_BLUR and widening >= LEAST_WIDENING)

    def _resampled(self, index: int, warp: Floats) -> tuple[HostArray, HostArray]:
        """A frame's grey on the window's pixels, and where it is known."""
        grey, known = _mended(self._reader, index, self._around)
        matrix = np.linalg.inv(translation(*self._around[:2])) @ warp @ translation(*self._window[:2])
        size = self._window.shape[::-1]
        flags = cv2.INTER_LANCZOS4 | cv2.WARP_INVERSE_MAP
        seen = cv2.warpPerspective(grey, matrix, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)
        shown = cv2.warpPerspective(
            known.astype(np.uint8), matrix, size, flags=cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
        )
        return seen, shown > 0
