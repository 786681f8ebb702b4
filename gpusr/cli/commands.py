"""The six commands. Each imports what it needs when it runs, which keeps --help quick."""

import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from ..version import __version__
from . import arguments as flag
from .arguments import frame_slice, rectangle
from .terminal import print_table, progress_bar

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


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
def reconstruct(
    inputs: flag.Inputs,
    output: flag.Picture,
    depth: flag.Depth = None,
    report: flag.Reports = None,
    force: flag.Force = False,
    frames: flag.Frames = None,
    roi: flag.Roi = None,
    reference: flag.Reference = None,
    masks: flag.Masks = None,
    zoom: flag.Zoom = 2,
    method: flag.Method = "auto",
    damping: flag.Damping = None,
    psf: flag.Psf = None,
    operator: flag.Operator = "polygon",
    solver: flag.Solver = "cg",
    tolerance: flag.Tolerance = 1e-3,
    iterations: flag.Iterations = 500,
    transforms: flag.Transforms = None,
    motion: flag.Motion = "auto",
    refine: flag.Refine = None,
    photometric: flag.Photometric = "auto",
    cfa: flag.Cfa = None,
    lens: flag.Lens = None,
    dark: flag.Dark = None,
    flat: flag.Flat = None,
    encoding: flag.Encoding = "linear",
    linear: flag.Linear = False,
    backend: flag.Backend = "auto",
    memory: flag.Memory = None,
    workers: flag.Workers = None,
    scheduler: flag.Scheduler = None,
) -> None:
    """Register the frames, and solve for the image that they all saw."""
    from ..job import Job

    start = time.perf_counter()
    given = masks, cfa, lens, transforms, dark, flat, psf
    job = Job(inputs, frame_slice(frames), rectangle(roi), reference, *given, memory)
    with progress_bar() as progress:
        result = job.run(
            output,
            depth,
            report or [],
            force=force,
            progress=progress,
            zoom=zoom,
            method=method,
            damping=damping,
            operator=operator,
            solver=solver,
            tolerance=tolerance,
            iterations=iterations,
            motion=motion,
            refine=refine,
            photometric=photometric,
            encoding=encoding,
            develop=not linear,
            backend=backend,
            workers=workers,
            scheduler=scheduler,
        )
    facts, (height, width), used = result.facts, result.coverage.shape, result.registration.used
    print("back end: {name} ({reason})".format(**facts["backend"]))
    if facts["resumed_tiles"]:
        print(f"resumed {facts['resumed_tiles']} of {facts['settings']['tiles']} tiles from an earlier run")
    print(
        f"wrote {output}: {width}×{height} px from {used.sum()} of {len(used)} frames, "
        f"in {time.perf_counter() - start:.1f} s"
    )


@app.command()
def register(
    inputs: flag.Inputs,
    output: flag.TransformFile,
    force: flag.Force = False,
    frames: flag.Frames = None,
    roi: flag.Roi = None,
    reference: flag.Reference = None,
    masks: flag.Masks = None,
    motion: flag.Motion = "auto",
    cfa: flag.Cfa = None,
    lens: flag.Lens = None,
) -> None:
    """Find each frame's motion, and save it for --transforms."""
    from ..job import Job

    job = Job(inputs, frame_slice(frames), rectangle(roi), reference, masks, cfa, lens)
    with progress_bar() as progress:
        found = job.register(output, motion, force=force, progress=progress)
    name = found.verdicts[found.reference].name
    print(f"wrote {output}: {found.used.sum()} of {len(found.used)} frames aligned to {name}")


@app.command()
def view(
    inputs: flag.Inputs,
    output: flag.Picture = Path("gpusr-view.png"),
    frames: flag.Frames = None,
    roi: flag.Roi = None,
    reference: flag.Reference = None,
    masks: flag.Masks = None,
    zoom: flag.Zoom = 2,
    method: flag.Method = "auto",
    damping: flag.Damping = None,
    psf: flag.Psf = None,
    transforms: flag.Transforms = None,
    motion: flag.Motion = "auto",
    cfa: flag.Cfa = None,
    lens: flag.Lens = None,
    dark: flag.Dark = None,
    flat: flag.Flat = None,
    backend: flag.Backend = "auto",
    memory: flag.Memory = None,
) -> None:
    """Watch the image sharpen in a window. S saves it, under a number if the name is taken."""
    from ..display.viewer.window import show
    from ..job import Job

    given = masks, cfa, lens, transforms, dark, flat, psf
    job = Job(inputs, frame_slice(frames), rectangle(roi), reference, *given, memory)
    show(
        job,
        output,
        {"zoom": zoom, "method": method, "damping": damping, "motion": motion, "backend": backend},
    )


@app.command()
def compare(
    inputs: flag.Inputs,
    frames: flag.Frames = None,
    roi: flag.Roi = None,
    reference: flag.Reference = None,
    masks: flag.Masks = None,
    zoom: flag.Zoom = 2,
    transforms: flag.Transforms = None,
    cfa: flag.Cfa = None,
    lens: flag.Lens = None,
    backend: flag.Backends = None,
) -> None:
    """Check each back end against the CPU reference on your frames, and time it."""
    from ..diagnostics.comparison import compare_backends, table
    from ..job import Job

    job = Job(inputs, frame_slice(frames), rectangle(roi), reference, masks, cfa, lens, transforms)
    with progress_bar() as progress:
        outcomes = compare_backends(**job.load(progress), zoom=zoom, backends=backend, progress=progress)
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
def demo(
    output: flag.Folder = Path("gpusr-demo"), force: flag.Force = False, backend: flag.Backend = "auto"
) -> None:
    """Simulate a shaky burst of a chart, and run the whole pipeline on it."""
    from ..demo import PICTURE, REPORT, run_demo

    with progress_bar() as progress:
        scores = run_demo(output, backend, force=force, progress=progress)
    print_table([(label, f"{score:.1f} dB") for label, score in scores.items()])
    print(f"open {output / PICTURE}, and {output / REPORT}")
