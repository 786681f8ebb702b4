"""The choices that shape a result, checked before any work starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from .burst import Burst
from .geometry.homography import Shape
from .geometry.motion import checked_zoom
from .geometry.window import Window
from .operators.backend import BACKENDS, OPERATORS, check_choice
from .registration.models import MODELS
from .sensor import ENCODINGS
from .solvers.paper import SOLVERS

METHODS = ("auto", "paper", "stack", "lanczos")
MOTIONS = ("auto", *MODELS)
PHOTOMETRIC = ("auto", "none")
MOST_OUTPUT_PIXELS = 2**33


@dataclass(frozen=True)
class Options:
    """`gpusr.reconstruct` describes each."""

    zoom: float
    method: str
    damping: float | None
    operator: str
    solver: str
    tolerance: float
    iterations: int
    motion: str
    refine: bool | None
    photometric: str
    encoding: str
    develop: bool
    backend: str

    def __post_init__(self) -> None:
        checked_zoom(self.zoom)
        check_choice("method", self.method, METHODS)
        check_choice("operator", self.operator, OPERATORS)
        check_choice("solver", self.solver, SOLVERS)
        check_choice("motion", self.motion, MOTIONS)
        check_choice("photometric registration", self.photometric, PHOTOMETRIC)
        check_choice("encoding", self.encoding, ENCODINGS)
        check_choice("back end", self.backend, BACKENDS)
        if self.damping is not None and not 0 <= self.damping < np.inf:
            raise ValueError(f"λ is {self.damping}: give a finite number, 0 or more")
        if self.damping is not None and self.method in ("stack", "lanczos"):
            raise ValueError(f"the {self.method} method has no λ: leave it out, or use auto or paper")
        if self.solver != "cg" and self.method != "paper":
            raise ValueError(
                f"the {self.solver} solver is for the paper method: add --method paper, or use cg"
            )
        if self.refine and self.method != "auto":
            raise ValueError(f"the {self.method} method does not refine motion: use the auto method")
        if not 0 < self.tolerance < 1 or self.iterations < 1:
            raise ValueError("the tolerance must lie between 0 and 1, and the iterations be 1 or more")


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
            "lower the zoom, or use --roi"
        )
    return region


def check_reference(reference: int | str, burst: Burst) -> None:
    if reference != "auto" and not (isinstance(reference, Integral) and 0 <= int(reference) < len(burst)):
        raise ValueError(
            f"the reference is {reference!r}: give a frame from 0 to {len(burst) - 1}, or 'auto'"
        )
