"""Fits frames as a bracket, and tells whether they are one."""

import numpy as np

from ...camera.reader import Reader
from ...camera.readout import ToneCurve
from ...model.model import NEARLY_CLIPPED, Model
from ...registration.graph import OverlapGraph
from ...runtime.arrays import HostArray
from .exposures import LEAST_CLIPPED, WIDE_STOPS, RoughExposures, light_of, spans_a_bracket
from .matching import match_on_graph
from .tone_curve import measure_tone_curve, paired_samples

# As a share of the clipping level. A shorter exposure confirms a highlight if it shows so much light there.
CONFIRMING = 0.5


def fit_bracket(reader: Reader, model: Model, graph: OverlapGraph, exposures: RoughExposures) -> Model:
    """Returns the model with the camera's tone curve, if it has one, and each frame's gain under that."""
    curve = None
    if reader.has_unknown_curve:
        white = reader.white if np.isfinite(reader.white) else reader.full_scale or reader.low + reader.span
        pairs = [pair for group in graph.groups for pair in exposures.partners(group.members, group.key)]
        curve = ToneCurve(white, measure_tone_curve(reader, model, pairs or graph.pairs, white))
    gain_only = bool(curve or reader.burst.metadata[0].camera)
    model = model.with_sensor(tone_curve=curve)
    return match_on_graph(reader, model, graph, exposures, with_shading=False, gain_only=gain_only)


def is_bracket(reader: Reader, model: Model, graph: OverlapGraph, exposures: RoughExposures) -> bool:
    """Whether, by what `fit_bracket` found, most frames lie in groups that are brackets.

    A camera that follows the light along a pan changes its exposure too, but slowly.
    """
    stops = np.log2(model.exposures)
    count = 0
    for key, members, _ in graph.groups:
        if not spans_a_bracket(stops[members]):
            continue
        shares = [_highlights(reader, model, pair) for pair in exposures.partners(members, key)]
        clipped = max(confirmed for confirmed, _ in shares)
        # What both frames of a pair clip, such as a white car at one exposure, is not rescued.
        rescued = max(confirmed - still_clipped for confirmed, still_clipped in shares)
        is_wide = np.ptp(stops[members]) > WIDE_STOPS
        count += len(members) * (rescued >= LEAST_CLIPPED or (is_wide and clipped > 0))
    return 2 * count >= sum(len(group.members) for group in graph.groups)


def _highlights(reader: Reader, model: Model, pair: tuple[int, int]) -> tuple[float, float]:
    shorter, longer = sorted(pair, key=model.exposures.__getitem__)
    samples = paired_samples(reader, model, (shorter, longer))
    clipped = samples >= NEARLY_CLIPPED * reader.white
    ratio = model.exposures[longer] / model.exposures[shorter]
    return confirmed_highlights(ratio * light_of(reader, samples[0]), clipped[0], clipped[1])


def confirmed_highlights(light: HostArray, shorter: HostArray, longer: HostArray) -> tuple[float, float]:
    """The shares of the picture that the longer and the shorter of two exposures clip, where both agree.

    `light` is the shorter one's, brought to the longer one's exposure, and the others say what each clips. A
    white car that has moved on clips in one frame only, and so does not count.
    """
    if not light.size:
        return 0.0, 0.0
    confirmed = longer & (light > CONFIRMING)
    return float(confirmed.mean()), float((confirmed & shorter).mean())
