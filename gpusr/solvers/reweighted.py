"""The `auto` estimate: rounds of conjugate gradients, with the prior and the weights renewed between them."""

from typing import NamedTuple

from ..runtime.arrays import Array
from .conjugate_gradients import conjugate_gradients
from .levelling import levelled
from .objective import DataTerm, Prior
from .preconditioner import preconditioner
from .prior import mix
from .problem import Problem, Watcher
from .robust import Trust, first_weights, renewed_trust
from .tuning import Tuning

# A fixed schedule treats all tiles alike, and never makes the host wait for a device.
ROUNDS, STEPS_PER_ROUND = 5, 4


class Estimate(NamedTuple):
    problem: Problem  # as it was solved, with the frames levelled
    image: Array
    trust: Trust
    history: list[float]


def solve_auto(
    problem: Problem,
    tuning: Tuning,
    watch: Watcher = lambda *_: None,
    *,
    rounds: int = ROUNDS,
    start: Array | None = None,
) -> Estimate:
    """From the frames that agree with the reference, or onward from an earlier image."""
    weights, image = first_weights(problem, tuning)
    problem, history = levelled(problem, weights, tuning.frame_weights, image), []
    if start is None:
        trust = Trust(
            weights, problem.density(weights), problem.projector.xp.full_like(image[0], tuning.noise)
        )
    else:
        image, trust = start, renewed_trust(problem, start, tuning)
    del weights
    for number in range(rounds):
        if number:
            del trust
            trust = renewed_trust(problem, image, tuning)
        image, norms = improve(problem, tuning, image, trust)
        history += norms
        watch((number + 1) / rounds, image.copy)
    return Estimate(problem, image, trust, history)


def improve(problem: Problem, tuning: Tuning, image: Array, trust: Trust) -> tuple[Array, list[float]]:
    """One round: a few steps toward the minimum of the objective, as it stands around `image`."""
    data_term, prior = DataTerm(problem, trust.weights, tuning), Prior(image, trust.noise, tuning)

    def apply(components: Array, out: Array) -> None:
        data_term.apply(components, out)
        prior.add_to(out, components)

    solution = mix(data_term.basis, image)
    residual = problem.projector.xp.empty_like(solution)
    apply(solution, residual)
    problem.projector.xp.subtract(data_term.pull(), residual, out=residual)
    precondition = preconditioner(problem, trust.density, prior.diagonals())
    # Blur and mosaics leave the preconditioner more to miss.
    steps = STEPS_PER_ROUND * (1 if problem.projector is problem.polygons else 2)
    norms = conjugate_gradients(apply, residual, solution, iterations=steps, precondition=precondition)
    return mix(data_term.basis.T, solution), norms
