"""Whether the burst was worth it, what held it back, and what to try next: in three sentences."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..estimation.benefit import BLOCKY, Benefit
from ..estimation.model import Model
from ..registration.sampling import distinct_positions

LEAST_DECIBELS = 1.0
# A sharp frame has 0.3 or more, and one blurred by σ = 0.4 px has 0.1.
LEAST_ALIASING = 0.12
FRAMES_PER_PIXEL = 1.5  # that a zoom needs, for each output pixel in a frame pixel
CALM_SHARE = 0.6  # of the measurements count, unless the scene's changes matter

# For each limit: its name in a sentence, and the one thing to try.
LIMITS = {
    "movement": ("the lack of sub-pixel movement", "let the camera move a little between frames"),
    "frames": ("too few frames", "take {wanted} frames or more{lower}"),
    "compression": ("compression", "use raw files, or the camera's best quality"),
    "blur": ("blur: the frames hold little that is finer than their pixels", "{unblur}"),
    "scene": ("the moving scene", "choose a still part with --roi, or take the frames closer together"),
    "noise": ("noise", "take more frames, or give them more light"),
    "zoom": ("mainly the zoom", "try --zoom {higher}"),
    "method": ("the method", "try --method auto"),
}


def assess(method: str, model: Model, summary: Mapping[str, float]) -> dict[str, Any]:
    """`summary` is the canvas's."""
    benefit, zoom, share = model.benefit, model.motion.zoom, summary["multi_frame_share"]
    counting = summary["mean_coverage"] * (1 - summary["rejected_share"])
    verdict, outcome = _outcome(method, model, counting)
    limit, needed = _limit(method, model, verdict, counting), _frames_needed(model, zoom)
    cause, advice = LIMITS[limit]
    advice = advice.format(
        wanted=max(int(np.ceil(needed)), 2 * len(model.used)),
        lower=", or lower the zoom" * (zoom > 2),
        unblur=f"check the focus, or try --zoom {2 if zoom > 2 else 1}",
        higher=int(zoom) + 1,
    )
    if model.scene == "seeing" and model.tuning and model.tuning.anchor is not None:
        advice = "the motion looks like seeing, so try --reference mean"
    if method == "auto" and limit == "method":
        advice = "run the job afresh to have it assessed"
    return {
        "verdict": verdict,
        "gain_db": benefit and round(benefit.decibels, 1),
        "limit": limit,
        "text": f"{outcome}. Several frames counted over {share:.0%} of the picture. "
        f"The limit was {cause}; {advice}.",
    }


def _outcome(method: str, model: Model, counting: float) -> tuple[str, str]:
    if len(model.used) == 1:
        return "little", "This is one frame enlarged, so no detail was gained"
    if method == "stack":
        return (
            "noise",
            f"A stack adds no detail, but has about {counting**0.5:.1f} times less noise than one frame",
        )
    if not (benefit := model.benefit):
        return "unmeasured", "The gain in detail was not measured"
    if benefit.decibels < LEAST_DECIBELS:
        return "little", f"Little was gained: less than {LEAST_DECIBELS:g} dB over one enlarged frame"
    amount = f"about {benefit.decibels:.0f} dB over one enlarged frame"
    if _has_detail(benefit):
        return "detail", f"Real detail was gained: {amount}"
    done = "Noise was removed and blur undone" if model.psf is not None else "Mainly noise was removed"
    return "noise", f"{done}, with little new detail: {amount}"


def _has_detail(benefit: Benefit) -> bool:
    return benefit.aliasing >= LEAST_ALIASING and benefit.detail > benefit.noise


def _limit(method: str, model: Model, verdict: str, counting: float) -> str:
    motion, benefit, count = model.motion, model.benefit, len(model.used)
    scene, steps = model.scene, max(int(np.ceil(motion.zoom)), 2)
    if method == "lanczos":
        return "method"
    if benefit and benefit.blockiness > BLOCKY:
        return "compression"
    positions = distinct_positions(motion.transforms, motion.region, steps)
    needed = _frames_needed(model, motion.zoom)
    if count < min(needed, 4):
        return "frames"
    # Local motion may bring positions of its own.
    if positions < min(max(2, steps**2 / 3), 0.75 * count) and scene != "seeing" and verdict != "detail":
        return "movement"
    if scene == "moving" and counting < CALM_SHARE * count:
        return "scene"
    if benefit and benefit.aliasing < LEAST_ALIASING:
        # Strong noise hides fine detail as well as blur does.
        return "noise" if benefit.noise > max(benefit.remaining, benefit.sharpening) else "blur"
    if count < needed:
        return "frames"
    if not benefit:
        return "method"
    if not _has_detail(benefit):
        return "noise"
    if scene == "moving":
        return "scene"
    return "zoom" if counting >= _frames_needed(model, int(motion.zoom) + 1) else "frames"


def _frames_needed(model: Model, zoom: float) -> float:
    return FRAMES_PER_PIXEL * zoom**2 * (2 if model.sensor.cfa else 1)
