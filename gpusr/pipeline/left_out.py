"""The warnings about frames that were left out, or that gave way as the reference."""

from ..geometry.window import Window
from ..registration.outcome import (
    BETTER_EXPOSED,
    NOT_KEPT,
    REPEATED,
    SHARPER,
    Registration,
)


def replaced_reference(registration: Registration, region: Window | None) -> list[str]:
    """The warning for a reference that the caller left to be the first frame, if it is not.

    If the caller gave a region, `region` is where the reference shows it.
    """
    first = registration.verdicts[0]
    chosen = registration.verdicts[registration.reference]
    if chosen.reason == SHARPER:
        place = f", with the region at {','.join(map(str, region))}" if region else ""
        change = f"{first.name} is much softer than the best frame, so {chosen.name} is the reference{place}"
    elif chosen.reason == BETTER_EXPOSED:
        change = f"{first.name} is nearly black or white, so {chosen.name} is the reference"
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
