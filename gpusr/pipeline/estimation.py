"""All that is estimated before the solve, in order. Every tile then shares the one model that results."""

from dataclasses import replace

from ..estimation.findings import Estimates
from ..operators.backend import Backend
from ..runtime.progress import Progress
from .extent import grid_of
from .request import Request
from .steps import brightness, local_motion, noise, optics, placing, reference, sensor, validation
from .steps.state import State, Step, run_steps
from .steps.tuning import on_patches

STEPS: tuple[Step[State], ...] = (
    # Where each frame lies. `register` runs these, and stops.
    sensor.measure_scan_offset,
    reference.order_exposures,
    reference.select_frames,
    placing.chain_overlaps,
    reference.choose_reference,
    placing.align_to_reference,
    placing.adjust_overlaps,
    placing.correct_pointing,
    sensor.separate_pattern,
    # How the aligned frames still differ.
    sensor.drop_what_the_method_ignores,
    sensor.mask_hot_pixels,
    sensor.notice_bleeding,
    brightness.match_brightness,
    local_motion.choose_the_anchor,
    local_motion.follow_local_motion,
    # What only the residuals of a solve show. A few patches stand for the whole picture.
    on_patches(
        optics.measure_colour_fringes,
        optics.measure_frames_shake,
        noise.measure_noise_level,
        optics.refine_motion,
        optics.refine_shake,
        optics.measure_shared_blur,
        validation.solve_patches_again,
        validation.choose_damping,
        validation.judge_result,
        elsewhere=(noise.measure_frames_noise, optics.measure_frames_shake, optics.refine_shake),
    ),
    noise.measure_true_noise,
)
PLACING = STEPS[: STEPS.index(sensor.separate_pattern) + 1]
ON_GREY_FRAMES = STEPS[: STEPS.index(local_motion.follow_local_motion) + 1]
# The share of the memory budget that the grey frames may take while those steps run.
GREY_SHARE = 1 / 8


def estimate(request: Request, backend: Backend, progress: Progress) -> Estimates:
    """All is measured in the reference frame's plane. The output's grid is laid on that at the end."""
    state = run_on_grey_frames(ON_GREY_FRAMES, request, backend, progress)
    grid = grid_of(request.extent, state.model, request.sky)  # It may be refused, so it comes early.
    run_steps(STEPS[len(ON_GREY_FRAMES) :], state)
    return Estimates(state.reader, replace(state.model, grid=grid), state.findings, state.output)


def run_on_grey_frames(
    steps: tuple[Step[State], ...], request: Request, backend: Backend, progress: Progress
) -> State:
    state = State.of(request, backend, progress)
    with request.reader.greys.keeping(GREY_SHARE * request.budget):
        run_steps(steps, state)
    return state
