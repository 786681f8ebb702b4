"""The `auto` estimate: rounds of conjugate gradients, with the prior and the weights renewed between them."""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, HostArray
from .conjugate_gradients import conjugate_gradients
from .levelling import levelled
from .mesh import refit_mesh
from .objective import DataTerm, Prior
from .preconditioner import preconditioner
from .prior import mix
from .problem import Problem, Watcher
from .start import first_image, lower_bound
from .trust import Trust, measure_trust
from .tuning import Tuning

# A fixed schedule treats all tiles alike, and never makes the host wait for a device.
ROUNDS, STEPS_PER_ROUND = 5, 4
# Frames whose mean weight is above this hardly disagree.
CALM_WEIGHT = 0.95


class Estimate(NamedTuple):
    problem: Problem  # as it was solved, with the frames levelled
    image: Array
    trust: Trust
    history: list[float]
    shifts: HostArray | None  # the local motion that it ended with


def solve_auto(
    problem: Problem,
    tuning: Tuning,
    watch: Watcher = lambda *_: None,
    *,
    rounds: int = ROUNDS,
    start: Estimate | None = None,
) -> Estimate:
    """From an upscale of the trusted frame, or onward from an earlier estimate."""
    if start and start.shifts is not None:
        problem.shift(start.shifts)
    average = problem.average(problem.weights)
    image, trust = (start.image, start.trust) if start else (first_image(problem, tuning, average), None)
    history, floor = [], lower_bound(problem, tuning, average)
    del average
    renewals, data_term = _renewals(problem, tuning, onward=start is not None), None
    for number in range(rounds):
        if data_term is None or number in renewals:
            data_term = None  # frees its stencil
            if problem.motion.flow:
                refit_mesh(problem, image, tuning)
            predictions = problem.predicted(image)
            trust = measure_trust(problem, image, predictions, tuning, trust)
            # The first trust is too rough to tell shading from a moving thing.
            if number == (0 if start else renewals[0]):
                problem = levelled(problem, trust, predictions)
            data_term = DataTerm(problem, trust, tuning, predictions)
            del predictions
        image, norms = improve(data_term, tuning, image)
        if floor is not None:
            image = problem.projector.xp.maximum(image, floor)
        history += norms
        watch((number + 1) / rounds, image.copy)
    assert trust
    return Estimate(problem, image, trust, history, problem.polygons.footprints.shifts)


def _renewals(problem: Problem, tuning: Tuning, *, onward: bool) -> tuple[int, ...]:
    """The rounds before which the trust is measured anew. That is most of the work of a solve."""
    if tuning.scene == "moving":  # mesh and weights settle better with two rounds between their changes
        return 1, 3
    if tuning.scene == "seeing" or np.mean(tuning.frame_weights) <= CALM_WEIGHT:
        return 1, 2, 3, 4
    if onward:
        return ()
    return (1, 3) if problem.cfa else (1,)  # the first image of a mosaic is poor


def improve(data_term: DataTerm, tuning: Tuning, image: Array) -> tuple[Array, list[float]]:
    """One round: a few steps toward the minimum of the objective, as it stands around `image`."""
    problem, trust = data_term.problem, data_term.trust
    prior = Prior(image, trust.noise, tuning)

    def apply(components: Array, out: Array) -> None:
        data_term.apply(components, out)
        prior.add_to(out, components)

    solution = mix(data_term.basis, image)
    residual = problem.projector.xp.empty_like(solution)
    apply(solution, residual)
    problem.projector.xp.subtract(data_term.pull, residual, out=residual)
    precondition = preconditioner(problem, trust.density, prior.links.diagonal, prior.strengths)
    # Blur, mosaics and the uneven weights of a moving scene leave the preconditioner more to miss.
    steps = STEPS_PER_ROUND + 2 * (problem.projector is not problem.polygons or tuning.scene != "flat")
    norms = conjugate_gradients(apply, residual, solution, iterations=steps, precondition=precondition)
    return mix(data_term.basis.T, solution), norms
