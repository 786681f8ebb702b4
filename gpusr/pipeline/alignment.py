"""Which frames count and how they move: found from the frames, or checked as the caller gave it."""

import re
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from ..camera.burst import Burst, Frames, as_burst
from ..camera.pattern import Pattern
from ..camera.sensor import Sensor
from ..estimation.bracket import LEAST_RANGE, find_bracket, match_bracket, register_bracket
from ..estimation.model import Model
from ..geometry.grid import Grid
from ..geometry.homography import Shape, apply, outline, rebased
from ..geometry.lens import Lens, polygon_order
from ..geometry.motion import Motion, checked_zoom
from ..geometry.window import Window
from ..io.wcs import Target
from ..operators.backend import check_choice
from ..patterns.separation import Separation
from ..registration.models import MODELS
from ..registration.network import Network
from ..registration.outcome import (
    NOT_KEPT,
    REPEATED,
    SHARPER,
    Registration,
    Verdict,
    for_frames,
    with_repeats_named,
    with_sharper_reference,
)
from ..registration.reference import better_reference, is_blank, is_flat, shown_frames
from ..registration.sampling import sharpest_frames
from ..registration.sky import Sky, place_by_wcs
from ..registration.softness import Choice, sharper_frame
from ..registration.tracking import track
from ..runtime.memory import budget_in_bytes
from ..runtime.progress import Progress, Reporter
from ..runtime.threads import serial_blas
from .extent import MOST_OUTPUT_PIXELS, is_wide

MOTIONS = ("auto", *MODELS)
WCS = "wcs"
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
    sensor = Sensor(burst, masks)
    region, budget = checked_region(roi, sensor.shape), budget_in_bytes(None)
    named = None if reference is FIRST else reference
    with serial_blas(), Progress(progress).stage("registering") as report:
        registration, _, moved = find_motion(sensor, named, motion, region, lens, budget, report)
    for message in left_out(registration, unnamed=named is None, region=None if roi is None else moved):
        warnings.warn(message, stacklevel=2)
    return registration


def find_motion(
    sensor: Sensor,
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
        polygon_order(lens, sensor.shape)  # refuses a fold
    if min(region.shape) < SMALLEST_REGION and len(sensor.burst) > 1:
        raise ValueError(
            f"{region.width}×{region.height} px is too small to register: "
            f"give at least {SMALLEST_REGION} px a side, or supply the transforms"
        )

    first = chosen_reference(sensor, reference or 0, region)
    if reference is None:
        first, region = _sharp_enough(sensor, first, region, budget)
    is_sharper = reference is None and first > 0
    if repeats := repeated_frames(sensor.burst, first):
        kept = [index for index in kept or range(len(sensor.burst)) if index not in repeats]

    def follow(seen: Sensor, index: int, some: Collection[int] | None) -> Registration:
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

    registration = follow(sensor, first, None)
    is_in_doubt = reference is None and not is_sharper
    if is_in_doubt and (better := better_reference(registration, sensor, region, partial(follow, sensor))):
        better, region = _sharp_enough(sensor, better, region, budget)
        registration = follow(sensor, better, None)
    _refuse_blank(sensor, registration, region)
    registration, pattern = Separation(
        sensor,
        region,
        budget,
        partial(motion_of, sensor, lens),
        lambda seen, some: follow(seen, registration.reference, some),
    ).separated(registration)
    registration = with_repeats_named(registration, repeats)
    return with_sharper_reference(registration) if is_sharper else registration, pattern, region


def _sharp_enough(sensor: Sensor, index: int, region: Window, budget: int) -> Choice:
    """This frame and region, unless it is much softer than the best."""
    sharper = sharper_frame(sensor, index, region, budget)
    # A bracket's long exposures are often its softest, but its reference sets the picture's brightness.
    return sharper if sharper and not _is_bracket(sensor, region, budget) else Choice(index, region)


def _is_bracket(sensor: Sensor, region: Window, budget: int) -> bool:
    """Shake also changes a night frame's histogram, so only aligned frames can tell."""
    if not (bracket := find_bracket(sensor)):
        return False

    def follow(pair: Sensor) -> Registration:
        return track(pair, 0, "auto", region, None, budget, lambda _: None, in_part=True, kept=None)

    frames = list(range(len(sensor.burst)))
    registration = register_bracket(
        sensor, bracket, frames, bracket.reference(frames), follow, lambda _: None
    )
    model = Model.of(sensor, registration, region, 1, None)
    least = np.log2(LEAST_RANGE)
    return bool(np.ptp(bracket.stops[model.used]) >= least and match_bracket(model, bracket).stops > least)


def place_through_neighbours(
    sensor: Sensor,
    reference: int | str | None,
    motion: str,
    lens: Lens | None,
    budget: int,
    report: Callable[[float], None],
    kept: Sequence[int] | None,
) -> Registration | None:
    """The motion of a wide field. None if the frames turn out to be a burst, which all see the reference."""
    whole = Window.whole(sensor.shape)
    if min(whole.shape) < SMALLEST_REGION:
        return None
    index = None if reference is None else chosen_reference(sensor, reference, whole)
    repeats = repeated_frames(sensor.burst, index or 0)
    frames = sorted(set(kept or range(len(sensor.burst))) - repeats)
    network = Network(sensor, frames, index, motion, lens, budget, report)
    network.check_chain()
    if not is_wide(apply(network.transforms[network.placed], outline(sensor.shape)), whole):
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


def motion_of(sensor: Sensor, lens: Lens | None, registration: Registration, indices: list[int]) -> Motion:
    return Motion(
        registration.transforms[indices], sensor.shape, Grid.over(Window.whole(sensor.shape), 1), lens
    )


def _refuse_blank(sensor: Sensor, registration: Registration, region: Window) -> None:
    index = registration.reference
    if registration.used.sum() > 1 or not is_blank(sensor, index, region):
        return
    name = sensor.burst.names[index]
    if shown := shown_frames(sensor, region, 1):
        raise ValueError(
            f"{name} is blank, so the picture would be: "
            f"choose another reference, such as reference={shown[0]}"
        )
    if len(sensor.burst) > 1 and is_flat(sensor, index, region):
        raise ValueError(
            f"{name} is blank, and no frame pixel elsewhere shows anything: "
            "check the files, the masks and the region"
        )


def chosen_reference(sensor: Sensor, reference: int | str, region: Window) -> int:
    return sharpest_frames(sensor, region)[0] if reference == "auto" else int(reference)


def supplied_motion(
    transforms: ArrayLike | Registration,
    sensor: Sensor,
    reference: int | str | None,
    region: Window,
    lens: Lens | None,
) -> Registration:
    """Check what the caller gave. Naming another reference than it was made for moves the output there."""
    names = sensor.burst.names
    if isinstance(transforms, Registration):
        registration = transforms
        # A table's names decide. What `register` found may be meant for other files, such as another band.
        from_table = all(each.motion == "given" for each in registration.verdicts)
        all_named = {each.name for each in registration.verdicts} >= set(names)
        if sensor.burst.metadata[0].path and (from_table or all_named):
            registration = for_frames(registration, names, None, "the registration")
        if len(registration.verdicts) != len(names):
            raise ValueError(
                f"the registration is of {len(registration.verdicts)} frames, "
                f"not these {len(names)}: register them"
            )
    else:
        Motion.checked(transforms, sensor.shape, 1, lens=lens, names=names)
        registration = Registration.given(np.array(transforms, np.float64))
    verdicts = tuple(
        replace(verdict, name=name) for verdict, name in zip(registration.verdicts, names, strict=True)
    )
    used = np.flatnonzero(registration.used)
    scaled = Motion.checked(
        registration.transforms[used], sensor.shape, 1, lens=lens, names=[names[index] for index in used]
    ).transforms
    unmoved = used[np.abs(scaled - np.eye(3)).max(axis=(1, 2)) < 1e-9].tolist()
    own = registration.reference if registration.reference in unmoved or not unmoved else unmoved[0]
    index = own if reference is None else chosen_reference(sensor, reference, region)
    if reference is None and not verdicts[index].used:
        index = int(used[0])
    if not verdicts[index].used:
        raise ValueError(f"{names[index]} was left out, so it cannot be the reference: choose another")
    moved = reference is not None and index not in unmoved and (unmoved or index != own)
    return Registration(
        rebased(registration.transforms, index) if moved else registration.transforms, verdicts, index
    )


def sky_motion(
    transforms: str,
    sensor: Sensor,
    reference: int | str | None,
    lens: Lens | None,
    *,
    union: bool = False,
    target: Target | None = None,
) -> Sky:
    if transforms != WCS:
        raise ValueError(
            f"the transforms are {transforms!r}: give matrices, 'wcs', or Registration.load(path)"
        )
    if lens:
        raise ValueError("a WCS holds the distortion already: leave out the lens")
    index = None if reference is None else chosen_reference(sensor, reference, Window.whole(sensor.shape))
    return place_by_wcs(sensor, index, union=union, target=target)


def reference_alone(
    sensor: Sensor, reference: int | str | None, region: Window, budget: int
) -> tuple[Registration, Window]:
    """With the region in that frame's pixels."""
    index = chosen_reference(sensor, reference or 0, region)
    if reference is None:
        index, region = _sharp_enough(sensor, index, region, budget)
    is_sharper = reference is None and index > 0
    if reference is None and not is_sharper and is_blank(sensor, index, region):
        shown = next(iter(shown_frames(sensor, region, 1)), index)
        index, region = _sharp_enough(sensor, shown, region, budget)
    transforms = np.full((len(sensor.burst), 3, 3), np.nan)
    transforms[index] = np.eye(3)
    verdicts = [
        Verdict(name, False, "Lanczos upscales the reference alone", "none") for name in sensor.burst.names
    ]
    verdicts[index] = Verdict(sensor.burst.names[index], motion="reference")
    registration = Registration(transforms, tuple(verdicts), index)
    _refuse_blank(sensor, registration, region)
    return with_sharper_reference(registration) if is_sharper else registration, region


def replaced_reference(registration: Registration, region: Window | None) -> list[str]:
    """The warning for a reference that the caller left to be the first frame, if it is not.

    If the caller gave a region, `region` is where the reference shows it.
    """
    first = registration.verdicts[0]
    chosen = registration.verdicts[registration.reference]
    if chosen.reason == SHARPER:
        place = f", with the region at {','.join(map(str, region))}" if region else ""
        change = f"{first.name} is much softer than the best frame, so {chosen.name} is the reference{place}"
    else:
        change = f"{first.name} is blank, ruined or of another scene, so {chosen.name} is the reference"
    return [f"{change}; to insist on it, give --reference 0"] if registration.reference else []


def left_out(registration: Registration, *, unnamed: bool, region: Window | None) -> list[str]:
    messages = replaced_reference(registration, region) * unnamed + [
        f"{each.name} is left out: {each.reason}"
        for each in registration.verdicts
        if not each.used and each.reason not in (NOT_KEPT, REPEATED)
    ]
    if repeats := [each.name for each in registration.verdicts if each.reason == REPEATED]:
        messages.append(f"{len(repeats)} frames repeat the one before, as {repeats[0]} does, and count once")
    if messages and registration.used.sum() == 1:
        name = registration.verdicts[registration.reference].name
        messages.append(
            f"ONLY ONE FRAME IS USED: no frame matches {name}, so the result is a plain upscale with no "
            "new detail; check that the frames show one scene, or try --reference auto, "
            "or --extent union for a scan"
        )
    return messages


def checked_region(roi: Sequence[int] | None, shape: Shape, zoom: float = 1) -> Window:
    region = whole = Window.whole(shape)
    if roi is not None:
        if len(roi) != 4 or not all(isinstance(value, Integral) for value in roi):
            raise ValueError(f"the region is {roi}: give X, Y, width and height, in whole pixels")
        region = Window(*map(int, roi))
        if min(region.shape) < 1 or region.clipped(whole) != region:
            raise ValueError(
                f"the region {','.join(map(str, region))} does not lie in the "
                f"{whole.width}×{whole.height} frame: give X,Y,W,H inside it"
            )
    if region.width * region.height * checked_zoom(zoom) ** 2 > MOST_OUTPUT_PIXELS:
        raise ValueError(
            f"the output would be over the limit of {MOST_OUTPUT_PIXELS:,} pixels: "
            "lower the zoom, or use roi="
        )
    return region


def kept_count(keep: int | str | None, count: int) -> int:
    """Of `count` frames, by a number or a percentage such as "10%"."""
    if keep is None:
        return count
    text = str(keep).strip()
    if re.fullmatch(r"[0-9]+", text) and int(text) > 0:
        return min(int(text), count)
    if re.fullmatch(r"[0-9]*\.?[0-9]+ ?%", text) and 0 < float(text[:-1]) <= 100:
        return max(1, round(count * float(text[:-1]) / 100))
    raise ValueError(f"cannot keep {keep!r} of the frames: give a number such as 50, or a share such as 10%")


def check_reference(reference: int | str, burst: Burst) -> None:
    if reference != "auto" and not (isinstance(reference, Integral) and 0 <= int(reference) < len(burst)):
        raise ValueError(
            f"the reference is {reference!r}: give a frame from 0 to {len(burst) - 1}, or 'auto'"
        )
