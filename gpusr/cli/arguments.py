"""Each flag, declared once for all the commands that take it."""

from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

FRAMES, MOTION, METHOD, SENSOR, OUTPUT, MACHINE = "Frames", "Motion", "Method", "Sensor", "Output", "Machine"


def _flag(panel: str, metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


def _switch(panel: str, name: str, text: str) -> Any:
    return typer.Option(name, metavar=" ", help=text, rich_help_panel=panel)


Inputs: TypeAlias = Annotated[
    list[Path], typer.Argument(metavar="INPUT", help="A folder, files, a glob or a video.", readable=False)
]
Frames: TypeAlias = Annotated[str | None, _flag(FRAMES, "A:B[:STEP]", "Take only these, counting from 0.")]
Roi: TypeAlias = Annotated[
    str | None, _flag(FRAMES, "X,Y,W,H", "Follow and show only this part of the reference frame.")
]
Reference: TypeAlias = Annotated[
    str | None,
    _flag(FRAMES, "N|NAME|auto", "The frame that the output overlays: the first, or with auto the sharpest."),
]
Masks: TypeAlias = Annotated[
    Path | None,
    _flag(FRAMES, "PATH", "Pictures that are 0 where a pixel must not count: one, or one a frame."),
]

Transforms: TypeAlias = Annotated[
    Path | None, _flag(MOTION, "PATH", "Known motion: JSON, .npy, text or a VGG folder. Found if left out.")
]
Motion: TypeAlias = Annotated[
    str, _flag(MOTION, "MODEL", "auto, translation, similarity, affine or homography.")
]
Refine: TypeAlias = Annotated[
    bool | None,
    _switch(
        MOTION, "--refine/--no-refine", "Refit the motion to the result. By default, unless it was given."
    ),
]
Photometric: TypeAlias = Annotated[str, _flag(MOTION, "auto|none", "Fit each frame a gain and an offset.")]

Zoom: TypeAlias = Annotated[float, _flag(METHOD, "FACTOR", "Output pixels across one frame pixel, 1 to 32.")]
Method: TypeAlias = Annotated[str, _flag(METHOD, "NAME", "auto, paper, stack or lanczos.")]
Damping: TypeAlias = Annotated[
    float | None, _flag(METHOD, "NUMBER", "More is smoother. auto chooses it; paper uses 0.05.", "--lambda")
]
Psf: TypeAlias = Annotated[
    str | None, _flag(METHOD, "SIGMA|FILE", "Blur to undo: a Gaussian's width in frame pixels, or a kernel.")
]
Operator: TypeAlias = Annotated[str, _flag(METHOD, "NAME", "polygon or bilinear.")]
Solver: TypeAlias = Annotated[str, _flag(METHOD, "NAME", "For the paper method: cg, lsqr or lbfgs.")]
Tolerance: TypeAlias = Annotated[
    float, _flag(METHOD, "NUMBER", "For the paper method: the residual to stop at.")
]
Iterations: TypeAlias = Annotated[int, _flag(METHOD, "N", "For the paper method: the most steps to take.")]

Cfa: TypeAlias = Annotated[str | None, _flag(SENSOR, "PATTERN", "A Bayer mosaic: RGGB, BGGR, GRBG or GBRG.")]
Lens: TypeAlias = Annotated[
    Path | None, _flag(SENSOR, "FILE", "OpenCV's calibration: YAML, JSON, XML or .npz.")
]
Dark: TypeAlias = Annotated[Path | None, _flag(SENSOR, "PATH", "Dark frames, to subtract.")]
Flat: TypeAlias = Annotated[Path | None, _flag(SENSOR, "PATH", "Flat fields, to divide by.")]
Encoding: TypeAlias = Annotated[str, _flag(SENSOR, "linear|srgb", "srgb decodes the frames to light first.")]
Linear: TypeAlias = Annotated[
    bool, _switch(SENSOR, "--linear", "Leave a result from raw files in linear light.")
]

Picture: TypeAlias = Annotated[
    Path, _flag(OUTPUT, "FILE", "PNG, TIFF, JPEG, FITS or .npy.", "--output", "-o")
]
TransformFile: TypeAlias = Annotated[
    Path, _flag(OUTPUT, "FILE", ".json, .npy, .txt or .csv.", "--output", "-o")
]
Folder: TypeAlias = Annotated[Path, _flag(OUTPUT, "DIR", "The folder to write to.", "--output", "-o")]
Depth: TypeAlias = Annotated[str | None, _flag(OUTPUT, "8|16|float", "By default, that of the input.")]
Reports: TypeAlias = Annotated[
    list[Path] | None, _flag(OUTPUT, "FILE", "An .html page about the run, or .json. May be repeated.")
]
Force: TypeAlias = Annotated[
    bool, _switch(OUTPUT, "--force", "Overwrite existing files, but never an input.")
]

Backend: TypeAlias = Annotated[str, _flag(MACHINE, "NAME", "auto, gl, gl-gather, cpu or reference.")]
Backends: TypeAlias = Annotated[
    list[str] | None, _flag(MACHINE, "NAME", "Only this one of gl, gl-gather and cpu. May be repeated.")
]
Memory: TypeAlias = Annotated[
    str | None, _flag(MACHINE, "SIZE", "Such as 4GB. By default, most of what is free.")
]
Workers: TypeAlias = Annotated[int | None, _flag(MACHINE, "N", "Start a local cluster, one worker a GPU.")]
Scheduler: TypeAlias = Annotated[str | None, _flag(MACHINE, "ADDRESS", "Join a dask.distributed cluster.")]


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
