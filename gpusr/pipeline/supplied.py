"""Checks the motion that the caller gave, as matrices or as the files' world coordinates."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..camera.reader import Reader
from ..geometry.homography import rebased
from ..geometry.lens import Lens
from ..geometry.motion import Motion
from ..geometry.window import Window
from ..io.fits.wcs import Target
from ..registration.outcome import (
    Registration,
    for_frames,
)
from ..registration.sampling import sharpest_frames
from ..registration.sky import Sky, place_by_wcs

WCS = "wcs"


def supplied_motion(
    transforms: ArrayLike | Registration,
    reader: Reader,
    reference: int | str | None,
    region: Window,
    lens: Lens | None,
) -> Registration:
    """Check what the caller gave. Naming another reference than it was made for moves the output there."""
    names = reader.burst.names
    if isinstance(transforms, Registration):
        registration = transforms
        # A table's names decide. What `register` found may be meant for other files, such as another band.
        from_table = all(each.motion == "given" for each in registration.verdicts)
        all_named = {each.name for each in registration.verdicts} >= set(names)
        if reader.burst.metadata[0].path and (from_table or all_named):
            registration = for_frames(registration, names, None, "the registration")
        if len(registration.verdicts) != len(names):
            raise ValueError(
                f"the registration is of {len(registration.verdicts)} frames, "
                f"not these {len(names)}: register them"
            )
    else:
        Motion.checked(transforms, reader.shape, 1, lens=lens, names=names)
        registration = Registration.given(np.array(transforms, np.float64))
    verdicts = tuple(
        replace(verdict, name=name) for verdict, name in zip(registration.verdicts, names, strict=True)
    )
    used = np.flatnonzero(registration.used)
    scaled = Motion.checked(
        registration.transforms[used], reader.shape, 1, lens=lens, names=[names[index] for index in used]
    ).transforms
    unmoved = used[np.abs(scaled - np.eye(3)).max(axis=(1, 2)) < 1e-9].tolist()
    own = registration.reference if registration.reference in unmoved or not unmoved else unmoved[0]
    index = own if reference is None else chosen_reference(reader, reference, region)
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
    reader: Reader,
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
    index = None if reference is None else chosen_reference(reader, reference, Window.whole(reader.shape))
    return place_by_wcs(reader, index, union=union, target=target)


def chosen_reference(reader: Reader, reference: int | str, region: Window) -> int:
    return sharpest_frames(reader, region)[0] if reference == "auto" else int(reference)
