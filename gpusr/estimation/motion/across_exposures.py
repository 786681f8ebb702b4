"""Aligns frames whose exposures differ too much for a gain to make them alike."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ...camera.burst import as_burst
from ...camera.colour import binomial_blur
from ...camera.reader import Reader
from ...camera.readout import ToneCurve
from ...geometry.window import Window
from ...model.model import NEARLY_CLIPPED
from ...registration.outcome import Registration
from ...runtime.arrays import HostArray
from ...runtime.spill import thumbnail
from ..brightness.exposures import DARKEST, QUANTILES

# So many rows are read at once, which bounds the memory.
STRIP_ROWS = 256
# A clipped outline raises the correlation of any match a little, by up to so much.
SCORE_MARGIN = 0.05


def aligned_to_partners(
    reader: Reader,
    registration: Registration,
    pairs: Iterable[tuple[int, int]],
    track: Callable[[Reader], Registration],
) -> Registration:
    """With the second frame of each pair placed through the first. `track` aligns a burst of two frames.

    The reference stands in for a partner that has no place. A frame that has one already keeps it.
    """
    transforms = registration.transforms.copy()
    verdicts = list(registration.verdicts)
    whole = Window.whole(reader.shape)
    for partner, index in pairs:
        if verdicts[index].used:
            continue
        placed = partner if verdicts[partner].used else registration.reference
        greys = in_common_range(reader, placed, index)
        clipped = [
            reader.clipped(each, whole, NEARLY_CLIPPED * reader.white).any(axis=0) for each in (placed, index)
        ]
        # The outline of a clipped area moves with the exposure, so it is better masked. But if most of a
        # frame is clipped, the rest may be too little to match.
        masked, pair = (
            track(Reader(as_burst(each))) for each in (np.where(clipped, np.float32("nan"), greys), greys)
        )
        if masked.used[1] and (masked.verdicts[1].score or 0) > (pair.verdicts[1].score or 0) - SCORE_MARGIN:
            pair = masked
        transform = transforms[placed] @ pair.transforms[1]
        transforms[index] = transform / transform[2, 2]
        verdicts[index] = replace(pair.verdicts[1], name=verdicts[index].name)
    return Registration(transforms, tuple(verdicts), registration.reference)


def in_common_range(reader: Reader, *frames: int) -> HostArray:
    """(2, h, w): grey, at one exposure, and both without what either has clipped or lost in noise."""
    whole = Window.whole(reader.shape)
    greys = np.empty((2, *reader.shape), np.float32)
    for grey, index in zip(greys, frames, strict=True):
        for row in range(0, whole.height, STRIP_ROWS):
            strip = Window(0, row, whole.width, STRIP_ROWS).clipped(whole)
            values, weights = reader.read(index, strip, highlights=True)
            grey[strip.slices] = np.where(weights > 0, values.mean(axis=0), np.nan)
        grey[:] = binomial_blur(grey) if reader.cfa else grey
    greys -= reader.black
    is_scaled = reader.burst.metadata[0].camera or reader.levels.display_white  # to a white of 1
    white = (1 if is_scaled else reader.white) / reader.span
    power = ToneCurve.power if reader.has_unknown_curve else 1
    darkest = DARKEST ** (1 / power)
    # One channel clips before the others do, so the grey is cut off well below white.
    brightest = NEARLY_CLIPPED**2
    tables = np.array([np.nanquantile(thumbnail(grey, 512), QUANTILES) for grey in greys]) / white
    usable = ((tables > darkest) & (tables < brightest)).all(axis=0)
    gain = float(np.median(tables[1, usable] / tables[0, usable])) if usable.any() else 1.0
    greys[1] /= gain
    np.clip(greys, 0, white * brightest * min(1 / gain, 1), out=greys)
    greys += white * darkest * max(1 / gain, 1)
    # In logarithms, the shadows' detail weighs as much as the highlights'.
    return np.asarray(np.log(greys, out=greys))
