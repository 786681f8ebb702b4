"""The one thing to try next, if anything is likely to help.

Only `auto` measures enough to advise, so no two methods send a user to each other. No advice asks for a flag
that was given.
"""

import math

from ..estimation.findings import Estimates
from ..model.model import Model
from ..model.noise import SHADING_FACTOR
from .request import Request

# A zoom of z has z² unknowns for each frame pixel. Random offsets repeat some places, so it needs this many
# times as many frames, and twice that on a mosaic.
FRAMES_PER_PIXEL = 1.5
# In frame pixels. A lens in focus blurs by a smaller σ.
OUT_OF_FOCUS = 0.7
# In cycles per frame pixel. A frame that resolves less has no aliasing for movement to turn into detail.
SHARP_FRAME = 0.4


def advice_for(request: Request, estimates: Estimates, verdict: str, limit: str) -> str | None:
    """A sentence, without its full stop. `verdict` and `limit` are the assessment's."""
    model = estimates.model
    if estimates.output.is_bracket or not request.shows_tuned_image or len(model.frames) == 1:
        return None
    if verdict == "harm":
        return _against_harm(request, estimates)
    if estimates.findings.scene == "seeing" and request.reference is None:
        return "The motion looks like seeing, so try --reference mean for a picture without its warp"
    if limit == "frames":
        return _more_frames(request, estimates)
    if limit == "blur":
        return _against_blur(estimates)
    resolution = estimates.findings.judgement.resolution
    if limit == "movement" and resolution and resolution.frame > SHARP_FRAME:
        return "The frames hardly moved, so let the camera shift a little between them"
    if limit == "zoom" and resolution and resolution.fills_output:
        return f"The detail fills the output's pixels, so try a zoom of {int(model.motion.zoom) + 1}"
    if limit == "compression":
        return "Compression hid the finest detail, so use raw files or the camera's best quality"
    benefit = estimates.findings.judgement.benefit
    if limit == "noise" and benefit and benefit.noise > benefit.detail:
        return _against_noise(estimates)
    return None


def frames_needed(model: Model, zoom: float) -> float:
    return FRAMES_PER_PIXEL * zoom**2 * (2 if model.sensor.layout.cfa else 1)


def _against_harm(request: Request, estimates: Estimates) -> str:
    if request.damping is not None or request.psf is not None:
        return "Try again without --lambda and --psf, so that both are measured"
    benefit = estimates.findings.judgement.benefit
    stack_is_best = benefit and benefit.lead is not None and benefit.lead < benefit.decibels
    return f"The {'stack' if stack_is_best else 'lanczos'} method should do better here"


def _more_frames(request: Request, estimates: Estimates) -> str | None:
    model = estimates.model
    needed = math.ceil(frames_needed(model, model.motion.zoom))
    if model.depth >= needed:
        return None
    if model.depth < len(model.frames):
        return f"Each place was in only about {model.depth} of the frames, so let them overlap more"
    # There were frames enough, but some were left out.
    if request.keep is not None or len(estimates.findings.registration.used) >= needed:
        return None
    # The frames that a high zoom asks for add nothing if the lens has no such detail.
    resolution = estimates.findings.judgement.resolution
    enough = max(math.ceil(2 * resolution.result), 2) if resolution else math.inf
    if enough <= model.motion.zoom - 1:
        return f"A zoom of {enough} would hold all the detail that was found"
    return f"This zoom needs more frames, so take {max(needed, 2 * model.depth)} or more"


def _against_noise(estimates: Estimates) -> str:
    noise = estimates.model.sensor.noise
    if SHADING_FACTOR * noise.shading**2 > noise.sigma**2:
        return "Haze, shadows or compression that differ between the frames hid detail, so take more frames"
    return "Noise hid the finest detail, so take more frames or give them more light"


def _against_blur(estimates: Estimates) -> str | None:
    model = estimates.model
    if estimates.reader.is_8_bit_colour:
        return "The frames hold little fine detail; if a camera processed them, use its raw files"
    if (model.blur or 0) > OUT_OF_FOCUS and estimates.findings.scene != "seeing":
        return "The frames are more blurred than a lens in focus leaves them, so check the focus"
    return None
