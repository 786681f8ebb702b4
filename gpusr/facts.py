"""The account of a run: what the JSON report holds, and the page shows."""

from dataclasses import asdict
from typing import Any

import numpy as np

from .alignment import left_out
from .model import Model
from .operators.backend import Backend
from .options import Options
from .registration.assessment import subpixel_offsets, variety_warning
from .registration.models import Steps
from .solvers.paper import PAPER_DAMPING
from .tiling.canvas import Canvas
from .version import __version__

FORMAT, VERSION = "gpusr-report", 1
NEGLIGIBLE_WEIGHT = 0.05


def concerns(model: Model, options: Options) -> list[str]:
    """What the user should know about the frames."""
    if options.method == "lanczos":
        return []
    seen, messages = model.seen, left_out(model.registration)
    overruled = model.tuning and model.tuning.arbiter != seen.reference
    for index, weight in zip(seen.used, _weights(model), strict=True):
        if weight < NEGLIGIBLE_WEIGHT and not (overruled and index == model.registration.reference):
            name = seen.sensor.burst.names[index]
            messages.append(
                f"{name} hardly counts (weight {weight:.1g}): "
                "it is blurred, noisy or misplaced, or shows something else"
            )
    if model.tuning and overruled:
        veiled, clear = (
            seen.sensor.burst.names[seen.used[each]] for each in (seen.reference, model.tuning.arbiter)
        )
        messages.append(
            f"{veiled} alone differs over much of the picture, so {clear} wins where the frames disagree; "
            "to keep what it shows, name it with --reference"
        )
    variety = variety_warning(seen.motion.transforms, seen.motion.region, options.zoom)
    return [*messages, variety] if variety else messages


def gather_facts(
    model: Model,
    options: Options,
    backend: Backend,
    canvas: Canvas,
    messages: list[str],
    seconds: dict[str, float],
) -> dict[str, Any]:
    seen, motion, burst = model.seen, model.seen.motion, model.seen.sensor.burst
    damping = PAPER_DAMPING if options.method == "paper" and options.damping is None else options.damping
    settings = asdict(options) | {
        "zoom": float(options.zoom),
        "damping": model.tuning.damping if model.tuning else damping,
        "noise": model.tuning and model.tuning.noise * seen.sensor.span,
        "reference": model.registration.reference,
        "roi": list(motion.region),
        "cfa": burst.cfa,
        "lens": motion.lens
        and {
            "camera_matrix": motion.lens.camera_matrix.tolist(),
            "distortion": motion.lens.distortion.tolist(),
        },
        "psf_shape": None if seen.psf is None else list(seen.psf.shape),
        "brightening": seen.brightening if options.develop else 1.0,
        "tiles": len(canvas.finished),
    }
    return {
        "format": FORMAT,
        "version": VERSION,
        "gpusr": __version__,
        "input": {"shape": list(burst.frames.shape), "sample_type": burst.frames.dtype.name},
        "output": {"shape": list(motion.output_shape), "channels": seen.sensor.channels, **canvas.summary()},
        "settings": settings,
        "backend": {"name": backend.name, "reason": backend.reason},
        "frames": _frames(model),
        "convergence": canvas.history,
        "warnings": messages,
        "resumed_tiles": canvas.resumed,
        "seconds": seconds,
    }


def _weights(model: Model) -> list[float]:
    return model.tuning.frame_weights if model.tuning else [1.0] * len(model.seen.used)


def _frames(model: Model) -> list[dict[str, Any]]:
    seen = model.seen
    unknown = dict.fromkeys(("transform", "subpixel_offset", "gain", "offset"))
    frames = [asdict(verdict) | unknown | {"weight": 0.0} for verdict in model.registration.verdicts]
    offsets = subpixel_offsets(seen.motion.transforms, np.round(Steps(seen.motion.region).centre)[None])[:, 0]
    for number, (index, weight) in enumerate(zip(seen.used, _weights(model), strict=True)):
        gain = seen.gains[number]
        frames[index] |= {
            "transform": model.registration.transforms[index].tolist(),
            "subpixel_offset": offsets[number].tolist(),
            "gain": gain.tolist(),
            "offset": (seen.offsets[number] * seen.sensor.span + (1 - gain) * seen.sensor.low).tolist(),
            "weight": weight,
        }
    return frames
