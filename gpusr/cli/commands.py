"""The seven commands. Each imports what it needs when it runs, which keeps --help quick."""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from ..version import __version__
from . import flags
from .accounts import print_account, print_grouping, print_interruption, print_outline, print_verdicts
from .flags import frame_slice, rectangle, takes
from .terminal import complain, print_table, progress_bar, say

if TYPE_CHECKING:
    from ..pipeline.files import Job


class _PlainHelp:
    """Typer would show the Python type of --help."""

    def get_help_option(self, ctx: Any) -> Any:
        option = super().get_help_option(ctx)  # type: ignore[misc]
        if option:
            option.metavar = " "
        return option


class _Group(_PlainHelp, TyperGroup): ...


class _Command(_PlainHelp, TyperCommand): ...


app = typer.Typer(
    cls=_Group,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
command = app.command(cls=_Command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"gpusr {__version__}")
        raise typer.Exit


@app.callback()
def overview(
    version: Annotated[
        bool, typer.Option("--version", metavar=" ", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Make one sharper, larger image from a burst, a video or a stack of exposures.

    \b
    gpusr demo
    gpusr reconstruct my_burst/ -o sharp.png --report run.html
    gpusr view clip.mp4
    """


@command
@takes(**flags.WRITING, dry_run=flags.DRY_RUN, **flags.RECONSTRUCTING)
def reconstruct(
    output: Path, depth: str | None, report: list[Path] | None, force: bool, dry_run: bool, **options: Any
) -> None:
    """Register the frames, and solve for the image that they all saw.

    \b
    gpusr reconstruct my_burst/ -o sharp.png --report run.html
    gpusr reconstruct clip.mp4 --roi 100,80,200,120 --zoom 3 -o sign.png
    gpusr reconstruct lights/ --dark darks/ --flat flats/ -o sky.fits
    gpusr reconstruct jupiter.ser --keep 10% -o jupiter.tif

    INPUT is a folder, files, a glob or a video.
    """
    start = time.perf_counter()
    job = _job(**options)
    if dry_run:
        with progress_bar() as progress:
            outline = job.outline(output, depth, report or [], force=force, progress=progress)
        return print_outline(outline, output)
    try:
        with progress_bar() as progress:
            result = job.run(output, depth, report or [], force=force, progress=progress)
    except KeyboardInterrupt:
        print_interruption(output)
        raise typer.Exit(130) from None
    print_account(result, output, time.perf_counter() - start, blur_measured=options["psf"] is None)


@command
@takes(**flags.named("depth") | flags.RECONSTRUCTING | flags.BATCH, dry_run=flags.DRY_RUN)
def batch(
    inputs: Path,
    output: Path,
    ending: str | None,
    depth: str | None,
    force: bool,
    dry_run: bool,
    **options: Any,
) -> None:
    """Find the bursts in a folder, such as a camera's card, and reconstruct each.

    \b
    gpusr batch card/ -o sharp/ --dry-run
    gpusr batch card/ -o sharp/ --format jpg

    Run again, it skips what is finished.
    """
    from ..pipeline.batch import Batch

    work = Batch(_job([inputs], **options), output, ending, depth, force)
    try:
        with progress_bar() as progress:
            groups = work.groups(progress)
            rows = [] if dry_run else work.run(groups, progress)
    except KeyboardInterrupt:
        complain("stopped", "run the same command to go on")
        raise typer.Exit(130) from None
    if dry_run:
        return print_grouping(work, groups)
    print_verdicts(rows, groups, output)
    if failed := [row.name for row in rows if row.state == "failed"]:
        raise RuntimeError(f"{len(failed)} of {len(rows)} bursts failed: {', '.join(failed)}")


@command
@takes(output=flags.TRANSFORM_FILE, **flags.named("force inputs frames roi reference masks motion cfa lens"))
def register(output: Path, force: bool, **options: Any) -> None:
    """Find each frame's motion, and save it for --transforms.

    \b
    gpusr register my_burst/ -o motion.json
    gpusr reconstruct my_burst/ --transforms motion.json -o sharp.png
    """
    job = _job(**options)
    with progress_bar() as progress:
        registration = job.register(output, force=force, progress=progress)
    name = registration.verdicts[registration.reference].name
    used = registration.used
    say(f"wrote {output}: {used.sum()} of {len(used)} frames aligned to {name}")


@command
@takes(
    output=flags.WRITING["output"]._replace(default=Path("gpusr-view.png")),
    **flags.named("inputs frames roi reference masks keep zoom method damping psf sharpen transforms motion"),
    **flags.named("local_motion cfa lens dark flat backend memory"),
)
def view(output: Path, **options: Any) -> None:
    """Watch the image sharpen in a window. S saves it, under a number if the name is taken.

    \b
    gpusr view my_burst/
    gpusr view clip.mp4 --frames 0:30 -o sign.png
    """
    from ..viewer.window import show

    show(_job(**options), output)


@command
@takes(
    **flags.named("inputs frames roi reference masks zoom transforms local_motion cfa lens"),
    backend=flags.BACKENDS,
)
def compare(backend: list[str] | None, **options: Any) -> None:
    """Check each back end against the CPU reference on your frames, and time it.

    \b
    gpusr compare my_burst/
    gpusr compare clip.mp4 --frames 0:8 --backend gl
    """
    from ..diagnostics.comparison import compare_backends, table

    job = _job(**options)
    with progress_bar() as progress:
        outcomes = compare_backends(**job.load(progress), backends=backend, progress=progress)
    print_table(table(outcomes))
    if failed := [outcome.backend for outcome in outcomes if outcome.mismatch]:
        raise RuntimeError(f"{' and '.join(failed)} did not match the reference: use another back end")


@command
@takes(report=flags.MACHINE_REPORT, **flags.named("force"))
def doctor(report: Path | None, force: bool) -> None:
    """Show what was found (OpenGL, CUDA, extras), test it, and say how to get what is missing."""
    from ..diagnostics.doctor import examine
    from ..diagnostics.machine_report import write_report
    from ..io.disk.atomic import check_destination

    if report:
        check_destination(report, [".json"], [], force=force)
    findings = examine()
    print_table([(finding.subject, finding.state, finding.detail) for finding in findings])
    if report:
        with progress_bar() as progress:
            write_report(report, findings, progress)
        say(f"wrote {report}")
    sys.exit(any(finding.state == "FAILED" for finding in findings))


@command
@takes(output=flags.FOLDER, **flags.named("force backend"))
def demo(output: Path, force: bool, backend: str) -> None:
    """Simulate a shaky burst of a chart, and run the whole pipeline on it."""
    from ..diagnostics.demo import PICTURE, REPORT, run_demo

    with progress_bar() as progress:
        scores = run_demo(output, backend, force=force, progress=progress)
    print_table([(label, f"{score:.1f} dB") for label, score in scores.items()])
    say(f"open {output / PICTURE}, and {output / REPORT}")


def _job(inputs: list[Path], frames: str | None, roi: str | None, **options: Any) -> "Job":
    """Flags have the names of `reconstruct`'s keywords, but for --linear."""
    from ..pipeline.files import Job

    if options.pop("linear", False):
        options["develop"] = False
    return Job(inputs, frame_slice(frames), options | {"roi": rectangle(roi)})
