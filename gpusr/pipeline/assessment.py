"""Any harm that a run did, whether the burst was worth it, what held it back, and what to try next."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..estimation.artefacts import Artefacts
from ..estimation.benefit import BLOCKY, Benefit
from ..estimation.model import Model
from ..registration.sampling import distinct_positions
from .request import Request

# In dB. A smaller gain is called little, and a lead over the stack must be as large to be called detail.
LEAST_DECIBELS = 1.0
# In dB. A smaller loss is within the error of the estimate.
LEAST_LOSS = 0.3
# The confirmed fine detail over the result's finest. Sharp frames give 0.6, and a blur of σ = 0.4 px 0.16.
LEAST_ALIASING = 0.2
# A zoom needs so many frames for each output pixel in a frame pixel.
FRAMES_PER_PIXEL = 1.5
# So much of the measurements counts, unless the scene's changes matter.
CALM_SHARE = 0.6
# As a share of an edge's step. The photographs that are sharpest by nature stay below it.
MOST_OVERSHOOT = 0.25
# The share of the stars that may have a pit.
MOST_PITS = 0.2
# The share of all frames' weight that one of them may hold.
MOST_WEIGHT = 0.75

# For each limit: its name in a sentence, and the one thing to try.
LIMITS = {
    "movement": ("the lack of sub-pixel movement", "let the camera move a little between frames"),
    "frames": ("too few frames", "take {wanted} frames or more{lower}"),
    "compression": ("compression", "use raw files, or the camera's best quality"),
    "blur": ("blur: the frames hold little that is finer than their pixels", "check the focus{lower}"),
    "scene": ("the moving scene", "choose a {still}, or take the frames closer together"),
    "noise": ("noise", "take more frames, or give them more light"),
    "zoom": ("mainly the zoom", "try a zoom of {higher}"),
    "method": ("the method", "try the auto method"),
}


def assess(request: Request, model: Model, summary: Mapping[str, float]) -> dict[str, Any]:
    """`summary` is the canvas's. The advice names no flag that the request has."""
    if request.method != "auto" or request.own_prior:  # What the tuning measured is of `auto`'s own image.
        model = replace(model, benefit=None, artefacts=Artefacts(), tuning=None)
    method, benefit, zoom = request.method, model.benefit, model.motion.zoom
    counting = summary["mean_coverage"] * (1 - summary["rejected_share"])
    verdict, outcome = _outcome(method, model, counting)
    limit, needed = _limit(method, model, verdict, counting), _frames_needed(model, zoom)
    cause, advice = LIMITS[limit]
    advice = advice.format(
        wanted=max(int(np.ceil(needed)), 2 * model.depth),
        lower=", or lower the zoom" * (zoom > 2),
        still="still part with --roi" if request.roi is None else "stiller region",
        higher=int(zoom) + 1,
    )
    if model.scene == "seeing" and request.reference is None:
        advice = "the motion looks like seeing, so try --reference mean"
    if method == "auto" and limit == "method":
        advice = (
            "compare it with the built-in prior's result"
            if request.own_prior
            else "run the job afresh to have it assessed"
        )
    artefacts = _artefacts(request, model)
    sentences = [
        *artefacts.values(),
        outcome,
        *_unchecked(model),
        f"Several frames counted over {summary['multi_frame_share']:.0%} of the picture",
        f"The limit was {cause}; {advice}",
    ]
    return {
        "verdict": verdict,
        "gain_db": benefit and round(benefit.decibels, 1),
        "over_stack_db": None if not benefit or benefit.lead is None else round(benefit.lead, 1),
        "artefacts": list(artefacts),
        "limit": limit,
        "text": " ".join(f"{each}." for each in sentences),
    }


def _artefacts(request: Request, model: Model) -> dict[str, str]:
    """By name, what was found and the way round it."""
    found, artefacts = {}, model.artefacts
    if model.psf is None and model.blur is not None:
        way_round = "use the stack method"
    else:
        way_round = "give --psf 0" if request.psf is None else "undo less blur"
    if artefacts.overshoot > MOST_OVERSHOOT:
        found["overshoot"] = (
            f"Edges overshoot by {artefacts.overshoot:.0%}, which shows as halos; {way_round}"
        )
    if artefacts.pits > MOST_PITS:
        found["pits"] = f"{artefacts.pits:.0%} of the stars have a dark pit beside them; {way_round}"
    weights = model.tuning.frame_weights if model.tuning else []
    if len(weights) > 2 and (share := max(weights) / (sum(weights) + 1e-12)) > MOST_WEIGHT:
        name = model.sensor.burst.names[model.used[int(np.argmax(weights))]]
        found["one frame"] = (
            f"One frame, {name}, holds {share:.0%} of the weight; "
            "take another as the reference, or use the stack method to average them all"
        )
    return found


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
    lead = benefit.lead
    loss, rival = max((-benefit.decibels, "lanczos"), (-(lead or 0), "stack"))
    if loss > LEAST_LOSS:
        name = "a plain stack" if rival == "stack" else "one enlarged frame"
        return "harm", f"The result is about {loss:.1f} dB worse than {name}, so use the {rival} method"
    if benefit.decibels < LEAST_DECIBELS:
        return "little", f"Little was gained: less than {LEAST_DECIBELS:g} dB over one enlarged frame"
    amount = f"about {benefit.decibels:.0f} dB over one enlarged frame"
    if lead is not None:
        amount += (
            f", and {lead:.0f} dB over a stack" if lead >= LEAST_DECIBELS else ", but little over a stack"
        )
    if _has_detail(benefit):
        return "detail", f"Real detail was gained: {amount}"
    done = "Mainly noise was removed" if benefit.noise > benefit.detail else "The picture is cleaner"
    return "noise", f"{done}, with little new detail: {amount}"


def _unchecked(model: Model) -> list[str]:
    """What was done to all frames alike, and so cannot be judged by any of them."""
    if model.psf is not None:
        done = "The given blur" if model.blur is None else f"A blur of σ = {model.blur:g} px"
    elif model.tuning and model.tuning.sharpening:
        done = "The camera's sharpening"
    else:
        return []
    return [f"{done} was undone too, which no frame can check, and which is no measured gain"]


def _has_detail(benefit: Benefit) -> bool:
    # Unseen frames share the camera's halos, which flatter the result by up to a dB.
    leads = benefit.lead is None or benefit.lead >= 1.5 * LEAST_DECIBELS
    return leads and benefit.aliasing >= LEAST_ALIASING and benefit.detail > benefit.noise


def _limit(method: str, model: Model, verdict: str, counting: float) -> str:
    motion, benefit, count = model.motion, model.benefit, model.depth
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
