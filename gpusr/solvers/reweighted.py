"""The `auto` estimate: rounds of conjugate gradients, with the prior and the weights renewed between them."""

from typing import NamedTuple

from ..runtime.arrays import Array, HostArray
from .conjugate_gradients import conjugate_gradients
from .levelling import levelled
from .mesh import refit_mesh
from .objective import DataTerm, Prior
from .preconditioner import preconditioner
from .prior import mix
from .problem import Problem, Watcher
from .start import first_image, sky_floor
from .trust import Trust, measure_trust
from .tuning import Tuning

# A fixed schedule treats all tiles alike, and never makes the host wait for a device.
ROUNDS, STEPS_PER_ROUND = 5, 4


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
    image, trust = (start.image, start.trust) if start else (first_image(problem, tuning), None)
    history, floor = [], sky_floor(problem, tuning) if tuning.roundness else None
    for number in range(rounds):
        if problem.motion.flow:
            refit_mesh(problem, image, tuning)
        trust = measure_trust(problem, image, tuning, trust)
        if number == (0 if start else 1):  # the first trust is too rough to tell shading from a moving thing
            problem = levelled(problem, trust.weights, image)
        image, norms = improve(problem, tuning, image, trust)
        if floor is not None:
            image = problem.projector.xp.maximum(image, floor)
        history += norms
        watch((number + 1) / rounds, image.copy)
    assert trust
    return Estimate(problem, image, trust, history, problem.polygons.footprints.shifts)


def improve(problem: Problem, tuning: Tuning, image: Array, trust: Trust) -> tuple[Array, list[float]]:
    """One round: a few steps toward the minimum of the objective, as it stands around `image`."""
    data_term, prior = DataTerm(problem, trust.weights, tuning), Prior(image, trust.noise, tuning)

    def apply(components: Array, out: Array) -> None:
        data_term.apply(components, out)
        prior.add_to(out, components)

    solution = mix(data_term.basis, image)
    residual = problem.projector.xp.empty_like(solution)
    apply(solution, residual)
    problem.projector.xp.subtract(data_term.pull(image), residual, out=residual)
    precondition = preconditioner(problem, trust.density, prior.diagonals())
    # Blur, mosaics and the uneven weights of a moving scene leave the preconditioner more to miss.
    steps = STEPS_PER_ROUND + (
        4 if problem.projector is not problem.polygons else 2 if tuning.scene != "flat" else 0
    )
    norms = conjugate_gradients(apply, residual, solution, iterations=steps, precondition=precondition)
    return mix(data_term.basis.T, solution), norms
