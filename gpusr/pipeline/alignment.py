"""Finds which frames count, which of them is the reference, and how they move."""

import warnings
from collections.abc import Callable, Collection, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..camera.burst import Burst, Frames, as_burst
from ..camera.pattern import Pattern
from ..camera.reader import Reader
from ..estimation.brightness.bracket import LEAST_RANGE, find_bracket, match_bracket, register_bracket
from ..geometry.grid import Grid
from ..geometry.homography import apply, outline
from ..geometry.lens import Lens, polygon_order
from ..geometry.motion import Motion
from ..geometry.window import Window
from ..model.model import Model
from ..operators.backend import check_choice
from ..patterns.separation import Separation
from ..registration.models import MODELS
from ..registration.network import Network
from ..registration.outcome import (
    Registration,
    Verdict,
    with_repeats_named,
    with_sharper_reference,
)
from ..registration.reference import better_reference, is_blank, is_flat, shown_frames
from ..registration.sampling import sharpest_frames
from ..registration.softness import Choice, sharper_frame
from ..registration.tracking import track
from ..runtime.memory import budget_in_bytes
from ..runtime.progress import Progress, Reporter
from ..runtime.threads import serial_blas
from .checks import check_reference, checked_region
from .extent import is_wide
from .left_out import left_out

MOTIONS = ("auto", *MODELS)
SMALLEST_REGION = 8


class _Default(int):
    """Tells a default from the same number given."""


FIRST = _Default(0)


def register(
    frames: Frames,
    reference: int | str = FIRST,
    motion: str = "auto",
    *,
    masks: ArrayLike | None = None,
    roi: Sequence[int] | None = None,
    cfa: str | None = None,
    lens: Lens | None = None,
    progress: Reporter | None = None,
) -> Registration:
    """Find each frame's motion, to a fraction of a pixel.

    Parameters
    ----------
    frames : (k, h, w) or (k, h, w, c) array, list of arrays, or Burst
    reference : int or str
        A frame's index, or "auto" for the sharpest. If it is left out, it is the first frame, unless that is
        blank, foreign or much softer than the best; a 0 that is given holds even for a bad one.
    motion : str
        "translation", "similarity", "affine", "homography", or "auto" for the simplest that the data support.
    roi : (x, y, width, height), optional
        In pixels of the reference that is named, or else of the first frame. Only this subject is followed.
    masks, cfa, lens, progress : optional
        As in `reconstruct`.

    Returns
    -------
    Registration

    Raises
    ------
    ValueError
        If an argument cannot be used, or the reference is blank.

    Warns
    -----
    UserWarning
        Of each frame that cannot be aligned.

    Examples
    --------
    >>> from scipy import ndimage
    >>> scene = ndimage.gaussian_filter(np.random.default_rng(0).random((70, 70)), 1.5)
    >>> gpusr.register([scene[:64, :64], scene[2:66, 5:69]]).transforms[1, :2, 2].round(1).tolist()
    [5.0, 2.0]
    """
    burst = as_burst(frames, cfa)
    check_choice("motion", motion, MOTIONS)
    check_reference(reference, burst)
    reader = Reader(burst, masks)
    region = checked_region(roi, reader.shape)
    budget = budget_in_bytes(None)
    named = None if reference is FIRST else reference
    with serial_blas(), Progress(progress).stage("registering") as report:
        registration, _, moved = find_motion(reader, named, motion, region, lens, budget, report)
    for message in left_out(registration, unnamed=named is None, region=None if roi is None else moved):
        warnings.warn(message, stacklevel=2)
    return registration


def find_motion(
    reader: Reader,
    reference: int | str | None,
    motion: str,
    region: Window,
    lens: Lens | None,
    budget: int,
    report: Callable[[float], None],
    *,
    in_part: bool = False,
    kept: Sequence[int] | None = None,
) -> tuple[Registration, Pattern, Window]:
    """The motion, any pattern that stays with the sensor, and the region in the reference's pixels."""
    if lens:
        polygon_order(lens, reader.shape)  # refuses a fold
    if min(region.shape) < SMALLEST_REGION and len(reader.burst) > 1:
        raise ValueError(
            f"{region.width}×{region.height} px is too small to register: "
            f"give at least {SMALLEST_REGION} px a side, or supply the transforms"
        )

    first = chosen_reference(reader, reference or 0, region)
    if reference is None:
        first, region = _sharp_enough(reader, first, region, budget)
    is_sharper = reference is None and first > 0
    if repeats := repeated_frames(reader.burst, first):
        kept = [index for index in kept or range(len(reader.burst)) if index not in repeats]

    def follow(seen: Reader, index: int, some: Collection[int] | None) -> Registration:
        return track(
            seen,
            index,
            motion,
            region,
            lens,
            budget,
            (lambda _: None) if some else report,
            in_part=in_part,
            kept=some or kept,
        )

    registration = follow(reader, first, None)
    is_in_doubt = reference is None and not is_sharper
    if is_in_doubt and (better := better_reference(registration, reader, region, partial(follow, reader))):
        better, region = _sharp_enough(reader, better, region, budget)
        registration = follow(reader, better, None)
    _refuse_blank(reader, registration, region)
    registration, pattern = Separation(
        reader,
        region,
        budget,
        partial(motion_of, reader, lens),
        lambda seen, some: follow(seen, registration.reference, some),
    ).separated(registration)
    registration = with_repeats_named(registration, repeats)
    return with_sharper_reference(registration) if is_sharper else registration, pattern, region


def _sharp_enough(reader: Reader, index: int, region: Window, budget: int) -> Choice:
    """This frame and region, unless it is much softer than the best."""
    sharper = sharper_frame(reader, index, region, budget)
    # A bracket's long exposures are often its softest, but its reference sets the picture's brightness.
    return sharper if sharper and not _is_bracket(reader, region, budget) else Choice(index, region)


def _is_bracket(reader: Reader, region: Window, budget: int) -> bool:
    """Shake also changes a night frame's histogram, so only aligned frames can tell."""
    if not (bracket := find_bracket(reader)):
        return False

    def follow(pair: Reader) -> Registration:
        return track(pair, 0, "auto", region, None, budget, lambda _: None, in_part=True, kept=None)

    frames = list(range(len(reader.burst)))
    registration = register_bracket(
        reader, bracket, frames, bracket.reference(frames), follow, lambda _: None
    )
    model = Model.of(reader, registration, region, 1, None)
    least = np.log2(LEAST_RANGE)
    return bool(
        np.ptp(bracket.stops[model.used]) >= least and match_bracket(reader, model, bracket).stops > least
    )


def place_through_neighbours(
    reader: Reader,
    reference: int | str | None,
    motion: str,
    lens: Lens | None,
    budget: int,
    report: Callable[[float], None],
    kept: Sequence[int] | None,
) -> Registration | None:
    """The motion of a wide field. None if the frames turn out to be a burst, which all see the reference."""
    whole = Window.whole(reader.shape)
    if min(whole.shape) < SMALLEST_REGION:
        return None
    index = None if reference is None else chosen_reference(reader, reference, whole)
    repeats = repeated_frames(reader.burst, index or 0)
    frames = sorted(set(kept or range(len(reader.burst))) - repeats)
    network = Network(reader, frames, index, motion, lens, budget, report)
    network.check_chain()
    if not is_wide(apply(network.transforms[network.placed], outline(reader.shape)), whole):
        return None
    return with_repeats_named(network.registration(), repeats)


def repeated_frames(burst: Burst, reference: int) -> set[int]:
    """All but one of each run of a video's frames that are the same: the first, or the reference."""
    runs = np.cumsum([not each.repeats for each in burst.metadata])
    return {
        index
        for index, each in enumerate(burst.metadata)
        if index != reference and (each.repeats or runs[index] == runs[reference])
    }


def motion_of(reader: Reader, lens: Lens | None, registration: Registration, indices: list[int]) -> Motion:
    return Motion(
        registration.transforms[indices], reader.shape, Grid.over(Window.whole(reader.shape), 1), lens
    )


def _refuse_blank(reader: Reader, registration: Registration, region: Window) -> None:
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


def chosen_reference(reader: Reader, reference: int | str, region: Window) -> int:
    return sharpest_frames(reader, region)[0] if reference == "auto" else int(reference)


def reference_alone(
    reader: Reader, reference: int | str | None, region: Window, budget: int
) -> tuple[Registration, Window]:
    """With the region in that frame's pixels."""
    index = chosen_reference(reader, reference or 0, region)
    if reference is None:
        index, region = _sharp_enough(reader, index, region, budget)
    is_sharper = reference is None and index > 0
    if reference is None and not is_sharper and is_blank(reader, index, region):
        shown = next(iter(shown_frames(reader, region, 1)), index)
        index, region = _sharp_enough(reader, shown, region, budget)
    transforms = np.full((len(reader.burst), 3, 3), np.nan)
    transforms[index] = np.eye(3)
    verdicts = [
        Verdict(name, False, "Lanczos upscales the reference alone", "none") for name in reader.burst.names
    ]
    verdicts[index] = Verdict(reader.burst.names[index], motion="reference")
    registration = Registration(transforms, tuple(verdicts), index)
    _refuse_blank(reader, registration, region)
    return with_sharper_reference(registration) if is_sharper else registration, region
