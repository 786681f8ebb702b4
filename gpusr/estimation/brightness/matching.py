"""Brings every frame to the brightness of the first key frame, along the edges of the overlap graph."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...camera.reader import Reader
from ...camera.readout import ToneCurve
from ...geometry.homography import Floats
from ...geometry.window import Window
from ...model.model import NEARLY_CLIPPED, Model
from ...model.shading import Shading
from ...registration.graph import Group, OverlapGraph
from ...runtime.arrays import HostArray
from ...runtime.threads import parallel_map
from .exposures import RoughExposures, stated_stops
from .overviews import OVERVIEW_SIDE, compared, overview
from .photometry import APERTURE, fit_gain, fit_shading, median_ratio
from .seams import match_across_seams

# In a wide field, a group of fewer frames is left as the seams have matched it. To match two of its frames
# more closely would only move the step to their other seams.
LEAST_GROUP = 3


class Difference(NamedTuple):
    """A frame against its partner: frame = gain · partner + offset, and then the shading."""

    gain: Floats  # (c,)
    offset: Floats  # (c,)
    shading: Shading | None = None


def match_on_graph(
    reader: Reader,
    model: Model,
    graph: OverlapGraph,
    exposures: RoughExposures,
    *,
    with_shading: bool,
    gain_only: bool = False,
) -> Model:
    """Returns the model with each frame's gain, offset and shading.

    With `gain_only`, a frame differs from its partner only by one gain, as it does where black is known.
    The seams of a wide field are matched first, all at once. Each frame is then matched to its partner.
    """
    reader = model.corrected(reader)
    clipping = model.sensor.clipping
    if any(exposures.differ_in_range(group.key, each) for group in graph.groups for each in group.members):
        clipping *= NEARLY_CLIPPED
    measuring = model.with_sensor(clipping=clipping)
    if graph.is_wide:
        measuring = match_across_seams(reader, measuring, graph.pairs)
    for group in graph.groups:
        if len(group.members) >= (LEAST_GROUP if graph.is_wide else 2):
            matcher = _GroupMatcher(reader, measuring, group, exposures, with_shading, gain_only)
            measuring = matcher.matched(has_no_gains_yet=not graph.is_wide)
    return measuring.with_sensor(clipping=model.sensor.clipping)


class _GroupMatcher:
    """Measures what is left to match, on frames that have their corrections so far."""

    def __init__(
        self,
        reader: Reader,
        model: Model,
        group: Group,
        exposures: RoughExposures,
        with_shading: bool,
        gain_only: bool,
    ) -> None:
        self._reader = reader
        self._model = model
        self._key = group.key
        self._pairs = exposures.partners(group.members, group.key)
        self._exposures = exposures
        self._with_shading = with_shading
        self._knows_black = gain_only
        self._stated = stated_stops(reader, model.used)
        # Only what the output shows is compared; but a small region may hold too little of a bracket's range.
        motion = model.motion
        is_plain = model.reference in group.members and not any(
            exposures.differ_in_range(*each) for each in self._pairs
        )
        origins, shape = motion.frame_windows(Window.whole(motion.output_shape), 2)
        area = np.prod(motion.region.shape if is_plain else reader.shape)
        self._windows = [
            Window.at(each, shape) if is_plain else Window.whole(reader.shape) for each in origins
        ]
        self._factor = min(max(1, round(np.sqrt(area) / OVERVIEW_SIDE)), *self._windows[0].shape)
        self._key_overview = self._overview(group.key)

    def matched(self, *, has_no_gains_yet: bool) -> Model:
        differences = parallel_map(lambda pair: self._difference(*pair, has_no_gains_yet), self._pairs)
        frames = list(self._model.frames)
        gain = np.ones(self._reader.channels)
        against_key = {self._key: Difference(gain, 0 * gain)}
        for (partner, number), own in zip(self._pairs, differences, strict=True):
            theirs = against_key[partner]
            total = Difference(own.gain * theirs.gain, own.gain * theirs.offset + own.offset)
            against_key[number] = total
            frame = frames[number]
            shadings = (own.shading.scaled(float(frame.gain.mean())),) if own.shading else ()
            frames[number] = replace(
                frame,
                gain=frame.gain * total.gain,
                offset=frame.gain * total.offset + frame.offset,
                shadings=frame.shadings + shadings,
            )
        return replace(self._model, frames=tuple(frames))

    def _overview(self, number: int) -> HostArray:
        return overview(self._reader, self._model, number, self._windows[number], self._factor)

    def _difference(self, partner: int, number: int, has_no_gains_yet: bool) -> Difference:
        black = self._reader.black
        ours = self._key_overview if partner == self._key else self._overview(partner)
        windows = self._windows[partner], self._windows[number]
        first, second, known = compared(
            self._model.motion, (ours, self._overview(number)), (partner, number), windows, self._factor
        )
        expected = self._expected_gain(partner, number) if has_no_gains_yet else 1.0
        if known.sum() < APERTURE or self._knows_black:
            gain = median_ratio(first - black, second - black, known) if known.sum() >= APERTURE else expected
            return Difference(np.full(len(first), gain), np.full(len(first), (1 - gain) * black))
        lines = [fit_gain(*planes, known, expected) for planes in zip(first, second, strict=True)]
        gains, offsets = np.transpose(lines)
        if not self._with_shading or partner != self._key:
            return Difference(gains, offsets)
        predicted = (gains * first.T + offsets).T.mean(axis=0, dtype=np.float32)
        profiles = fit_shading(predicted, second.mean(axis=0), known, black)
        x, y = (np.array(windows[1][:2]) + (self._factor - 1) / 2).tolist()
        return Difference(gains, offsets, profiles and Shading((x, y), self._factor, *profiles))

    def _expected_gain(self, partner: int, number: int) -> float:
        """What the files or the histograms say. It counts where the pictures cannot tell."""
        if self._exposures.differ_in_range(partner, number):
            stops = self._exposures.stops
        elif self._stated is not None:
            stops = self._stated
        else:
            return 1.0
        is_curved = self._reader.has_unknown_curve
        return float(2 ** ((stops[number] - stops[partner]) / (ToneCurve.power if is_curved else 1)))
