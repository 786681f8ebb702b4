"""The `auto` estimate: rounds of conjugate gradients, with the prior and the weights renewed between them."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .conjugate_gradients import conjugate_gradients
from .levelling import levelled
from .preconditioner import preconditioner
from .prior import Links, mix
from .problem import Problem, Watcher
from .robust import Trust, first_weights, renewed_trust
from .tuning import Tuning

# A fixed schedule treats all tiles alike, and never makes the host wait for a device.
ROUNDS, STEPS_PER_ROUND = 5, 4
# As a share of the noise: slopes below it count as flat.
EDGE_SCALE = 0.5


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
    """One round. It solves for colour components, in which the prior treats each plane apart."""
    projector, xp, basis = problem.projector, problem.projector.xp, np.array(tuning.components)
    strengths = [max(tuning.damping, 1e-6) * each for each in tuning.stiffness]
    links, normal = Links(image, EDGE_SCALE * trust.noise[1:, 1:]), projector.normal(trust.weights)
    buffers = (xp.empty_like(image), xp.empty_like(image[0])) if problem.mosaic else (None, None)

    def apply(components: Array, out: Array) -> None:
        if problem.mosaic:
            normal(mix(basis.T, components, out, buffers[1]), buffers[0])
            mix(basis, buffers[0], out, buffers[1])
        else:  # all channels have the same weights, so turning them changes nothing
            normal(components, out)
        links.add_to(out, components, strengths)

    solution = mix(basis, image)
    residual = xp.empty_like(solution)
    apply(solution, residual)
    xp.subtract(mix(basis, projector.back_project(problem.data * trust.weights)), residual, out=residual)
    diagonal = links.diagonal().reshape(trust.density.shape)
    precondition = preconditioner(problem, trust.density, [strength * diagonal for strength in strengths])
    # Blur and mosaics leave the preconditioner more to miss.
    steps = STEPS_PER_ROUND * (1 if projector is problem.polygons else 2)
    norms = conjugate_gradients(apply, residual, solution, iterations=steps, precondition=precondition)
    return mix(basis.T, solution), norms
