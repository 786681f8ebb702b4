"""The closing words of a run: any harm that it did, what was gained, and what held it back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..estimation.findings import Estimates
from ..estimation.validation.benefit import BLOCKY
from ..estimation.validation.judging import Judgement
from ..model.model import Model
from ..registration.sampling import distinct_positions
from .advice import advice_for, frames_needed
from .request import Request

# In dB. A smaller gain is called little.
LEAST_DECIBELS = 1.0
# In dB: the lead over the stack that counts as detail. The unseen frames share a camera's halos, which
# flatters the result by up to a dB.
LEAST_LEAD = 1.5
# In dB. A smaller loss is within the error of the estimate.
LEAST_LOSS = 0.3
# A smaller gain in resolution is within the error of its measure.
LEAST_MULTIPLE = 1.1
# `Benefit.aliasing` says how much of the result's finest detail the frames' aliasing confirms. Sharp frames
# give 0.6, and a blur of σ = 0.4 px gives 0.16.
LEAST_ALIASING = 0.2
# If a moving scene keeps less than this share of its samples, the motion is the limit.
CALM_SHARE = 0.6
# As a share of an edge's step. The photographs that are sharpest by nature stay below it.
MOST_OVERSHOOT = 0.25
# The share of the stars that may have a pit.
MOST_PITS = 0.2
# The share of all frames' weight that one of them may hold.
MOST_WEIGHT = 0.75
# With several frames over a smaller share of the picture, the closing words say so.
WELL_COVERED = 0.9
# Users read no more sentences than this.
MOST_SENTENCES = 3


def assess(request: Request, estimates: Estimates, summary: Mapping[str, float]) -> dict[str, Any]:
    """`summary` is the canvas's."""
    model = estimates.model
    if not request.shows_tuned_image:
        estimates = replace(
            estimates, findings=replace(estimates.findings, judgement=Judgement(), frame_weights=None)
        )
    benefit = estimates.findings.judgement.benefit
    effective_frames = summary["mean_coverage"] * (1 - summary["rejected_share"])
    verdict, outcome = _outcome(request.method, estimates, effective_frames)
    limit = _limit(request.method, estimates, verdict, effective_frames)
    artefacts = _artefacts(request, estimates)
    by_importance = [
        next(iter(artefacts.values()), None),
        outcome,
        None if artefacts else advice_for(request, estimates, verdict, limit),
        _thin_cover(estimates, summary["multi_frame_share"]),
        _unchecked(model),
    ]
    sentences = [each for each in by_importance if each][:MOST_SENTENCES]
    return {
        "verdict": verdict,
        "gain_db": benefit and round(benefit.decibels, 1),
        "over_stack_db": None if not benefit or benefit.lead is None else round(benefit.lead, 1),
        "artefacts": list(artefacts),
        "limit": limit,
        "text": " ".join(f"{each}." for each in sentences),
    }


def _artefacts(request: Request, estimates: Estimates) -> dict[str, str]:
    """By name, what was found and the way round it."""
    model = estimates.model
    found = {}
    artefacts = estimates.findings.judgement.artefacts
    undoes_blur = model.psf is not None or model.blur is None  # `blur` is None if the user gave kernels.
    if not undoes_blur:
        way_round = "the stack method draws none"
    else:
        way_round = "give --psf 0" if request.psf is None else "undo less blur"
    # Only the undoing of a blur draws halos. Without it, they are the scene's or the camera's own.
    if undoes_blur and artefacts.overshoot > MOST_OVERSHOOT:
        found["overshoot"] = (
            f"Edges overshoot by {artefacts.overshoot:.0%}, which shows as halos; {way_round}"
        )
    if artefacts.pits > MOST_PITS:
        found["pits"] = f"{artefacts.pits:.0%} of the stars or bright spots have a dark pit; {way_round}"
    weights = [] if estimates.output.is_bracket else estimates.findings.frame_weights or []
    if len(weights) > 2 and (share := max(weights) / (sum(weights) + 1e-12)) > MOST_WEIGHT:
        name = estimates.reader.burst.names[model.used[int(np.argmax(weights))]]
        found["one frame"] = (
            f"One frame, {name}, holds {share:.0%} of the weight; "
            "take another as the reference, or use the stack method to average them all"
        )
    return found


def _outcome(method: str, estimates: Estimates, effective_frames: float) -> tuple[str, str]:
    model = estimates.model
    if len(model.frames) == 1:
        return "little", "This is one frame enlarged, so no detail was gained"
    if estimates.output.is_bracket:
        return "detail", f"The bracket gave {model.stops:.1f} stops more range than one exposure has"
    if method == "stack":
        return (
            "noise",
            f"A stack adds no detail, but has about {effective_frames**0.5:.1f} times less noise "
            "than one frame",
        )
    if not (benefit := estimates.findings.judgement.benefit):
        return "unmeasured", "The gain in detail was not measured"
    lead = benefit.lead
    loss, name = max((-benefit.decibels, "one enlarged frame"), (-(lead or 0), "a plain stack"))
    if loss > LEAST_LOSS:
        return "harm", f"The result is about {loss:.1f} dB worse than {name}"
    if benefit.decibels < LEAST_DECIBELS:
        return "little", f"Little was gained: less than {LEAST_DECIBELS:g} dB over one enlarged frame"
    amount = f"about {benefit.decibels:.0f} dB over one enlarged frame"
    if lead is not None:
        amount += (
            f", and {lead:.0f} dB over a stack" if lead >= LEAST_DECIBELS else ", but little over a stack"
        )
    if _has_detail(estimates.findings.judgement):
        resolution = estimates.findings.judgement.resolution
        multiple = resolution.multiple if resolution else 0
        finer = f"{multiple:.1f} times a frame's resolution, " if multiple >= LEAST_MULTIPLE else ""
        return "detail", f"Real detail was gained: {finer}{amount}"
    done = "Mainly noise was removed" if benefit.noise > benefit.detail else "The picture is cleaner"
    return "noise", f"{done}, with little new detail: {amount}"


def _thin_cover(estimates: Estimates, share: float) -> str | None:
    model = estimates.model
    if len(model.frames) == 1 or estimates.output.is_bracket or share >= WELL_COVERED:
        return None
    return f"Only {share:.0%} of the picture was made from more than one frame"


def _unchecked(model: Model) -> str | None:
    """What was done to all frames alike, and so cannot be judged by any of them."""
    if model.psf is None:
        return None
    done = "The given blur" if model.blur is None else f"A blur of σ = {model.blur:g} px"
    return f"{done} was undone too, which no frame can check, so it is not counted"


def _has_detail(judgement: Judgement) -> bool:
    benefit = judgement.benefit
    resolution = judgement.resolution
    # At a low zoom, the output's own pixels cap the resolution.
    if not benefit or (resolution and resolution.multiple < LEAST_MULTIPLE and not resolution.fills_output):
        return False
    leads = benefit.lead is None or benefit.lead >= LEAST_LEAD
    return leads and benefit.aliasing >= LEAST_ALIASING and benefit.detail > benefit.noise


def _limit(method: str, estimates: Estimates, verdict: str, effective_frames: float) -> str:
    """What held the result back most: the first cause that applies. docs/method.md lists them."""
    model = estimates.model
    motion = model.motion
    benefit = estimates.findings.judgement.benefit
    count = model.depth
    scene = estimates.findings.scene
    steps = max(int(np.ceil(motion.zoom)), 2)
    if method == "lanczos":
        return "method"
    if benefit and benefit.blockiness > BLOCKY:
        return "compression"
    positions = distinct_positions(motion.transforms, motion.region, steps)
    needed = frames_needed(model, motion.zoom)
    if count < min(needed, 2**2):  # too few to fill even the pixels of zoom 2
        return "frames"
    # Most frames repeat a position, and under a third of all are taken. Seeing brings positions of its own.
    if positions < min(max(2, steps**2 / 3), 0.75 * count) and scene != "seeing" and verdict != "detail":
        return "movement"
    if scene == "moving" and effective_frames < CALM_SHARE * count:
        return "scene"
    if benefit and benefit.aliasing < LEAST_ALIASING:
        # Strong noise hides fine detail as well as blur does.
        return "noise" if benefit.noise > max(benefit.remaining, benefit.sharpening) else "blur"
    if count < needed:
        return "frames"
    if not benefit:
        return "method"
    if not _has_detail(estimates.findings.judgement):
        return "noise"
    if scene == "moving":
        return "scene"
    return "zoom" if effective_frames >= frames_needed(model, int(motion.zoom) + 1) else "frames"
