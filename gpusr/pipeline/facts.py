"""The account of a run: what the JSON report holds, and the page shows."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ..camera.colour import looks_like_mosaic
from ..camera.hdr_video import CURVES, coding_of
from ..estimation.findings import Estimates
from ..estimation.motion.fringes import largest_fringe
from ..estimation.validation.resolution import WITH_OTHER_HALF
from ..model.model import Model
from ..operators.backend import Backend
from ..registration.models import Steps
from ..registration.sampling import subpixel_offsets, variety_warning
from ..runtime.spill import thumbnail
from ..solvers.paper import PAPER_DAMPING
from ..tiling.canvas import Canvas
from ..version import __version__
from .assessment import assess
from .extent import REFERENCE, lost_outside
from .left_out import left_out, replaced_reference
from .request import Request

FORMAT = "gpusr-report"
VERSION = 1
# A frame whose mean robust weight is below this is warned of.
NEGLIGIBLE_WEIGHT = 0.05
# The same in a moving scene or among other exposures, where it is usual for a frame to count only in part.
NEGLIGIBLE_IF_FRAMES_DIFFER = 0.002
LARGE_OVERLAY = 1e-3  # of the frame. Any sensor has a few hot pixels.


def concerns_about_frames(request: Request, estimates: Estimates) -> list[str]:
    model = estimates.model
    unnamed = request.leaves_reference_open and not estimates.output.is_bracket
    region = None if request.roi is None else model.motion.region
    if request.method == "lanczos":
        return replaced_reference(estimates.findings.registration, region) * unnamed + _concerns_about_files(
            request
        )
    messages = (
        left_out(estimates.findings.registration, unnamed=unnamed, region=region)
        + _concerns_about_scan(request, model)
        + _concerns_about_pattern(request, estimates)
        + _concerns_about_files(request)
    )
    if request.extent == REFERENCE and request.roi is None:
        messages += lost_outside(model, estimates.findings.registration)
    if request.implies_wcs and not request.target and not request.refine:
        messages.append("the frames are placed by their WCS; if that is only rough, add --refine")
    overruled = model.anchor not in (None, model.reference)
    for index, weight in zip(model.used, _weights(estimates), strict=True):
        frames_differ = estimates.findings.scene != "flat" or model.mixes_exposures
        excused = estimates.output.is_bracket or (
            overruled and index == estimates.findings.registration.reference
        )
        if weight < (NEGLIGIBLE_IF_FRAMES_DIFFER if frames_differ else NEGLIGIBLE_WEIGHT) and not excused:
            name = estimates.reader.burst.names[index]
            messages.append(
                f"{name} hardly counts (weight {weight:.1g}): "
                "it is blurred, noisy or misplaced, or shows something else"
            )
    if overruled:
        veiled, clear = (
            estimates.reader.burst.names[model.used[each]] for each in (model.reference, model.anchor or 0)
        )
        brightness = "sets the brightness, and " if request.photometric == "auto" else ""
        messages.append(
            f"{veiled} differs over much of the picture, so {clear} {brightness}"
            "wins where the frames disagree; "
            "to keep what it shows, name it with --reference"
        )
    variety = variety_warning(model.motion.transforms, model.motion.region, request.zoom)
    return [*messages, variety] if variety and not model.motion.flows else messages


def _concerns_about_files(request: Request) -> list[str]:
    reader = request.reader
    messages = []
    first = reader.burst.metadata[0]
    if first.camera and (names := first.camera.negative.unapplied):
        carried = "; a DNG result carries WarpRectilinear on to the developer" * ("WarpRectilinear" in names)
        messages.append(f"these opcodes of the raw files are not applied: {', '.join(names)}{carried}")
    if request.encoding == "srgb" and (coding := coding_of(first.colour_chunks)) and coding[1] in CURVES:
        messages.append(
            f"the frames have the curve of {CURVES[coding[1]]}, not of sRGB: leave out --encoding"
        )
    if (
        request.cfa is None
        and not reader.cfa
        and looks_like_mosaic(reader.burst.frames[len(reader.burst) // 2])
    ):
        messages.append(
            "the frames look like a Bayer mosaic, though their files name none: "
            "give --cfa with RGGB, BGGR, GRBG or GBRG for colour, or --cfa none"
        )
    return messages


def _concerns_about_scan(request: Request, model: Model) -> list[str]:
    if (offset := model.sensor.scan_offset) is None:
        return []
    sides = ("to the left of", "to the right of") if offset.lines == "rows" else ("higher than", "lower than")
    return [
        f"took out the offset of a two-way scan: odd {offset.lines} lay {abs(offset.shift):.2f} ± "
        f"{max(offset.error, 0.01):.2f} px {sides[offset.shift > 0]} even ones; "
        f"{_plain_stack(request)} keeps it"
    ]


def _concerns_about_pattern(request: Request, estimates: Estimates) -> list[str]:
    model = estimates.model
    offset, flat = model.sensor.pattern
    things = []
    some = np.zeros(1) if offset is None else thumbnail(offset[0], 1024)
    if np.isnan(some).mean() > LARGE_OVERLAY:
        things.append("an overlay or many hot pixels")
    if (offsets := some[np.abs(some) > 0]).size:
        things.append(f"a pattern of offsets (RMS {np.std(offsets) * estimates.reader.span:.2g})")
    if flat is not None:
        things.append(f"dust (up to {thumbnail(flat[0], 1024).max():.0%} of the light)")
    message = (
        f"took out {' and '.join(things)} that stayed with the sensor while the scene moved; "
        f"{_plain_stack(request)} keeps all"
    )
    return [message] if things else []


def _plain_stack(request: Request) -> str:
    """The way to a result that corrects nothing of the sensor."""
    return "a stack without --reject or --local-motion" if request.method == "stack" else "--method stack"


def concerns_about_solve(request: Request, canvas: Canvas) -> list[str]:
    if request.method != "paper" or canvas.history[-1:] <= [2 * request.tolerance]:
        return []
    return [
        f"the solver stopped at a residual of {canvas.history[-1]:.1g}: allow more iterations, or raise λ"
    ]


def gather_facts(
    request: Request,
    estimates: Estimates,
    backend: Backend,
    canvas: Canvas,
    messages: list[str],
    seconds: dict[str, float],
) -> dict[str, Any]:
    model = estimates.model
    output = estimates.output
    is_tuned = model.prior is not None
    motion = model.motion
    burst = estimates.reader.burst
    kernel = request.kernel if model.blur is None else model.psf
    damping = PAPER_DAMPING if request.method == "paper" and request.damping is None else request.damping
    settings = request.settings() | {
        "zoom": float(request.zoom),
        "damping": model.prior.damping if model.prior and request.shows_tuned_image else damping,
        "noise": model.sensor.noise.sigma * estimates.reader.span if is_tuned else None,
        "local_motion": bool(motion.flows),
        "reference": estimates.findings.registration.reference,
        "roi": list(motion.region),
        "bracket_stops": round(model.stops, 2) if estimates.output.is_bracket else None,
        "extent": request.target.name if request.target else request.extent,
        "denoiser": None
        if request.denoiser is None
        else getattr(request.denoiser, "__name__", type(request.denoiser).__name__),
        "cfa": burst.cfa,
        "lens": motion.lens
        and {
            "camera_matrix": motion.lens.camera_matrix.tolist(),
            "distortion": motion.lens.distortion.tolist(),
        },
        "psf": model.blur,
        "widest_psf": estimates.findings.widest_blur,
        "colour_shift": _colour_shift(model),
        "softening": output.softening if is_tuned else None,
        "sharpening": output.sharpening if is_tuned else None,
        "geometry": "mean" if model.anchor is None else "reference",
        "scene": estimates.findings.scene,
        "psf_shape": None if kernel is None else list(kernel.shape),
        "brightening": estimates.development.brightening or 1.0,
        "tiles": len(canvas.finished),
    }
    return {
        "format": FORMAT,
        "version": VERSION,
        "gpusr": __version__,
        "assessment": assess(request, estimates, canvas.summary()),
        "resolution": _resolution(request, estimates),
        "input": {"shape": list(burst.frames.shape), "sample_type": burst.frames.dtype.name},
        "output": {
            "shape": list(motion.output_shape),
            "channels": estimates.reader.channels,
            **canvas.summary(),
        },
        "settings": settings,
        "backend": _backend(backend, canvas.workers.backends),
        "frames": _frames(estimates),
        "convergence": canvas.history,
        "skipped": estimates.findings.skipped,
        "warnings": messages,
        "resumed_tiles": canvas.resumed,
        "seconds": seconds,
    }


def _resolution(request: Request, estimates: Estimates) -> dict[str, Any] | None:
    resolution = estimates.findings.judgement.resolution
    if not resolution or not request.shows_tuned_image:
        return None
    threshold = round(WITH_OTHER_HALF, 3)
    return {
        "multiple": round(resolution.multiple, 2),
        "threshold": threshold,
        **resolution._asdict(),
    }


def _backend(own: Backend, workers: dict[str, str]) -> dict[str, str]:
    """On a cluster, those that solved the tiles."""
    if not workers:
        return {"name": own.name, "reason": own.reason}
    reasons = (f"{name} on the workers: {reason}" for name, reason in sorted(workers.items()))
    return {"name": ", ".join(sorted(workers)), "reason": "; ".join(reasons)}


def _colour_shift(model: Model) -> float:
    """In frame pixels: the furthest that red or blue lies from green."""
    motion = model.motion
    return 0.0 if motion.colours is None else round(largest_fringe(motion.colours, motion.region), 2)


def _weights(estimates: Estimates) -> list[float]:
    return estimates.findings.frame_weights or [1.0] * len(estimates.model.frames)


def _frames(estimates: Estimates) -> list[dict[str, Any]]:
    model = estimates.model
    unknown = dict.fromkeys(("transform", "subpixel_offset", "gain", "offset", "exposure", "blur"))
    frames = [
        asdict(verdict) | unknown | {"weight": 0.0} for verdict in estimates.findings.registration.verdicts
    ]
    offsets = subpixel_offsets(model.motion.transforms, np.round(Steps(model.motion.region).centre)[None])[
        :, 0
    ]
    reader = estimates.reader
    for frame, offset, weight in zip(model.frames, offsets, _weights(estimates), strict=True):
        frames[frame.index] |= frame.described(reader.low, reader.span) | {
            "transform": estimates.findings.registration.transforms[frame.index].tolist(),
            "subpixel_offset": offset.tolist(),
            "weight": weight,
        }
    return frames
