"""Brackets: frames whose exposures differ so much that each must be measured against the next."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...camera.burst import as_burst
from ...camera.colour import binomial_blur
from ...camera.reader import Reader
from ...camera.readout import ToneCurve
from ...geometry.window import Window
from ...io.metadata.exif import exposure_of
from ...model.model import NEARLY_CLIPPED, SAME_EXPOSURE, Model
from ...registration.outcome import NOT_KEPT, Registration, Verdict
from ...runtime.arrays import HostArray
from ...runtime.filters import box, smooth
from ...runtime.spill import evict, thumbnail
from ...runtime.threads import parallel_map
from .photometry import APERTURE, OVERVIEW_SIDE, compared, measure_gain
from .tone_curve import measure_tone_curve

# A bracket's longest exposure has at least so many times the light of its shortest, which is about a stop.
LEAST_RANGE = 1.8
# As a share of the picture: what the longest exposure clips and the shortest does not. With less, one
# exposure holds the scene, and the frames are an ordinary burst.
LEAST_RESCUED = 0.005
# As a share of white, in linear light. Below it, a sample is lost in noise.
DARKEST = 0.005
# The first frame stays the reference if it shows this share of what the best exposed one does.
GOOD_ENOUGH = 0.5
QUANTILES = np.linspace(0, 1, 257)


class Bracket(NamedTuple):
    stops: HostArray  # (k,): each frame's exposure, roughly
    shown: HostArray  # (k,): the share of each that is neither clipped nor lost in noise
    white: float  # the stored value at which the frames clip

    def reference(self, frames: list[int]) -> int:
        is_good = self.shown[frames[0]] >= GOOD_ENOUGH * self.shown[frames].max()
        return frames[0] if is_good else frames[int(np.argmax(self.shown[frames]))]

    def chain(self, frames: list[int], reference: int) -> list[tuple[int, int]]:
        """Each frame, after its partner: the next in exposure toward the reference."""
        distances = self.stops - self.stops[reference]
        pairs = []
        done = [reference]
        for index in sorted(set(frames) - {reference}, key=lambda each: abs(distances[each])):
            # Frames of about one exposure all take the same partner, or errors would add up.
            gaps = np.abs(distances[done] - distances[index])
            pairs.append((done[int(np.argmax(gaps < gaps.min() + np.log2(SAME_EXPOSURE)))], index))
            done.append(index)
        return pairs


def find_bracket(reader: Reader) -> Bracket | None:
    """From the frames' histograms, or their EXIF.

    A frame of another scene may mislead it, until it is aligned.
    """
    burst = reader.burst
    count = len(reader.burst)
    camera = burst.metadata[0].camera
    if count < 2 or not np.isfinite(
        white := camera.white if camera else reader.clipping_level([*range(count)], every=True)
    ):
        return None
    black = float(np.mean(camera.black)) if camera else 0.0
    power = ToneCurve.power if reader.is_processed else 1
    if white <= black:
        return None
    tables = np.array(
        [np.nanquantile(thumbnail(frame, 128).astype(np.float32), QUANTILES) for frame in burst.frames]
    )
    evict(burst.frames)
    tables = ((np.nan_to_num(tables) - black) / (white - black)).clip(0) ** power
    clipped = tables >= NEARLY_CLIPPED**power
    if np.ptp(clipped.mean(axis=1)) < LEAST_RESCUED:
        return None
    usable = ~clipped & (tables > DARKEST)
    order = np.argsort(tables.mean(axis=1))
    stops = np.zeros(count)
    for darker, brighter in pairwise(order):
        both = usable[darker] & usable[brighter]
        stops[brighter] = stops[darker] + (
            np.median(np.log2(tables[brighter, both] / tables[darker, both])) if both.any() else 0
        )
    stated = [exposure_of(each.exif) or np.nan for each in burst.metadata]
    # A camera that only follows the light also changes its exposure, but then its frames are equally bright.
    if np.ptp(np.log2(stated)) > np.log2(LEAST_RANGE) and np.ptp(stops) > np.ptp(np.log2(stated)) / 2:
        stops = np.log2(stated)
    return Bracket(stops, usable.mean(axis=1), white) if np.ptp(stops) > np.log2(LEAST_RANGE) else None


def register_bracket(
    reader: Reader,
    bracket: Bracket,
    frames: list[int],
    reference: int,
    track: Callable[[Reader], Registration],
    report: Callable[[float], None],
) -> Registration:
    """`track` aligns the second of two frames to the first."""
    names = reader.burst.names
    chain = bracket.chain(frames, reference)
    transforms = np.full((len(names), 3, 3), np.nan)
    verdicts = [Verdict(name, False, NOT_KEPT, "none") for name in names]
    transforms[reference] = np.eye(3)
    verdicts[reference] = Verdict(names[reference], motion="reference", score=1.0)
    for number, (partner, index) in enumerate(chain, 1):
        partner = partner if verdicts[partner].used else reference
        pair = track(Reader(as_burst(_in_one_tone(reader, bracket, partner, index))))
        transform = transforms[partner] @ pair.transforms[1]
        transforms[index] = transform / transform[2, 2]
        verdicts[index] = replace(pair.verdicts[1], name=names[index])
        report(number / len(chain))
    return Registration(transforms, tuple(verdicts), reference)


def _in_one_tone(reader: Reader, bracket: Bracket, *frames: int) -> HostArray:
    """(2, h, w): grey, at one exposure, and both without what either has clipped or lost in noise."""
    greys = np.empty((2, *reader.shape), np.float32)
    for grey, index in zip(greys, frames, strict=True):
        for row in range(0, len(grey), 256):
            strip = Window(0, row, grey.shape[1], 256).clipped(Window.whole(grey.shape))
            values, weights = reader.read(index, strip, highlights=True)
            grey[strip.slices] = np.where(weights > 0, values.mean(axis=0), np.nan)
        grey[:] = binomial_blur(grey) if reader.cfa else grey
    greys -= reader.black
    top = (bracket.white - reader.low) / reader.span - reader.black
    if reader.burst.metadata[0].camera or reader.levels.display_white:
        top = 1 / reader.span
    power = ToneCurve.power if reader.is_processed and not reader.levels.display_white else 1
    tables = np.array([np.nanquantile(thumbnail(grey, 512), QUANTILES) for grey in greys]) / top
    usable = ((tables > DARKEST ** (1 / power)) & (tables < NEARLY_CLIPPED**2)).all(axis=0)
    gain = float(np.median(tables[1, usable] / tables[0, usable])) if usable.any() else 1.0
    greys[1] /= gain
    # One channel clips before the others do, so the grey is cut off well below white.
    np.clip(greys, 0, top * NEARLY_CLIPPED**2 * min(1 / gain, 1), out=greys)
    greys += top * DARKEST ** (1 / power) * max(1 / gain, 1)
    # In logarithms, the shadows' detail has as much say as the highlights'.
    return np.asarray(np.log(greys, out=greys))


def match_bracket(reader: Reader, model: Model, bracket: Bracket) -> Model:
    """With the camera's response, if it has one, and each frame's gain and offset."""
    whole = Window.whole(reader.shape)
    chain = [
        (model.used.index(a), model.used.index(b))
        for a, b in bracket.chain(model.used, model.used[model.reference])
    ]
    factor = min(max(1, round(np.sqrt(np.prod(whole.shape)) / OVERVIEW_SIDE)), *whole.shape)

    response = None
    if reader.is_processed and not reader.levels.display_white:
        response = ToneCurve(bracket.white, measure_tone_curve(reader, model, chain, bracket.white))
    model = model.with_sensor(clipping=bracket.white, tone_curve=response, is_bracket=True)
    reader = model.corrected(reader)
    measuring = model.with_sensor(clipping=NEARLY_CLIPPED * bracket.white)
    gains = np.ones((len(model.frames), reader.channels))
    offsets = np.zeros((len(model.frames), reader.channels))

    def line(pair: tuple[int, int]) -> HostArray:
        """(2, c): the second's gains and offsets over the first's."""
        reduced = reader.reduced(model.used[pair[0]], whole, factor, measuring.sensor.clipping)
        first, second, known = compared(reader, measuring, reduced, pair, [whole, whole], factor)
        if known.sum() < APERTURE:
            stops = np.diff(bracket.stops[np.take(model.used, pair)])[0] / (response.power if response else 1)
            return np.outer([2**stops, (1 - 2**stops) * reader.black], np.ones(reader.channels))
        if response or reader.burst.metadata[0].camera:
            gain = _ratio(first - reader.black, second - reader.black, known)
            return np.outer([gain, (1 - gain) * reader.black], np.ones(reader.channels))
        gains, _, ours, theirs = np.transpose(
            [measure_gain(*each, known) for each in zip(first, second, strict=True)]
        )
        return np.array([gains, theirs - gains * ours])

    for (partner, number), (gain, offset) in zip(chain, parallel_map(line, chain), strict=True):
        gains[number] = gain * gains[partner]
        offsets[number] = gain * offsets[partner] + offset
    return model.with_frames(gain=gains, offset=offsets)


def _ratio(ours: HostArray, theirs: HostArray, known: HostArray) -> float:
    """Of light (c, h, w) whose black is known: the median over small apertures, by their brightness.

    All channels share it. One for each would take up how a camera bends colours, and tint the sky.
    """
    first, second = (smooth(each.mean(axis=0) * known, box(5))[known].clip(1e-9) for each in (ours, theirs))
    return float(np.quantile(second / first, 0.5, weights=np.sqrt(first * second), method="inverted_cdf"))
