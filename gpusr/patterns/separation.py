"""Tells what stays with the sensor from the scene, and finds the motion without it."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np

from ..camera.sensor import Sensor
from ..geometry.homography import apply, resizing, spread_points, translation
from ..geometry.motion import Motion
from ..geometry.window import Window
from ..registration.outcome import Registration
from ..runtime.arrays import HostArray
from ..runtime.filters import blurred, gaussian, smooth
from ..runtime.spill import allocate, evict
from .dust import shadows
from .frames import Frames, blocks, even, mean, median, spread_over
from .offsets import CELL, Residual
from .stills import Still

PROBES, LEAST_FRAMES, MOST_FRAMES = 5, 5, 16
PROBE_SIDE = 160
# As shares of the picture: fewer still pixels cannot pull the motion, and more are the scene itself.
PULLING, MOST_STANDING = 1e-3, 0.15
STRIPED = 0.7  # of the usual detail: lines that may have held the motion at zero
# In pixels: a motion that differs by less is the same.
OTHER_MOTION = 0.2
# It must explain this share of the picture better. Less is a subject that moves before a still scene.
LEAST_BETTER = 0.45
CROWDED = 0.09  # so many still pixels around one make it part of their thing
# The pattern and the motion correct each other, until that moves by less than SETTLED pixels.
MOST_ROUNDS, SETTLED = 5, 0.05


class Stills(NamedTuple):
    share: float  # of the picture, that stands out and stands still
    noiseless: bool  # as overlays are, and real things are not
    striped: bool  # whether most of the fine detail is rows or columns that stand still


@dataclass(frozen=True)
class Separation:
    sensor: Sensor
    region: Window
    budget: int
    # The motion of some frames of a registration.
    motion_of: Callable[[Registration, list[int]], Motion]
    # Registers these frames, or all, to the same reference. It is None for a motion that was supplied.
    track: Callable[[Sensor, Collection[int] | None], Registration] | None

    def separated(self, registration: Registration) -> tuple[Registration, HostArray | None]:
        """The motion, and the pattern as `Sensor.without` takes it."""
        if registration.used.sum() < LEAST_FRAMES:
            return registration, None
        probes = self._some(registration, PROBES)
        stills, held = self._stills(probes), registration
        if self.track and (stills.striped or PULLING < stills.share < MOST_STANDING):
            registration = self._released(registration, probes, stills)
        released, pattern = registration is not held, None
        if 0 < stills.share < MOST_STANDING:
            pattern = self._overlay(self._frames(registration, MOST_FRAMES), probes)
        pattern = self._with_dust(self._frames(registration, MOST_FRAMES), pattern)
        fixed = pattern
        for number in range(MOST_ROUNDS):
            if (found := self._with_offsets(self._frames(registration, MOST_FRAMES), fixed, pattern)) is None:
                break
            pattern, before = found, registration
            if self.track and not released:
                registration = self.track(self.sensor.without(pattern), None)
            if number and self._distance(before, registration) < SETTLED:
                break
        return registration, pattern

    def _distance(self, first: Registration, second: Registration) -> float:
        """Between two motions, in pixels."""
        both, points = first.used & second.used, spread_points(self.region.shape) + self.region[:2]
        return float(
            np.linalg.norm(
                apply(first.transforms[both], points) - apply(second.transforms[both], points), axis=-1
            ).mean()
        )

    @property
    def _area(self) -> Window:
        return even(self.region.grown(32)).clipped(Window.whole(self.sensor.shape))

    def _blocks(self) -> Iterator[tuple[Window, Window]]:
        return blocks(self._area, Window.whole(self.sensor.shape))

    def _planes(self, count: int) -> HostArray:
        return allocate((count, *self.sensor.shape), np.float32, self.budget / 16)

    def _some(self, registration: Registration, count: int) -> list[int]:
        """The reference comes first."""
        others = [
            index for index in np.flatnonzero(registration.used).tolist() if index != registration.reference
        ]
        return [registration.reference, *spread_over(others, count - 1)]

    def _frames(self, registration: Registration, count: int) -> Frames:
        indices = self._some(registration, count)
        return Frames(self.sensor, indices, self.motion_of(registration, indices))

    def _stills(self, probes: list[int]) -> Stills:
        stripes, standing, quiet = [], 0, 0
        for block, around in self._blocks():
            still, inner = Still.of(self.sensor, probes, around), block.relative_to(around).slices
            stands = still.standing[inner]
            stripes.append(still.stripes)
            standing += int(stands.sum())
            quiet += int(np.sum(stands & (still.change[inner] < 0.1 * still.usual_change)))
        return Stills(
            standing / np.prod(self._area.shape), quiet > standing / 4, bool(np.median(stripes) > STRIPED)
        )

    def _thawed(self, probes: list[int], stills: Stills) -> Sensor:
        """Without what stands still."""
        frozen = self._planes(1)
        for block, around in self._blocks():
            still = Still.of(self.sensor, probes, around)
            standing = still.standing.astype(np.float32)
            masked = (standing > 0) | (blurred(standing, 2) > CROWDED)
            values = np.where(masked & (stills.share < MOST_STANDING), np.nan, still.lines * stills.striped)
            frozen[0][block.slices] = values[block.relative_to(around).slices]
            evict(frozen)
        return self.sensor.without(frozen)

    def _released(self, held: Registration, probes: list[int], stills: Stills) -> Registration:
        """The motion without what stands still, if that explains better how the frames differ."""
        assert self.track
        trial = self.track(thawed := self._thawed(probes, stills), probes)
        probes = [index for index in probes if trial.used[index]]
        if len(probes) < 4 or self._distance(held, trial) < OTHER_MOTION:
            return held
        errors = np.array(
            [self._errors(Frames(thawed, probes, self.motion_of(each, probes))) for each in (held, trial)]
        )
        known, cells = ~np.isnan(errors).any(axis=0), [max(1, side // CELL) for side in errors.shape[:1:-1]]
        before, after = (
            cv2.resize(
                np.abs(smooth(np.where(known, each, 0), gaussian(1.5))).mean(axis=0),
                cells,
                interpolation=cv2.INTER_AREA,
            )
            for each in errors
        )
        better, worse = (np.sum(first < 0.9 * second) for first, second in ((after, before), (before, after)))
        widely = better > LEAST_BETTER * np.count_nonzero(before) and better > 3 * worse
        return (
            self.track(thawed, None)
            if after.sum() < 0.95 * before.sum() and (stills.noiseless or widely)
            else held
        )

    def _errors(self, frames: Frames) -> HostArray:
        """(k, h, w): in predicting the differences between frames, from which any pattern drops out."""
        window, count, errors = even(self.region.middle(4 * PROBE_SIDE)), len(frames.indices), []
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
        pattern = None
        for block, around in self._blocks():
            overlay = Still.of(self.sensor, probes, around).overlay(frames)[block.relative_to(around).slices]
            if overlay.any():
                pattern = self._planes(1) if pattern is None else pattern
                pattern[0][block.slices][overlay] = np.nan
                evict(pattern)
        return pattern

    def _with_dust(self, frames: Frames, pattern: HostArray | None) -> HostArray | None:
        area = self._area
        if (shadow := shadows(replace(frames, sensor=self.sensor.without(pattern)), area)) is None:
            return pattern
        pattern, factor = self._planes(1) if pattern is None else pattern, area.width // shadow.shape[1]
        for block, _ in self._blocks():
            matrix = resizing(1 / factor) @ translation(*block.relative_to(area)[:2])
            pattern[0][block.slices] += cv2.warpAffine(
                shadow, matrix[:2], block.shape[::-1], flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
            )
            evict(pattern)
        return pattern

    def _with_offsets(
        self, frames: Frames, fixed: HostArray | None, known: HostArray | None
    ) -> HostArray | None:
        """A better pattern than the one that is known, or None if the sensor has no offsets."""
        frames, cleaned = (replace(frames, sensor=self.sensor.without(each)) for each in (fixed, known))
        sizes = Residual.of(frames, cleaned, even(self.region.middle(PROBE_SIDE))).sizes()
        if not any(sizes):
            return None
        pattern = self._planes(1 if self.sensor.cfa else self.sensor.channels)
        for block, around in self._blocks():
            offsets = Residual.of(frames, cleaned, around).offsets(sizes)[
                :, *block.relative_to(around).slices
            ]
            pattern[:, *block.slices] = offsets if fixed is None else offsets + fixed[:, *block.slices]
            evict(pattern)
        return pattern
