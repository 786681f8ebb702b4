"""What `reconstruct` says after a run, a dry run or an interruption."""

import shutil
import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .terminal import complain, print_table, say
from .wording import with_flags

if TYPE_CHECKING:
    from ..pipeline.batch import Batch
    from ..pipeline.grouping import Group
    from ..pipeline.outline import Outline
    from ..pipeline.result import Result
    from ..report.index import Row

# In frame pixels. If the edges allow so much more blur than was undone, the run says that it is unsure.
UNSURE = 0.25


def print_account(result: "Result", output: Path, seconds: float, *, blur_measured: bool) -> None:
    from ..io.writing import FORMATS, variance_path

    facts = result.facts
    height, width = result.coverage.shape
    used = result.registration.used
    settings = facts["settings"]
    say("back end: {name} ({reason})".format(**facts["backend"]))
    if settings["scene"]:
        followed = "with local motion" if settings["local_motion"] else "by homographies"
        say(f"scene: {settings['scene']}, aligned {followed}", *_optics(facts, blur_measured=blur_measured))
    if stops := settings["bracket_stops"]:
        name = facts["frames"][settings["reference"]]["name"]
        say(
            f"bracket: {stops:.1f} stops from the shortest exposure to the longest; "
            f"the result overlays {name}"
        )
    if resolution := facts["resolution"]:
        say(f"resolution: {resolution['multiple']:.1f} times a frame's, by Fourier ring correlation")
    if facts["resumed_tiles"]:
        say(f"resumed {facts['resumed_tiles']} of {settings['tiles']} tiles from an earlier run")
    elif facts["resumed"]:
        say("resumed with the motion and settings of an earlier run")
    say(f"wrote {output}: {width}×{height} px from {used.sum()} of {len(used)} frames, in {seconds:.1f} s")
    if factor := facts["output"].get("aperture_factor"):
        where = "its VAR extension" if FORMATS[output.suffix.lower()] == "FITS" else variance_path(output)
        bias = ", and leaves out the prior's bias" * (settings["method"] != "stack")
        say(f"the variance is in {where}{bias}; for an aperture, take {factor:.1f} times its sum")
    text = facts["assessment"]["text"]
    say(
        *textwrap.wrap(text, shutil.get_terminal_size().columns, break_on_hyphens=False)
        if sys.stdout.isatty()
        else [text]
    )


def _optics(facts: dict[str, Any], *, blur_measured: bool) -> list[str]:
    """What was undone of the lens's and the camera's work, and how sure that is."""
    settings = facts["settings"]
    sigma = settings["psf"]
    widest = settings["widest_psf"]
    if not blur_measured:
        blur = "the given kernel" if sigma is None else f"σ = {sigma:g} px, as given"
    elif settings["method"] == "stack":
        blur = "none"
    elif settings["sharpening"]:
        blur = f"none; the camera's sharpening undone: {settings['sharpening']:g}"
    elif widest is None:
        blur = f"σ = {sigma:g} px, as there are too few edges to measure it; if you know it, give --psf"
    elif widest > sigma + UNSURE:
        blur = f"σ = {sigma:g} px, but unsure: the edges allow up to {widest:g}; if you know it, give --psf"
    else:
        blur = f"σ = {sigma:g} px, measured"
    lines = [f"blur undone: {blur}"]
    if settings["softening"]:
        lines.append(
            f"the camera's halos were kept from growing, by a blur of σ = {settings['softening']:g} px"
        )
    if soft := [each["blur"][0] for each in facts["frames"] if each["blur"] and each["blur"][0]]:
        lines.append(f"frames with a blur of their own: {len(soft)}, of up to σ = {max(soft):.1f} px")
    if settings["colour_shift"]:
        lines.append(f"colours brought together from up to {settings['colour_shift']:g} px apart")
    return lines


def print_outline(outline: "Outline", output: Path) -> None:
    from ..camera.burst import describe

    burst = outline.burst
    height, width = outline.output_shape
    for message in outline.warnings:
        complain("warning", message)
    names = " to ".join(dict.fromkeys((burst.names[0], burst.names[-1])))
    mosaic = f", {burst.cfa} mosaic" if burst.cfa else ""
    print_table(
        [
            ("frames", f"{len(burst)} of {describe(burst.frames[0])}{mosaic}: {names}"),
            ("output", f"{output}, {width}×{height} px"),
            (
                "memory",
                f"about {_size(outline.memory)} for the arrays, of a budget of {_size(outline.budget)}",
            ),
            ("tiles", f"{outline.tiles}, or more if the frames turn or the scene moves"),
            ("back end", outline.backend),
        ]
    )


def print_grouping(batch: "Batch", groups: list["Group"]) -> None:
    rows = [("result", "files", "from")]
    choices = iter(batch.plan([group for group in groups if group.is_burst], None))
    for group in groups:
        name = "none: a single picture"
        if group.is_burst:
            slot, is_skipped = next(choices)
            name = slot.output.name + " (finished)" * is_skipped
        ends = " to ".join(dict.fromkeys(str(group.files[index]) for index in (0, -1)))
        rows.append((name, str(len(group.files)), ends))
    print_table([*rows])


def print_verdicts(rows: list["Row"], groups: list["Group"], folder: Path) -> None:
    from ..report.index import index_path

    print_table(
        [
            ("burst", "state", "verdict"),
            *((row.name, row.state, row.verdict or with_flags(row.text)) for row in rows),
        ]
    )
    if singles := [group.files[0].name for group in groups if not group.is_burst]:
        say(
            "passed over as single pictures: "
            f"{', '.join(singles[:5])}{f' and {len(singles) - 5} more' * (len(singles) > 5)}"
        )
    say(f"open {index_path(folder)}")  # The page has another name if a file was in its way.


def print_interruption(output: Path) -> None:
    from ..pipeline.files import job_folder

    if ((folder := job_folder(output)) / "job.json").exists():
        complain("stopped", f"run the same command to resume, or delete {folder} to start afresh")
    else:
        complain("stopped", "there is nothing to resume yet, so the same command starts afresh")


def _size(count: float) -> str:
    return f"{count / 2**30:.1f} GB" if count >= 2**30 else f"{max(count / 2**20, 1):.0f} MB"
