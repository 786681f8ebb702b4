"""All that is estimated before the solve, in order. Every tile then shares the one model that results."""

from dataclasses import replace

from ..estimation.findings import Estimates
from ..operators.backend import Backend
from ..runtime.progress import Progress
from .extent import grid_of
from .request import Request
from .steps import brightness, local_motion, noise, optics, placing, validation
from .steps.start import first_state
from .steps.state import State, Step, run_steps
from .steps.tuning import on_patches

# These compare whole frames, mostly in grey.
ON_FRAMES: tuple[Step[State], ...] = (
    placing.measure_scan_offset,
    placing.register_frames,
    placing.keep_sensor_faults,
    brightness.match_brightness,
    local_motion.choose_the_anchor,
    local_motion.follow_local_motion,
)
# These fit the model to the residuals of a solve. A few patches stand for the whole picture.
ON_SOLVES: tuple[Step[State], ...] = (
    on_patches(
        optics.measure_colour_fringes,
        optics.measure_frames_shake,
        noise.measure_noise_level,
        optics.refine_motion,
        optics.refine_shake,
        optics.measure_shared_blur,
        validation.choose_damping,
        validation.judge_result,
    ),
    noise.measure_true_noise,
)
# The share of the memory budget that the grey frames may take.
GREY_SHARE = 1 / 8


def estimate(request: Request, backend: Backend, progress: Progress) -> Estimates:
    """All is measured on the reference frame's own grid, which the output's then replaces."""
    state = first_state(request, backend, progress)
    with request.reader.keeping_greys(GREY_SHARE * request.budget):
        run_steps(ON_FRAMES, state)
    grid = grid_of(request.extent, state.model, request.sky)
    run_steps(ON_SOLVES, state)
    return Estimates(state.reader, replace(state.model, grid=grid), state.findings, state.output)
