"""Steps that fit the operator A to the patches: the colours' places, the homographies and the blurs."""

from dataclasses import replace

import numpy as np

from ...estimation.blur.edges import Edges
from ...estimation.blur.shake import measure_shake
from ...estimation.blur.shared_blur import shared_blur_from
from ...estimation.motion.fringes import measure_fringes
from ...estimation.motion.refinement import Evidence, movement, refined_transforms
from ...geometry.homography import Floats
from ...registration.models import parameter_counts
from ...registration.sampling import phase_variety
from .state import Skipped
from .tuning import PatchState

# The homographies are refitted at most so many times.
MOST_REFITS = 4
# In frame pixels. Refitting ends when the typical frame moves by less.
SETTLED = 0.008
# As a share of a frame of a wide field. If less of it lies within the patches' key frame, the frame's
# homography is not refitted to them, since that would open its other seams.
LEAST_OVERLAP_TO_REFIT = 0.75
LONE_EXPOSURES = Skipped("no frame has an equal in exposure to be compared with")


def measure_colour_fringes(state: PatchState) -> Skipped | None:
    model = state.model
    if model.sensor.layout.channels != 3:
        return Skipped("the frames are not in colour")
    if state.has_lone_exposures:
        return LONE_EXPOSURES
    fringes = measure_fringes(state.solver.problem, state.solver.average)
    if fringes is not None:  # They were measured in the reference's plane, and belong to the sensor.
        placement = model.frames[model.reference].transform
        fringes = np.linalg.inv(placement) @ fringes @ placement
        fringes[1] = np.eye(3)
    state.model = model.with_sensor(fringes=fringes)
    return None


def measure_frames_shake(state: PatchState) -> Skipped | None:
    """A first measure, against the frames' plain average."""
    model = state.model
    problem = state.solver.problem
    if not state.request.measures_shake or len(model.frames) == 1:
        return Skipped("the method, the given kernels or a single frame leave none to measure")
    if state.has_lone_exposures:
        return LONE_EXPOSURES
    if any(frame.lacks_mesh for frame in model.frames):
        return Skipped("local motion that is not followed would pass for shake")
    shake = measure_shake(problem, state.solver.average)
    # A frame that lines up with the grid is predicted sharper, by up to one of the grid's pixels.
    is_shaken = shake is not None and np.trace(shake, axis1=1, axis2=2).max() > problem.zoom**-2
    state.model = (
        model.with_frames(shake=shake) if shake is not None and is_shaken else model.without("shake")
    )
    return None


def refine_motion(state: PatchState) -> Skipped | None:
    """Refits each homography against the solved image, which has no aliasing, until they have settled."""
    parameters = _free_parameters(state)
    solver = state.solver
    if not state.request.refines:
        return Skipped("the motion is taken as it was given")
    if state.request.refine and not state.request.sky and state.is_part_of_field:
        state.warn("in a wide field, --refine refits only the frames where most overlap")
    if (
        not any(parameters[: state.model.reference] + parameters[state.model.reference + 1 :])
        and state.is_part_of_field
    ):
        return Skipped("no frame lies mostly within another, so a refit would open its other seams")
    if state.model.motion.flows:
        return Skipped("the meshes take up what the homographies miss")
    for number in range(MOST_REFITS):
        before = state.model
        evidence = Evidence.of(solver.estimate, state.processed)
        _set_transforms(state, refined_transforms(before, evidence, parameters))
        state.is_settled = number > 0 and movement(before.motion, state.model.motion) < SETTLED
        if state.is_settled:
            break
        solver.solve_onward(solver.rebuild(state.model))
        # Errors of motion hide the noise that this is measured by.
        state.measure_processing()
    return None


def refine_shake(state: PatchState) -> Skipped | None:
    """Measures each frame's blur again, against the solved image, which models aliasing and has no outliers.

    The patches are then solved afresh, since a wrong kernel leaves marks that further rounds would keep.
    """
    if state.model.frames[0].shake is None:
        return Skipped("no frame is shaken")
    solver = state.solver
    if not solver.has_solved:
        solver.solve_afresh(solver.rebuild(state.model))
    problem = solver.rebuild(state.model)
    if solver.estimate.shifts is not None:
        problem.shift(solver.estimate.shifts)
    shake = measure_shake(problem, solver.estimate.image)
    state.model = state.model.without("shake") if shake is None else state.model.with_frames(shake=shake)
    solver.solve_afresh(solver.rebuild(state.model))
    return None


def measure_shared_blur(state: PatchState) -> Skipped | None:
    """From the edges of the solved image. Halos around them are a further sign of a camera's processing."""
    if not state.request.measures_blur:
        return Skipped("the blur is given, or the method undoes none")
    if state.has_lone_exposures:
        return LONE_EXPOSURES
    estimate = state.solver.estimate
    split = estimate.problem.patches.split
    zoom = estimate.problem.zoom
    densities = split(estimate.weights.density)
    typical = float(np.mean([np.median(each) for each in densities]))
    # The edges of a moving thing rest on the anchor alone, and are soft for want of other frames. Any strong
    # edge may lose up to half of its weight to aliasing, and still counts in full.
    trusts = [np.minimum(2 * each / (typical + 1e-12), 1) ** 2 for each in densities]
    edges = Edges.of(split(estimate.image.mean(axis=0)), zoom, trusts)
    state.processed = max(state.processed, edges.sharpened * state.reader.is_processed)
    found = shared_blur_from(edges, typical * zoom**2, state.processed, phase_variety(state.model.motion))
    state.model = state.model.with_sensor(blur=found.blur)
    state.record(widest_blur=found.widest)
    return None


def _free_parameters(state: PatchState) -> list[int]:
    """How many of each frame's homography may change: 0, 2, 4, 6 or 8."""
    verdicts = state.findings.registration.verdicts
    models = [verdicts[index].motion for index in state.model.used]
    counts = parameter_counts(models, state.request.motion)
    return [
        count if share >= LEAST_OVERLAP_TO_REFIT else 0
        for count, share in zip(counts, state.overlaps, strict=True)
    ]


def _set_transforms(state: PatchState, transforms: Floats) -> None:
    registration = state.findings.registration
    every = registration.transforms.copy()
    every[state.model.used] = transforms / transforms[:, 2:, 2:]
    state.record(registration=replace(registration, transforms=every))
    state.model = state.model.with_frames(transform=transforms)
