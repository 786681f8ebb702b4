"""The six commands. Each imports what it needs when it runs, which keeps --help quick."""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..version import __version__
from . import flags
from .flags import frame_slice, rectangle, takes
from .terminal import print_table, progress_bar

if TYPE_CHECKING:
    from ..pipeline.files import Job

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _findings(settings: dict[str, Any], *, measured: bool) -> str:
    sigma, followed = settings["psf"], "with local motion" if settings["local_motion"] else "by homographies"
    blur = (
        "the given kernel" if sigma is None else f"σ = {sigma:g} px, {'measured' if measured else 'as given'}"
    )
    return f"scene: {settings['scene']}, aligned {followed}\nblur undone: {blur}"


def _print_version(asked: bool) -> None:
    if asked:
        print(f"gpusr {__version__}")
        raise typer.Exit


@app.callback()
def overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Make one sharper, larger image from a burst, a video or a stack of exposures."""


@app.command()
@takes(**flags.WRITING, **flags.RECONSTRUCTING)
def reconstruct(
    output: Path, depth: str | None, report: list[Path] | None, force: bool, **options: Any
) -> None:
    """Register the frames, and solve for the image that they all saw."""
    start = time.perf_counter()
    job = _job(**options)
    with progress_bar() as progress:
        result = job.run(output, depth, report or [], force=force, progress=progress)
    facts, (height, width), used = result.facts, result.coverage.shape, result.registration.used
    print("back end: {name} ({reason})".format(**facts["backend"]))
    if facts["settings"]["scene"]:
        print(_findings(facts["settings"], measured=options["psf"] is None))
    if facts["resumed_tiles"]:
        print(f"resumed {facts['resumed_tiles']} of {facts['settings']['tiles']} tiles from an earlier run")
    print(
        f"wrote {output}: {width}×{height} px from {used.sum()} of {len(used)} frames, "
        f"in {time.perf_counter() - start:.1f} s"
    )


@app.command()
@takes(output=flags.TRANSFORM_FILE, **flags.named("force inputs frames roi reference masks motion cfa lens"))
def register(output: Path, force: bool, **options: Any) -> None:
    """Find each frame's motion, and save it for --transforms."""
    job = _job(**options)
    with progress_bar() as progress:
        registration = job.register(output, force=force, progress=progress)
    name, used = registration.verdicts[registration.reference].name, registration.used
    print(f"wrote {output}: {used.sum()} of {len(used)} frames aligned to {name}")


@app.command()
@takes(
    output=flags.WRITING["output"]._replace(default=Path("gpusr-view.png")),
    **flags.named(
        "inputs frames roi reference masks keep zoom method damping psf transforms motion local_motion"
    ),
    **flags.named("cfa lens dark flat backend memory"),
)
def view(output: Path, **options: Any) -> None:
    """Watch the image sharpen in a window. S saves it, under a number if the name is taken."""
    from ..viewer.window import show

    show(_job(**options), output)


@app.command()
@takes(
    **flags.named("inputs frames roi reference masks zoom transforms local_motion cfa lens"),
    backend=flags.BACKENDS,
)
def compare(backend: list[str] | None, **options: Any) -> None:
    """Check each back end against the CPU reference on your frames, and time it."""
    from ..diagnostics.comparison import compare_backends, table

    job = _job(**options)
    with progress_bar() as progress:
        outcomes = compare_backends(**job.load(progress), backends=backend, progress=progress)
    print_table(table(outcomes))
    if failed := [outcome.backend for outcome in outcomes if outcome.mismatch]:
        raise RuntimeError(f"{' and '.join(failed)} did not match the reference: use another back end")


@app.command()
def doctor() -> None:
    """Show what was found (OpenGL, CUDA, extras), test it, and say how to get what is missing."""
    from ..diagnostics.doctor import examine

    findings = examine()
    print_table([(finding.subject, finding.state, finding.detail) for finding in findings])
    sys.exit(any(finding.state == "FAILED" for finding in findings))


@app.command()
@takes(output=flags.FOLDER, **flags.named("force backend"))
def demo(output: Path, force: bool, backend: str) -> None:
    """Simulate a shaky burst of a chart, and run the whole pipeline on it."""
    from ..diagnostics.demo import PICTURE, REPORT, run_demo

    with progress_bar() as progress:
        scores = run_demo(output, backend, force=force, progress=progress)
    print_table([(label, f"{score:.1f} dB") for label, score in scores.items()])
    print(f"open {output / PICTURE}, and {output / REPORT}")


def _job(inputs: list[Path], frames: str | None, roi: str | None, **options: Any) -> "Job":
    """Flags have the names of `reconstruct`'s keywords, but for --linear."""
    from ..pipeline.files import Job

    if options.pop("linear", False):
        options["develop"] = False
    return Job(inputs, frame_slice(frames), options | {"roi": rectangle(roi)})
