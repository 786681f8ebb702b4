"""Tells what stays with the sensor from the scene, and finds the motion without it."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import cv2
import numpy as np

from ..camera.pattern import Pattern
from ..camera.reader import Reader
from ..geometry.extent import edge_of
from ..geometry.homography import apply, resizing, spread_points, translation
from ..geometry.motion import Motion
from ..geometry.window import Window
from ..registration.outcome import Registration
from ..runtime.arrays import HostArray
from ..runtime.filters import blurred, gaussian, smooth
from ..runtime.spill import allocate, evict
from ..runtime.threads import map_ahead
from ..solvers.likelihood.residuals import NEIGHBOURHOOD
from .dust import shadows
from .frames import CELL, MOST_FRAMES, Frames, blocks, even, mean, median, spread_over
from .offsets import Residual
from .stills import Still

# So many frames are needed to tell the sensor from the scene, and so many are used to look for stills.
PROBES = 5
# In pixels: the side of the square in which offsets are looked for, before the whole sensor is measured.
PROBE_SIDE = 160
# As a share of the picture. If more stands still, that is the scene itself.
MOST_STANDING = 0.15
# In pixels. Two motions that differ by less are the same.
SAME_MOTION = 0.05
# One motion fits a place clearly better than another if its error is smaller by this factor.
CLEARLY = 1.1
# The most that the work on one block takes: all frames' residuals in colour, and copies of them.
BLOCK_BYTES = 2**27
# In pixels, RMS. Frames that stray less from one line cannot tell the pattern across it from the scene.
LEAST_DITHER = 0.5
Outcome = TypeVar("Outcome")


def drifts_along_a_line(transforms: HostArray, region: Window) -> bool:
    """Whether the frames' centres lie on one line, as they do when a mount drifts and nothing dithers."""
    centres = apply(transforms, edge_of(region).mean(axis=0)[None])[:, 0]
    return bool(np.linalg.eigvalsh(np.cov(centres.T))[0] < LEAST_DITHER**2)


class Stills(NamedTuple):
    share: float  # of the picture, that stands out and stands still
    noiseless: bool  # as overlays are, and real things are not
    striped: bool  # whether most of the fine detail is rows or columns that stand still


@dataclass(frozen=True)
class Separation:
    reader: Reader
    region: Window
    budget: int
    comparable: list[int]  # the frames that may be used, which show one place at one exposure
    # The motion of some frames of a registration.
    motion_of: Callable[[Registration, list[int]], Motion]
    # Registers these frames, or all, to the same reference. It is None if the motion must stay as it is.
    track: Callable[[Reader, Collection[int] | None], Registration] | None

    def separated(self, registration: Registration) -> tuple[Registration, Pattern]:
        """The pattern and the motion correct each other until the motion has settled."""
        if registration.used[self.comparable].sum() < PROBES:
            return registration, Pattern()
        probes = self._some(registration, PROBES)
        stills = self._stills(probes)
        first = registration
        if self.track and (stills.striped or MOST_STANDING / 100 < stills.share < MOST_STANDING):
            registration = self._registered_again(registration, probes, stills)
        is_new = registration is not first
        pattern = Pattern()
        if 0 < stills.share < MOST_STANDING:
            pattern = Pattern(self._overlay(self._frames(registration, MOST_FRAMES), probes))
        pattern = self._with_dust(self._frames(registration, MOST_FRAMES), pattern)
        fixed = pattern
        for number in range(5):
            if (found := self._with_offsets(self._frames(registration, MOST_FRAMES), fixed, pattern)) is None:
                break
            pattern = found
            before = registration
            if self.track and not is_new:
                registration = self.track(self.reader.without(pattern), None)
            if number and self._distance(before, registration) < SAME_MOTION:
                break
        return registration, pattern

    def _distance(self, first: Registration, second: Registration) -> float:
        """Between two motions, in pixels."""
        both = first.used & second.used
        points = spread_points(self.region.shape) + self.region[:2]
        return float(
            np.linalg.norm(
                apply(first.transforms[both], points) - apply(second.transforms[both], points), axis=-1
            ).mean()
        )

    @property
    def _area(self) -> Window:
        return even(self.region.grown(32)).clipped(Window.whole(self.reader.shape))

    def _blocks(self) -> Iterator[tuple[Window, Window]]:
        return blocks(self._area, Window.whole(self.reader.shape))

    def _map_blocks(self, work: Callable[[Window, Window], Outcome]) -> list[Outcome]:
        """Side by side, as far as the budget goes."""
        return list(map_ahead(lambda windows: work(*windows), self._blocks(), self.budget / 2 / BLOCK_BYTES))

    def _planes(self, count: int) -> HostArray:
        return allocate((count, *self.reader.shape), np.float32, self.budget / 16)

    def _some(self, registration: Registration, count: int) -> list[int]:
        """So many of the comparable frames that were placed. The first of them stays first."""
        first, *others = (index for index in self.comparable if registration.used[index])
        return [first, *spread_over(others, count - 1)]

    def _frames(self, registration: Registration, count: int) -> Frames:
        indices = self._some(registration, count)
        return Frames(self.reader, indices, self.motion_of(registration, indices))

    def _stills(self, probes: list[int]) -> Stills:
        def measure(block: Window, around: Window) -> tuple[float, int, int]:
            still = Still.of(self.reader, probes, around)
            inner = block.relative_to(around).slices
            stands = still.standing[inner]
            return (
                still.stripes,
                int(stands.sum()),
                int(np.sum(stands & (still.change[inner] < still.usual_change / 10))),
            )

        stripes, standing, quiet = np.transpose(self._map_blocks(measure))
        return Stills(
            standing.sum() / np.prod(self._area.shape),
            quiet.sum() > standing.sum() / 4,
            bool(np.median(stripes) > 2 / 3),
        )

    def _stills_masked(self, probes: list[int], stills: Stills) -> Reader:
        """The sensor with the pixels that stand still masked, and the stripes that stand still subtracted."""
        offset = self._planes(1)

        def mask(block: Window, around: Window) -> None:
            still = Still.of(self.reader, probes, around)
            standing = still.standing.astype(np.float32)
            masked = (standing > 0) | (10 * blurred(standing, 2) > 1)
            values = np.where(masked & (stills.share < MOST_STANDING), np.nan, still.lines * stills.striped)
            offset[0][block.slices] = values[block.relative_to(around).slices]
            evict(offset)

        self._map_blocks(mask)
        return self.reader.without(Pattern(offset))

    def _registered_again(self, first: Registration, probes: list[int], stills: Stills) -> Registration:
        """The motion without what stands still, if that explains better how the frames differ."""
        assert self.track
        trial = self.track(masked := self._stills_masked(probes, stills), probes)
        probes = [index for index in probes if trial.used[index]]
        if len(probes) < 4 or self._distance(first, trial) < 4 * SAME_MOTION:
            return first
        errors = np.array(
            [self._errors(Frames(masked, probes, self.motion_of(each, probes))) for each in (first, trial)]
        )
        known = ~np.isnan(errors).any(axis=0)
        cells = [max(1, side // CELL) for side in errors.shape[:1:-1]]
        before, after = (
            cv2.resize(
                np.abs(smooth(np.where(known, each, 0), gaussian(NEIGHBOURHOOD))).mean(axis=0),
                cells,
                interpolation=cv2.INTER_AREA,
            )
            for each in errors
        )
        better = np.sum(CLEARLY * after < before)
        worse = np.sum(CLEARLY * before < after)
        # Where only a small part gains, that is a subject which moves before a still scene.
        widely = 2 * better > np.count_nonzero(before) > 0 and better > 3 * worse
        return (
            self.track(masked, None) if after.sum() < before.sum() and (stills.noiseless or widely) else first
        )

    def _errors(self, frames: Frames) -> HostArray:
        """(k, h, w): in predicting the differences between frames, from which any pattern drops out."""
        window = even(self.region.middle(4 * PROBE_SIDE))
        count = len(frames.indices)
        errors = []
        for first in range(count):
            second, *rest = ((first + step) % count for step in range(1, count))
            predicted = [
                frames.seen_from(each, first, window)[0] - frames.seen_from(each, second, window)[0]
                for each in rest
            ]
            error = (frames.own(first, window) - frames.own(second, window) - mean(np.array(predicted))).mean(
                axis=0
            )
            errors.append(error - median(error[::2, ::2].reshape(-1, 1)))
        return np.array(errors)

    def _overlay(self, frames: Frames, probes: list[int]) -> HostArray | None:
        def find(block: Window, around: Window) -> tuple[Window, HostArray | None]:
            overlay = Still.of(self.reader, probes, around).overlay(frames)[block.relative_to(around).slices]
            return block, overlay if overlay.any() else None

        pattern = None
        for block, overlay in self._map_blocks(find):
            if overlay is not None:
                pattern = self._planes(1) if pattern is None else pattern
                pattern[0][block.slices][overlay] = np.nan
                evict(pattern)
        return pattern

    def _with_dust(self, frames: Frames, pattern: Pattern) -> Pattern:
        area = self._area
        if (shadow := shadows(replace(frames, reader=self.reader.without(pattern)), area)) is None:
            return pattern
        flat = self._planes(1)
        factor = area.width // shadow.shape[1]
        for block, _ in self._blocks():
            matrix = resizing(1 / factor) @ translation(*block.relative_to(area)[:2])
            flat[0][block.slices] = cv2.warpAffine(
                shadow, matrix[:2], block.shape[::-1], flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
            )
            evict(flat)
        return pattern._replace(flat=flat)

    def _with_offsets(self, frames: Frames, fixed: Pattern, known: Pattern) -> Pattern | None:
        """A better pattern than the one that is known, or None if the sensor has no offsets."""
        frames, cleaned = (replace(frames, reader=self.reader.without(each)) for each in (fixed, known))
        sizes = Residual.of(frames, cleaned, even(self.region.middle(PROBE_SIDE))).sizes()
        if not any(sizes):
            return None
        pattern = self._planes(1 if self.reader.cfa else self.reader.channels)

        def measure(block: Window, around: Window) -> None:
            offsets = Residual.of(frames, cleaned, around).offsets(sizes)[
                :, *block.relative_to(around).slices
            ]
            pattern[:, *block.slices] = offsets + (
                0 if fixed.offset is None else fixed.offset[:, *block.slices]
            )
            evict(pattern)

        self._map_blocks(measure)
        return fixed._replace(offset=pattern)
