"""Which frames count and how they move: found from the frames, or checked as the caller gave it."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .burst import Frames, as_burst
from .geometry.homography import rebased
from .geometry.lens import Lens, polygon_order
from .geometry.motion import Motion
from .geometry.window import Window
from .operators.backend import check_choice
from .options import MOTIONS, check_reference, checked_region
from .progress import Progress, Reporter
from .registration.assessment import sharpest_frame
from .registration.outcome import Registration, Verdict
from .registration.tracking import track
from .sensor import Sensor

SMALLEST_REGION = 8


def register(
    frames: Frames,
    reference: int | str = 0,
    motion: str = "auto",
    *,
    masks: ArrayLike | None = None,
    roi: Sequence[int] | None = None,
    cfa: str | None = None,
    lens: Lens | None = None,
    progress: Reporter | None = None,
) -> Registration:
    """Find each frame's motion to a fraction of a pixel, and warn of each frame that cannot be aligned.

    `reference` is a frame's index, or "auto" for the sharpest. `motion` is "translation", "similarity",
    "affine", "homography", or "auto" for the simplest that the data support. With `roi`, an (x, y, width,
    height) in the reference frame, only that subject is followed. The rest is as in `reconstruct`.
    """
    burst = as_burst(frames, cfa)
    check_choice("motion", motion, MOTIONS)
    check_reference(reference, burst)
    sensor = Sensor(burst, masks)
    with Progress(progress).stage("registering") as report:
        found = find_motion(sensor, reference, motion, checked_region(roi, sensor.shape), lens, report)
    for message in left_out(found):
        warnings.warn(message, stacklevel=2)
    return found


def find_motion(
    sensor: Sensor,
    reference: int | str,
    motion: str,
    region: Window,
    lens: Lens | None,
    report: Callable[[float], None],
) -> Registration:
    if lens:
        polygon_order(lens, sensor.shape)  # refuses a fold
    if min(region.shape) < SMALLEST_REGION and len(sensor.burst) > 1:
        raise ValueError(
            f"{region.width}×{region.height} px is too small to register: "
            f"give at least {SMALLEST_REGION} px a side, or supply the transforms"
        )
    return track(sensor, chosen_reference(sensor, reference, region), motion, region, lens, report)


def chosen_reference(sensor: Sensor, reference: int | str, region: Window) -> int:
    return sharpest_frame(sensor, region) if reference == "auto" else int(reference)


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
        found = transforms
        if len(found.verdicts) != len(names):
            raise ValueError(
                f"the registration is of {len(found.verdicts)} frames, not these {len(names)}: register them"
            )
    else:
        Motion.checked(transforms, sensor.shape, 1, lens=lens, names=names)
        found = Registration.given(np.array(transforms, np.float64))
    verdicts = tuple(replace(verdict, name=name) for verdict, name in zip(found.verdicts, names, strict=True))
    used = np.flatnonzero(found.used)
    scaled = Motion.checked(
        found.transforms[used], sensor.shape, 1, lens=lens, names=[names[index] for index in used]
    ).transforms
    unmoved = used[np.abs(scaled - np.eye(3)).max(axis=(1, 2)) < 1e-9].tolist()
    own = found.reference if found.reference in unmoved or not unmoved else unmoved[0]
    index = own if reference is None else chosen_reference(sensor, reference, region)
    if reference is None and not verdicts[index].used:
        index = int(used[0])
    if not verdicts[index].used:
        raise ValueError(f"{names[index]} was left out, so it cannot be the reference: choose another")
    moved = reference is not None and index not in unmoved and (unmoved or index != own)
    return Registration(rebased(found.transforms, index) if moved else found.transforms, verdicts, index)


def reference_alone(sensor: Sensor, reference: int | str, region: Window) -> Registration:
    index = chosen_reference(sensor, reference, region)
    transforms = np.full((len(sensor.burst), 3, 3), np.nan)
    transforms[index] = np.eye(3)
    verdicts = [
        Verdict(name, False, "Lanczos upscales the reference alone", "none") for name in sensor.burst.names
    ]
    verdicts[index] = Verdict(sensor.burst.names[index], motion="reference")
    return Registration(transforms, tuple(verdicts), index)


def left_out(found: Registration) -> list[str]:
    messages = [f"{each.name} is left out: {each.reason}" for each in found.verdicts if not each.used]
    if len(messages) > 1 and found.used.sum() == 1:
        name = found.verdicts[found.reference].name
        messages.append(f"no frame matches {name}: if that one is blank or blurred, try --reference auto")
    return messages
