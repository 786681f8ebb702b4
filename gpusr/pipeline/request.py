"""What a caller asked for. It is the library's one list of options."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..camera.burst import Frames, as_burst
from ..camera.reader import ENCODINGS, Reader
from ..camera.units import FrameUnits
from ..geometry.lens import Lens
from ..geometry.motion import checked_zoom
from ..geometry.window import Window
from ..io.fits.wcs import Target, has_wcs, read_target
from ..model.model import Model
from ..operators.backend import BACKENDS, OPERATORS, check_choice
from ..operators.optics import psf_kernel, psf_values
from ..priors.denoiser import Denoiser
from ..registration.models import MODELS
from ..registration.outcome import Registration
from ..registration.sky import Sky
from ..runtime.arrays import HostArray
from ..runtime.memory import budget_in_bytes
from ..runtime.progress import Reporter
from ..solvers.methods import METHODS
from ..solvers.paper import SOLVERS
from .checks import check_reference, checked_region, kept_count
from .extent import COMMON, EXTENTS, REFERENCE, UNION, grid_of
from .supplied import WCS, sky_motion, supplied_motion

MOTIONS = ("auto", *MODELS)
PHOTOMETRIC = ("auto", "none")
MEAN = "mean"
# The methods that can use `auto`'s outliers and meshes.
TUNED = ("auto", "stack")
# At a lower zoom the output's pixels cannot hold what shifted frames show, so `auto` solves finer and bins.
LEAST_ZOOM = 1.5
# Beyond this amount either way, a picture is a poster or a smear. A larger number is likely a percentage.
MOST_SHARPENING = 3
# A plain field is a setting. Inputs describe the frames, and resources do not change the result.
INPUT = {"kind": "input"}
RESOURCE = {"kind": "resource"}
Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True, eq=False)
class Request:
    """`reconstruct` describes each field. All are checked before any work starts."""

    frames: Frames = field(metadata=INPUT)
    transforms: ArrayLike | Registration | str | None = field(default=None, metadata=INPUT)
    _: KW_ONLY
    zoom: float = 2.0
    method: str = "auto"
    damping: float | None = None
    denoiser: Callable[[HostArray, float], ArrayLike] | None = field(default=None, metadata=INPUT)
    masks: ArrayLike | None = field(default=None, metadata=INPUT)
    reference: int | str | None = field(default=None, metadata=INPUT)
    roi: Sequence[int] | None = field(default=None, metadata=INPUT)
    extent: str | os.PathLike[str] = field(default=REFERENCE, metadata=INPUT)
    keep: int | str | None = None
    motion: str = "auto"
    refine: bool | None = None
    local_motion: bool | None = None
    reject: bool | None = None
    photometric: str = "auto"
    bracket: bool | None = None
    psf: float | ArrayLike | None = field(default=None, metadata=INPUT)
    sharpen: float = 0.0
    encoding: str = "linear"
    cfa: str | None = field(default=None, metadata=INPUT)
    lens: Lens | None = field(default=None, metadata=INPUT)
    dark: Frames | None = field(default=None, metadata=INPUT)
    flat: Frames | None = field(default=None, metadata=INPUT)
    develop: bool = True
    variance: bool = False
    operator: str = "polygon"
    solver: str = "cg"
    tolerance: float = 1e-3
    iterations: int = 500
    backend: str = "auto"
    memory: int | str | None = field(default=None, metadata=RESOURCE)
    workers: int | None = field(default=None, metadata=RESOURCE)
    scheduler: Any = field(default=None, metadata=RESOURCE)
    checkpoint: str | os.PathLike[str] | None = field(default=None, metadata=RESOURCE)
    progress: Reporter | None = field(default=None, metadata=RESOURCE)
    preview: Callable[[HostArray, tuple[int, int]], None] | None = field(default=None, metadata=RESOURCE)

    def __post_init__(self) -> None:
        self._check_settings()
        self._check_extent()
        vars(self)["asked_zoom"] = self.zoom
        check_reference(self.reference_frame or 0, self.reader.burst)
        if self.sky and self.sky.grid:
            object.__setattr__(self, "zoom", self.sky.grid.zoom)  # All that follows needs the true one.
        _ = self.region, self.budget, self.supplied, self.count, self.placed_model  # each checks itself
        if self.kernel is not None and self.method in ("stack", "lanczos"):
            raise ValueError(
                f"the {self.method} method cannot undo blur: leave out the PSF, or use auto or paper"
            )
        if self.kernel is not None and self.kernel.shape[:-2] not in ((), (len(self.reader.burst),)):
            raise ValueError(
                f"the PSF has shape {self.kernel.shape}, which is {len(self.kernel)} kernels for "
                f"{len(self.reader.burst)} frames: give one grey kernel, or one for each frame"
            )

    @cached_property
    def reader(self) -> Reader:
        return Reader(as_burst(self.frames, self.cfa), self.masks, self.dark, self.flat, self.encoding)

    @cached_property
    def region(self) -> Window:
        shape = self.reader.shape_of(self.sky.registration.reference) if self.sky else self.reader.shape
        return checked_region(self.roi, shape, self.zoom)

    @cached_property
    def sky(self) -> Sky | None:
        if not isinstance(self.transforms, str) and not self.implies_wcs:
            return None
        name = self.transforms if isinstance(self.transforms, str) else WCS
        union = self.extent == UNION
        reference = self.reference_frame
        return sky_motion(name, self.reader, reference, self.lens, union=union, target=self.target)

    @cached_property
    def target(self) -> Target | None:
        """The grid of a FITS file."""
        return None if self.extent in EXTENTS else read_target(Path(self.extent))

    @cached_property
    def implies_wcs(self) -> bool:
        """Frames that have a WCS are placed by it on a wider grid, unless their motion is to be found."""
        if self.transforms is not None or self.extent in (REFERENCE, COMMON):
            return False
        is_free = self.motion == "auto" and not self.lens and not self.local_motion
        return bool(self.target) or (is_free and all(map(has_wcs, self.reader.burst.metadata)))

    @cached_property
    def placed_model(self) -> Model | None:
        """On the grid of the extent, if the motion is known. A grid past the limit is refused."""
        if self.extent == REFERENCE or not self.supplied:
            return None
        model = Model.of(self.reader, self.supplied, self.region, self.zoom, self.lens).on_sky(self.sky)
        return replace(model, grid=grid_of(self.extent, model, self.sky))

    @cached_property
    def own_prior(self) -> Denoiser | None:
        reader = self.reader
        has_channels = bool(reader.cfa) or reader.burst.frames.ndim == 4
        return None if self.denoiser is None else Denoiser(self.denoiser, FrameUnits.of(reader), has_channels)

    @cached_property
    def denoiser_digest(self) -> str | None:
        if not self.own_prior:
            return None
        # Stored jobs were digested in these units, whatever the frames' own.
        units = FrameUnits(self.reader.low, self.reader.span)
        return replace(self.own_prior, units=units).digest(self.reader.channels)

    @property
    def is_tuned(self) -> bool:
        """Whether `auto`'s model is estimated: for its image, or for a stack's outliers and meshes."""
        return self.method == "auto" or bool(self.reject or self.local_motion or self.mean_geometry)

    @property
    def shows_tuned_image(self) -> bool:
        """Whether the result is `auto`'s own image, which is the one that tuning judges."""
        return self.method == "auto" and not self.own_prior

    @cached_property
    def budget(self) -> int:
        return budget_in_bytes(self.memory)

    @cached_property
    def kernel(self) -> HostArray | None:
        """The PSF on the output's grid."""
        return psf_kernel(self.psf, self.zoom)

    @property
    def binning(self) -> int:
        """The solve's pixels across one of the output's. A given kernel ties it to the output's grid."""
        return 2 if self.method == "auto" and self.zoom < LEAST_ZOOM and self.blur is not None else 1

    @property
    def mean_geometry(self) -> bool:
        return isinstance(self.reference, str) and self.reference == MEAN

    @property
    def reference_frame(self) -> int | str | None:
        """The frame that the others are registered to: an index, "auto", or None for the default."""
        return None if self.mean_geometry else self.reference

    @property
    def count(self) -> int:
        """Of the frames that are kept."""
        return kept_count(self.keep, len(self.reader.burst))

    @property
    def blur(self) -> float | None:
        """The PSF's σ, or None for a kernel."""
        sigma = psf_values(self.psf)
        return None if sigma.ndim else float(sigma)

    @cached_property
    def supplied(self) -> Registration | None:
        if self.transforms is None or self.sky:
            return self.sky.registration if self.sky else None
        return supplied_motion(self.transforms, self.reader, self.reference_frame, self.region, self.lens)

    @property
    def refines(self) -> bool:
        return self.supplied is None if self.refine is None else self.refine

    @property
    def seeks_local_motion(self) -> bool:
        if self.local_motion is None:
            return self.method == "auto" and self.motion == "auto" and self.refine is not False
        return self.local_motion

    @property
    def seeks_bracket(self) -> bool:
        """Whether the frames are left to show if they are a bracket."""
        return (
            self.bracket is None
            and self.photometric == "auto"
            and self.keep is None
            and self.method != "lanczos"
        )

    @property
    def measures_blur(self) -> bool:
        """Whether the blur that all frames share is measured."""
        return self.method == "auto" and self.psf is None

    @property
    def measures_shake(self) -> bool:
        """Only kernels for each frame take the place of the frames' measured blurs."""
        return self.method == "auto" and (self.kernel is None or self.kernel.ndim == 2)

    @property
    def leaves_reference_open(self) -> bool:
        """Whether a bad first frame may give way as the reference."""
        return self.reference_frame is None and self.keep is None and not self.supplied

    @property
    def names_reference(self) -> bool:
        return self.reference_frame not in (None, "auto")

    def settings(self, *, defaults: bool = True) -> dict[str, Any]:
        """By name; without `defaults`, only those that the caller changed."""
        values = {each: getattr(self, each.name) for each in fields(self) if not each.metadata}
        return {each.name: value for each, value in values.items() if defaults or value != each.default}

    def without_effect(self) -> list[str]:
        """A warning for each option that was given, and that nothing will read."""
        method = f"with the {self.method} method"
        alone = self.method == "lanczos"
        changed = set(self.settings(defaults=False))
        is_raw = bool(self.reader.burst.metadata[0].camera)
        cases = [
            ("iterations", self.method != "paper", f"{method}; it is for --method paper"),
            ("tolerance", self.method != "paper", f"{method}; it is for --method paper"),
            ("operator", alone or self.method == "stack", method),
            ("photometric", alone, method),
            ("motion", alone, method),
            ("motion", not alone and self.supplied and not self.refines, "on given motion without --refine"),
            (
                "zoom",
                self.target and vars(self)["asked_zoom"] not in (Request.zoom, self.zoom),
                "when a file gives the grid",
            ),
            ("bracket", alone, method),
            ("reject", self.method not in TUNED, method),
            ("local_motion", self.method not in TUNED, method),
            ("refine", not self.is_tuned and not self.sky, method),
            ("develop", not is_raw, "on frames that are not camera raw files"),
        ]
        return [
            f"{self._flag(name)} has no effect {reason}"
            for name, applies, reason in cases
            if applies and name in changed | {"zoom"}
        ]

    def _flag(self, name: str) -> str:
        """The flag that gives an option its value."""
        if name == "develop":
            return "--linear"
        return f"--{'no-' * (getattr(self, name) is False)}{name.replace('_', '-')}"

    def _check_settings(self) -> None:
        checked_zoom(self.zoom)
        for name in ("damping", "sharpen", "tolerance", "iterations"):
            if isinstance(value := getattr(self, name), str | bytes):
                raise ValueError(f"{name} is the text {value!r}: give a number")
        if np.ndim(self.sharpen) or np.asarray(self.sharpen).dtype.kind in "Oc":
            raise ValueError(f"sharpen is {self.sharpen!r}: give one real number, or 0 for none")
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
        if not abs(self.sharpen) <= MOST_SHARPENING:
            raise ValueError(
                f"sharpen is {self.sharpen}: give −{MOST_SHARPENING} to {MOST_SHARPENING}, "
                "where 1 is clearly crisper and −1 clearly softer"
            )
        if self.sharpen and self.method != "auto":
            raise ValueError(f"the {self.method} method does not sharpen: leave the amount out, or use auto")
        if self.solver != "cg" and self.method != "paper":
            raise ValueError(
                f'the {self.solver} solver is for the paper method: add method="paper", or use cg'
            )
        if self.refine and not (self.is_tuned or isinstance(self.transforms, str) or self.implies_wcs):
            raise ValueError(f"the {self.method} method does not refine motion: use the auto method")
        if self.local_motion not in (None, True, False):
            raise ValueError(
                f"local_motion is {self.local_motion!r}: give True, False, or None to let the frames decide"
            )
        if self.local_motion and self.method not in TUNED:
            raise ValueError(f"the {self.method} method follows no local motion: use auto or stack")
        if self.bracket not in (None, True, False):
            raise ValueError(
                f"bracket is {self.bracket!r}: give True, False, or None to let the frames decide"
            )
        if self.bracket and self.photometric == "none":
            raise ValueError('a bracket is merged by its frames\' gains: leave out photometric="none"')
        if self.reject not in (None, True, False):
            raise ValueError(f"reject is {self.reject!r}: give True, False, or None for the method's default")
        if self.reject and self.method not in TUNED:
            raise ValueError(f"the {self.method} method rejects no outliers: use auto or stack")
        if self.mean_geometry and (self.method not in TUNED or self.local_motion is False):
            raise ValueError(
                "the mean geometry comes from the frames' local motion: "
                "use auto or stack with local motion, or name a frame as the reference"
            )
        if self.denoiser is not None and not callable(self.denoiser):
            raise ValueError(
                f"the denoiser is {self.denoiser!r}: give a function of an image and its noise's σ"
            )
        if self.denoiser is not None and self.method != "auto":
            raise ValueError(f'the {self.method} method takes no denoiser: give method="auto"')
        if self.denoiser is not None and self.variance:
            raise ValueError(
                "a denoiser's result gets no error bars: leave out the variance, or the denoiser"
            )
        if self.denoiser is not None and self.damping == 0:
            raise ValueError("at a damping of 0 the denoiser would not count: give more, or leave it out")
        if self.variance not in (True, False):
            raise ValueError(f"variance is {self.variance!r}: give True or False")
        if self.variance and self.method == "lanczos":
            raise ValueError("the lanczos method gives no error bars: use auto, paper or stack")
        if not 0 < self.tolerance < 1 or self.iterations < 1:
            raise ValueError("the tolerance must lie between 0 and 1, and the iterations be 1 or more")

    def _check_extent(self) -> None:
        if self.extent == REFERENCE:
            return
        is_path = isinstance(self.extent, str | os.PathLike) and self.extent not in EXTENTS
        if not (Path(self.extent).is_file() if is_path else self.extent in EXTENTS):
            raise ValueError(
                f"there is no extent {str(self.extent)!r}: choose one of {', '.join(EXTENTS)}, "
                "or give a FITS file"
            )
        if self.roi is not None:
            raise ValueError("a region and an extent both say what the output shows: give only one")
        if is_path and not isinstance(self.transforms, str | None):
            raise ValueError("frames are put on a file's grid by their WCS: leave out the transforms")
        if is_path and (self.local_motion or self.mean_geometry):
            raise ValueError("local motion is not followed on a file's grid: leave one of the two out")


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse settings that no frames could take, before any are read."""
    names = {each.name for each in fields(Request) if not each.metadata} - {"refine"}
    settings = {name: value for name, value in options.items() if name in names and value is not None}
    Request(np.zeros((1, 2, 2)), **settings, memory=options.get("memory"))


def with_arguments_of(
    build: Callable[Arguments, Request],
) -> Callable[[Callable[[Request], Outcome]], Callable[Arguments, Outcome]]:
    """Let a function of a request be called with the request's fields, for `help` and type checkers too."""

    def decorate(function: Callable[[Request], Outcome]) -> Callable[Arguments, Outcome]:
        @wraps(function)
        def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Outcome:
            return function(build(*arguments, **keywords))

        returns = function.__annotations__["return"]
        call.__signature__ = inspect.signature(build).replace(return_annotation=returns)  # type: ignore[attr-defined]
        call.__annotations__ = {each.name: each.type for each in fields(Request)} | {"return": returns}
        return call

    return decorate
