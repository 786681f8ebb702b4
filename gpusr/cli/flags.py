"""Each flag, declared once for all the commands that take it."""

from collections.abc import Callable
from inspect import Parameter, Signature
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

FRAMES = "Frames"
MOTION = "Motion"
METHOD = "Method"
SENSOR = "Sensor"
OUTPUT = "Output"
MACHINE = "Machine"
REQUIRED = Parameter.empty


class Flag(NamedTuple):
    annotation: Any
    default: Any


def _flag(panel: str, kind: Any, default: Any, metavar: str, text: str, *names: str) -> Flag:
    option = typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)
    return Flag(Annotated[kind | None if default is None else kind, option], default)


def _switch(panel: str, default: bool | None, name: str, text: str) -> Flag:
    return _flag(panel, bool, default, " ", text, name)


_INPUTS = typer.Argument(metavar="INPUT", hidden=True, readable=False)
WRITING = {
    "output": _flag(OUTPUT, Path, REQUIRED, "FILE", "PNG, TIFF, JPEG, DNG, FITS or .npy.", "--output", "-o"),
    "depth": _flag(OUTPUT, str, None, "8|16|float", "By default, that of the input."),
    "report": _flag(
        OUTPUT, list[Path], None, "FILE", "An .html page about the run, or .json. May be repeated."
    ),
    "force": _switch(OUTPUT, False, "--force", "Overwrite existing files, but never an input."),
}
RECONSTRUCTING = {
    "inputs": Flag(Annotated[list[Path], _INPUTS], REQUIRED),
    "frames": _flag(FRAMES, str, None, "A:B[:STEP]", "Take only these, counting from 0."),
    "keep": _flag(FRAMES, str, None, "N|P%", "Use only so many of the sharpest frames."),
    "roi": _flag(FRAMES, str, None, "X,Y,W,H", "Follow and show only this part of the reference frame."),
    "extent": _flag(
        FRAMES,
        str,
        "reference",
        "NAME|FILE",
        "What the output shows: reference, union, common, or the grid of a FITS file.",
    ),
    "reference": _flag(
        FRAMES,
        str,
        None,
        "N|NAME|auto|mean",
        "The frame that the output overlays: the first, or with auto the sharpest. "
        "mean gives the frames' mean geometry, for seeing.",
    ),
    "masks": _flag(
        FRAMES, Path, None, "PATH", "Pictures that are 0 where a pixel must not count: one, or one a frame."
    ),
    "zoom": _flag(METHOD, float, 2, "FACTOR", "Output pixels across one frame pixel, 1 to 32."),
    "method": _flag(METHOD, str, "auto", "NAME", "auto, paper, stack or lanczos."),
    "damping": _flag(
        METHOD, float, None, "NUMBER", "More is smoother. auto chooses it; paper uses 0.05.", "--lambda"
    ),
    "psf": _flag(
        METHOD,
        str,
        None,
        "SIGMA|FILE",
        "Blur to undo: a Gaussian's width in frame pixels, a kernel, or 0 for none. auto measures it.",
    ),
    "sharpen": _flag(METHOD, float, 0, "AMOUNT", "To taste: 1 is clearly crisper, and -1 clearly softer."),
    "variance": _switch(
        OUTPUT, False, "--variance", "Also give each pixel's variance: in a FITS file, or beside it."
    ),
    "operator": _flag(METHOD, str, "polygon", "NAME", "polygon or bilinear."),
    "solver": _flag(METHOD, str, "cg", "NAME", "For the paper method: cg, lsqr or lbfgs."),
    "tolerance": _flag(METHOD, float, 1e-3, "NUMBER", "For the paper method: the residual to stop at."),
    "iterations": _flag(METHOD, int, 500, "N", "For the paper method: the most steps to take."),
    "transforms": _flag(
        MOTION, Path, None, "PATH", "Known motion: JSON, .npy, text, a VGG folder, or wcs for FITS headers."
    ),
    "motion": _flag(MOTION, str, "auto", "MODEL", "auto, translation, similarity, affine or homography."),
    "refine": _switch(
        MOTION,
        None,
        "--refine/--no-refine",
        "Refit the motion to the result. By default, unless it was given.",
    ),
    "local_motion": _switch(
        MOTION,
        None,
        "--local-motion/--no-local-motion",
        "Follow depth and moving things. By default, where the frames show any.",
    ),
    "reject": _switch(
        METHOD,
        None,
        "--reject/--no-reject",
        "Remove rays and trails: auto does, and stack if told. --no-reject keeps a meteor in the reference.",
    ),
    "photometric": _flag(MOTION, str, "auto", "auto|none", "Fit each frame a gain and an offset."),
    "bracket": _switch(
        METHOD,
        None,
        "--bracket/--no-bracket",
        "Merge the exposures into linear light, or keep the frames' units. By default the frames decide.",
    ),
    "cfa": _flag(SENSOR, str, None, "PATTERN", "A Bayer mosaic: RGGB, BGGR, GRBG or GBRG; or none."),
    "lens": _flag(SENSOR, Path, None, "FILE", "OpenCV's calibration: YAML, JSON, XML or .npz."),
    "dark": _flag(SENSOR, Path, None, "PATH", "Dark frames, to subtract."),
    "flat": _flag(SENSOR, Path, None, "PATH", "Flat fields, to divide by."),
    "encoding": _flag(SENSOR, str, "linear", "linear|srgb", "srgb decodes the frames to light first."),
    "linear": _switch(SENSOR, False, "--linear", "Leave a result from raw files in linear light."),
    "backend": _flag(MACHINE, str, "auto", "NAME", "auto, gl, gl-gather, cpu or reference."),
    "memory": _flag(MACHINE, str, None, "SIZE", "Such as 4GB. By default, most of what is free."),
    "workers": _flag(MACHINE, int, None, "N", "Start a local cluster, one worker a GPU."),
    "scheduler": _flag(MACHINE, str, None, "ADDRESS", "Join a dask.distributed cluster."),
}
DRY_RUN = _switch(OUTPUT, False, "--dry-run", "Say what would be done, and write nothing.")
BATCH = {
    "inputs": Flag(Annotated[Path, typer.Argument(metavar="FOLDER", hidden=True, readable=False)], Path()),
    "output": _flag(
        OUTPUT, Path, Path("gpusr-batch"), "DIR", "The folder for the results.", "--output", "-o"
    ),
    "ending": _flag(
        OUTPUT, str, None, "ENDING", "By default dng for raw files, fits for FITS, and else tif.", "--format"
    ),
    "force": _switch(OUTPUT, False, "--force", "Do finished bursts again."),
}
MACHINE_REPORT = _flag(OUTPUT, Path, None, "FILE", "Also time the back ends, and write it all to this .json.")
TRANSFORM_FILE = _flag(OUTPUT, Path, REQUIRED, "FILE", ".json, .npy, .txt or .csv.", "--output", "-o")
FOLDER = _flag(OUTPUT, Path, Path("gpusr-demo"), "DIR", "The folder to write to.", "--output", "-o")
BACKENDS = _flag(MACHINE, list[str], None, "NAME", "Only this one of gl, gl-gather and cpu. May be repeated.")


def named(names: str) -> dict[str, Flag]:
    return {name: (WRITING | RECONSTRUCTING)[name] for name in names.split()}


def takes(**flags: Flag) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these flags. Typer reads them from its signature, and passes them by name."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        parameters = [
            Parameter(name, Parameter.KEYWORD_ONLY, default=flag.default, annotation=flag.annotation)
            for name, flag in flags.items()
        ]
        command.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {name: flag.annotation for name, flag in flags.items()}
        return command

    return decorate


def frame_slice(text: str | None) -> slice | None:
    if text is None:
        return None
    try:
        numbers = [int(part) if part.strip() else None for part in text.split(":")]
    except ValueError:
        numbers = []
    if len(numbers) not in (2, 3):
        raise ValueError(f"--frames is {text!r}: give A:B or A:B:STEP, such as 0:20")
    return slice(*numbers)


def rectangle(text: str | None) -> tuple[int, ...] | None:
    try:
        return None if text is None else tuple(int(part) for part in text.split(","))
    except ValueError:
        raise ValueError(f"--roi is {text!r}: give X,Y,W,H in whole pixels, such as 100,80,200,120") from None
