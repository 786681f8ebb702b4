"""Aligns two frames by the part that they share, which may be a narrow strip."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np
from scipy import fft

from ..camera.reader import Reader
from ..geometry.distortion import Distortion, Optics
from ..geometry.extent import edge_of, union_of
from ..geometry.homography import Floats, apply, fault_of, translation
from ..geometry.lens import Lens
from ..geometry.window import Window
from ..runtime.arrays import HostArray
from ..runtime.filters import blurred
from .coarse import Search
from .direct import SMALLEST_SIDE, Template
from .models import MODELS, Steps
from .pyramid import Pyramid

# In pixels: about the side of the overview in which every shift is tried.
OVERVIEW_SIDE = 256
# As a share of a frame. A smaller overlap is not sought.
LEAST_OVERLAP = 0.04
# In pixels: the error of a match that its own scatter does not show, which is mostly the bias of aliasing.
HIDDEN_ERROR = 0.01
# In pixels. Smoothing mirrors a frame at its edge, which would pull every link the same way.
RIM = 4
# In pixels of the overview: the side of a place. One star or one corner fills up to four.
PLACE_SIDE = 8
# A small overlap that nothing predicted is accepted only if so many places agree.
LEAST_PLACES = 6
# Among thousands of shifts some fit by chance, so any overlap that nothing predicted must correlate so well.
LEAST_SCORE = 0.6
# The overviews of so many frames are kept, at about a megabyte each.
KEPT_OVERVIEWS = 32


class Link(NamedTuple):
    """How two frames lie against each other."""

    first: int
    second: int
    steps: Steps  # about their overlap, in the first frame
    warp: Floats  # from the first frame to the second
    information: Floats  # the inverse covariance of as many of the steps' parameters as were fitted
    score: float


class Overlaps:
    def __init__(
        self, reader: Reader, motion: str, lens: Lens | None, distortions: dict[int, Distortion] | None = None
    ) -> None:
        self._reader = reader
        self._most = MODELS.get(motion, 8)
        self._lens = lens
        self._distortions = distortions
        self._level = max(0, int(np.ceil(np.log2(np.sqrt(np.prod(reader.shape)) / OVERVIEW_SIDE))))
        self._overview = lru_cache(KEPT_OVERVIEWS)(self._make_overview)

    def matched(self, first: int, second: int, guess: Floats) -> Link | None:
        """From a guess that is good to a few pixels."""
        if not (region := self._overlap(first, second, guess)):
            return None
        theirs = union_of(apply(guess, edge_of(region))[None]).grown(32 + min(region.shape) // 4)
        template = Template(self._pyramid(first, region.grown(32)), region)
        frame = self._pyramid(second, theirs)
        level = template.search_level
        # A strip shows shift and turn well, but the rest only once those are right.
        warp = template.descend(frame, guess, level + 2, level, min(self._most, MODELS["similarity"]))
        if warp is None or (warp := template.descend(frame, warp, level, level, self._most)) is None:
            return None
        likeness = template.match(frame, warp)
        if likeness.overlap < 1 / 4 or likeness.score < likeness.chance:
            return None
        finest = likeness.level if likeness.level > level else 0
        count = min(self._most, template.most)
        if (warp := template.descend(frame, warp, level - 1, finest + 1, count)) is None:
            return None
        fit = template.align(frame, warp, finest, count, 0.003, noisy=bool(finest or template.sources))
        if fit is None or fault_of(fit.warp, edge_of(region)):
            return None
        information = np.linalg.inv(fit.covariance + HIDDEN_ERROR**2 * np.eye(count))
        return Link(first, second, template.steps, fit.warp, information, likeness.score)

    def found(self, first: int, second: int, *, turned: bool) -> Link | None:
        """Without a guess. The search for `turned` frames takes far longer."""
        for guess in self._turns(first, second) if turned else self._shifts(first, second):
            link = self.matched(first, second, guess)
            if link and self._is_convincing(link):
                return link
        return None

    def _is_convincing(self, link: Link) -> bool:
        if np.prod(link.steps.region.shape) > np.prod(self._reader.shape) / 2:
            return link.score > LEAST_SCORE
        scale = np.diag([2.0**self._level, 2.0**self._level, 1])
        ours = self._overview(link.first)
        theirs = self._overview(link.second)
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        theirs = cv2.warpPerspective(
            theirs, np.linalg.inv(scale) @ link.warp @ scale, ours.shape[::-1], flags=flags
        )
        shrink = 1 / min(PLACE_SIDE, *ours.shape)
        places = cv2.resize(ours * theirs, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
        # This participation ratio counts the places that carry the correlation.
        return link.score > LEAST_SCORE and places.sum() ** 2 > LEAST_PLACES * np.sum(places**2)

    def _shifts(self, first: int, second: int) -> Iterator[Floats]:
        """The best by Padfield's masked normalised cross-correlation, which is fair to small overlaps."""
        ours = self._overview(first)
        theirs = self._overview(second)
        shape = [fft.next_fast_len(2 * side, real=True) for side in ours.shape]
        a, b, aa, bb, one = (
            fft.rfft2(each, shape) for each in (ours, theirs, ours**2, theirs**2, np.ones_like(ours))
        )
        product, our_power, their_power, area = (
            fft.irfft2(left.conj() * right, shape)
            for left, right in ((a, b), (aa, one), (one, bb), (one, one))
        )
        correlation = product / np.sqrt(np.maximum(our_power * their_power, 1e-4 * area**2 + 1e-6))
        # Fisher's transform, over its standard error, says how unlikely a correlation is by chance.
        evidence = np.arctanh(correlation.clip(0, 0.95)) * np.sqrt(area * (area > LEAST_OVERLAP * ours.size))
        peak = np.unravel_index(np.argmax(evidence), shape)
        if correlation[peak] > LEAST_SCORE / 3:
            half = np.array(shape) // 2
            yield translation(*((np.array(peak) + half) % shape - half)[::-1] * 2.0**self._level)

    def _turns(self, first: int, second: int) -> Iterator[Floats]:
        whole = Window.whole(self._reader.shape)
        template = Template(self._pyramid(first, whole), whole)
        frame = self._pyramid(second, whole)
        search = Search(template)
        yield from search.by_stars(frame) if template.sources else search.by_features(frame)
        yield from search.by_spectrum(frame)

    def _make_overview(self, index: int) -> HostArray:
        """The frame's detail, with its strong parts compressed so that no single one decides."""
        detail = self._pyramid(index, Window.whole(self._reader.shape)).detail(self._level)
        return np.asarray(detail / np.sqrt(blurred(detail**2, 3) + np.mean(detail**2) + 1e-20))

    def _overlap(self, first: int, second: int, warp: Floats) -> Window | None:
        ours, theirs = (Window.whole(self._reader.shape_of(index)) for index in (first, second))
        if fault_of(warp, edge_of(ours)) or fault_of(np.linalg.inv(warp), edge_of(theirs)):
            return None
        region = union_of(apply(np.linalg.inv(warp), edge_of(theirs))[None]).clipped(ours)
        region = region.grown(-RIM) if min(region.shape) > SMALLEST_SIDE + 2 * RIM else region
        seen = union_of(apply(warp, edge_of(region))[None]).clipped(theirs)
        return region if min(*region.shape, *seen.shape) >= SMALLEST_SIDE else None

    def _pyramid(self, index: int, window: Window) -> Pyramid:
        optics: Optics | None = self._distortions.get(index) if self._distortions else self._lens
        return Pyramid(self._reader, index, window.clipped(Window.whole(self._reader.shape)), optics)
