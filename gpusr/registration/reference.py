"""Replaces a first frame that is blank, foreign or ruined, unless the user chose it."""

from collections.abc import Callable, Collection

import numpy as np

from ..camera.reader import Reader
from ..geometry.window import Window
from ..runtime.filters import blurred
from .outcome import Registration
from .sampling import SHARPNESS_SIDE

# Noise has half as much in one octave as in the next finer one, and no peak of so many times its spread.
BLANK_OCTAVE_RATIO = 0.58
NOISE_PEAK = 7.0
# A reference whose median score is below the first may be replaced, by one that scores so many times better.
POOR = 0.5
BETTER = 1.6
MOST_CANDIDATES = 3
WITNESSES = 3


def is_flat(reader: Reader, index: int, region: Window) -> bool:
    """Whether it holds one value, or none."""
    grey, known = reader.grey(index, region)
    return not known.any() or not np.ptp(grey[known])


def is_blank(reader: Reader, index: int, region: Window) -> bool:
    """Whether it is flat, or shows only noise."""
    grey, known = reader.grey(index, region.middle(SHARPNESS_SIDE))
    if not known.all():
        grey[~known] = np.median(grey[known]) if known.any() else 0
    fine, medium, coarse = (blurred(grey, sigma) for sigma in (1, 2, 4))
    finer = np.std(fine - medium)
    coarser = np.std(medium - coarse)
    noisy = coarser < BLANK_OCTAVE_RATIO * finer and np.abs(fine - medium).max() < NOISE_PEAK * finer
    return bool(noisy) or (not np.ptp(grey) and is_flat(reader, index, region))


def shown_frames(reader: Reader, region: Window, count: int) -> list[int]:
    """The first that are not blank."""
    shown: list[int] = []
    for index in range(len(reader.burst)):
        if len(shown) < count and not is_blank(reader, index, region):
            shown.append(index)
    return shown


def better_reference(
    first: Registration, reader: Reader, region: Window, track: Callable[[int, Collection[int]], Registration]
) -> int | None:
    """A frame that others match where they do not match the first, or match far better."""
    scores = _scores(first)
    if len(scores) < 2 or (first.used.sum() > 1 and np.median(scores[first.used][1:]) >= POOR):
        return None
    shown = [index for index in shown_frames(reader, region, MOST_CANDIDATES + WITNESSES + 1) if index]
    for place, candidate in enumerate(shown[:MOST_CANDIDATES]):
        if not (witnesses := shown[place + 1 :][:WITNESSES]):
            break
        theirs = _scores(track(candidate, [candidate, *witnesses]))[witnesses]
        if np.median(theirs) > BETTER * scores[[candidate, *witnesses]].max():
            return candidate
        if first.used[candidate]:
            break
    return shown[0] if shown and first.used.sum() == 1 and is_blank(reader, 0, region) else None


def refuse_blank(reader: Reader, registration: Registration, region: Window) -> None:
    index = registration.reference
    if registration.used.sum() > 1 or not is_blank(reader, index, region):
        return
    name = reader.burst.names[index]
    if shown := shown_frames(reader, region, 1):
        raise ValueError(
            f"{name} is blank, so the picture would be: "
            f"choose another reference, such as reference={shown[0]}"
        )
    if len(reader.burst) > 1 and is_flat(reader, index, region):
        raise ValueError(
            f"{name} is blank, and no frame pixel elsewhere shows anything: "
            "check the files, the masks and the region"
        )


def _scores(registration: Registration) -> np.typing.NDArray[np.float64]:
    return np.array([(verdict.score or 0) * verdict.used for verdict in registration.verdicts], np.float64)
