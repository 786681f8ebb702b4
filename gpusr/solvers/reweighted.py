"""The loop of `auto`: meshes and weights, and then the image by conjugate gradients."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..priors.interface import Prior, QuadraticForm
from ..priors.links import mix
from ..runtime.arena import empty_like
from ..runtime.arithmetic import difference_quotient, stepped
from ..runtime.arrays import Array, ArrayModule
from ..runtime.fusion import fused, per_plane
from .likelihood.start import first_image
from .likelihood.weights import Start, Weights, weigh
from .linear.conjugate_gradients import conjugate_gradients
from .linear.preconditioner import preconditioner
from .meshes.refitting import refit_meshes
from .objective import DataTerm, steps_for
from .problem import Problem, Watcher

# The rounds that follow each weighing of the samples. The prior is renewed in each round. A fixed schedule
# treats all tiles alike, and never waits for a device.
SCHEDULE = 2, 2
# From this zoom on, the image is free enough to explain a small moving thing's samples by a comb along its
# path. One more weighing, after the first round, takes those out in time.
HIGH_ZOOM = 2.5
SCHEDULE_AT_HIGH_ZOOM = 1, 2, 2
# The rounds that another prior then gets. ADMM needs about so many.
ROUNDS_OF_ANOTHER_PRIOR = 12
# Each round starts so far beyond the last, as a share of that one's step: Nesterov's extrapolation. Renewing
# the prior only creeps toward sharp edges, and with this four rounds go as far as five would.
MOMENTUM = 0.5
# `response_of` adds this share of the noise to the data, and divides the change by it. All of the noise would
# double the data's variance.
NUDGE = 0.25


class Estimate(NamedTuple):
    problem: Problem
    image: Array
    weights: Weights
    history: list[float]
    shifts: Array | None  # the meshes that it ended with
    moved: Array  # (k, h, w) or (k, 1, 1): how far they have left the homographies, from 0 to 1
    start: Start


class Descent:
    """An image on its way to the objective's minimum, round by round."""

    def __init__(self, image: Array, prior: Prior, floor: Array, momentum: float = MOMENTUM) -> None:
        self.image = image
        self.rounds = 0
        self._prior = prior
        self._floor = floor
        self._momentum = momentum
        self._previous = image
        self._form: QuadraticForm | None = None

    def advance(self, data_term: DataTerm) -> list[float]:
        """One round. Returns the residual's norm at each step."""
        # The first round's step is mostly away from the start, and says little of where the rest will go.
        ahead = (
            _extrapolated(self.image, self._previous, self._momentum)[0] if self.rounds > 1 else self.image
        )
        self._previous = self.image
        self._form = self._prior.around(ahead, data_term.weights.sigma, self._form)
        self.image, norms = Round(data_term, self._form, ahead).solved(self._floor)
        self.rounds += 1
        return norms

    def finished(self) -> Array:
        assert self._form
        return self._prior.finished(self.image, self._form)


@fused
def _extrapolated(xp: ArrayModule, image: Array, previous: Array, share: float) -> tuple[Array]:
    return (image + share * (image - previous),)


def solve_auto(
    problem: Problem,
    watch: Watcher = lambda *_: None,
    *,
    schedule: Sequence[int] | None = None,
    earlier: Estimate | None = None,
    reject: bool = True,
    only_outliers: bool = False,
) -> Estimate:
    """Solve from an upscale of the anchor, or onward from an earlier estimate of the same part.

    Without `reject`, the anchor has no outliers. `only_outliers` is as in `weigh`.
    """
    model = problem.model
    prior = model.prior
    assert prior
    if schedule is None:
        schedule = SCHEDULE if problem.zoom < HIGH_ZOOM else SCHEDULE_AT_HIGH_ZOOM
    if earlier and earlier.shifts is not None:
        problem.shift(earlier.shifts)
    if earlier and earlier.problem.patches.has_windows_of(problem.patches):
        start = earlier.start
        weights = earlier.weights
    else:
        start = first_image(problem.upright, reject=reject, only_outliers=only_outliers)
        weights = None
    image = earlier.image if earlier else start.image
    history = []
    # A homography that must stand in for a mesh is as uncertain as one.
    moved = per_plane(image, [frame.lacks_mesh for frame in model.frames])
    descent = Descent(image, prior, start.floor)
    for number, rounds in enumerate(schedule, 1):
        if problem.motion.flows:
            moved = refit_meshes(problem, descent.image, model.anchor)
        # Only the last data term decides where the solve ends, so only that one needs the exact polygons.
        seen = problem if number == len(schedule) and rounds else problem.upright
        predictions = seen.predicted(descent.image)
        weights = weigh(seen, descent.image, predictions, weights, start, moved, only_outliers=only_outliers)
        if not rounds:
            continue
        data_term = DataTerm(seen, weights, prior, descent.image, predictions)
        del predictions
        for _ in range(rounds):
            history += descent.advance(data_term)
            watch(descent.rounds / sum(schedule), descent.image.copy)
        del data_term  # This frees its memory.
    assert weights
    return Estimate(problem, descent.image, weights, history, problem.shifts, moved, start)


def solve_under_prior(estimate: Estimate, prior: Prior, watch: Watcher) -> Estimate:
    """Under the estimate's motion and weights, but with another prior."""
    problem = estimate.problem
    floor = estimate.start.floor
    data_term = DataTerm(problem, estimate.weights, prior, estimate.image, problem.predicted(estimate.image))
    descent = Descent(estimate.image, prior, floor, momentum=0)
    history = []
    for _ in range(ROUNDS_OF_ANOTHER_PRIOR):
        history.append(descent.advance(data_term)[0])
        watch(descent.rounds / ROUNDS_OF_ANOTHER_PRIOR, descent.image.copy)
    return estimate._replace(image=problem.projector.xp.maximum(descent.finished(), floor), history=history)


def variance_of_average(estimate: Estimate) -> Array:
    """(H, W): the noise that is left in the frames' weighted average, over one frame pixel."""
    problem = estimate.problem
    variance = problem.model.sensor.noise.variance(estimate.image.mean(axis=0)) * problem.variance_scale
    return variance / problem.projector.xp.maximum(estimate.weights.density * problem.zoom**2, 1)


def response_of(estimate: Estimate) -> Callable[[Array], Array]:
    """How the image changes when noise is added to the data, under the final weights.

    It takes two rounds. The prior is renewed between them, since it gives way where noise looks like an edge.
    """
    # The response is a difference of two solves, in which the error of the upright squares cancels.
    problem = estimate.problem.upright
    prior = problem.model.prior
    assert prior
    image = estimate.image
    data_term = DataTerm(problem, estimate.weights, prior, image, problem.predicted(image))
    right_hand_side = data_term.right_hand_side
    floor = estimate.start.floor
    # The first round's equations are the same for any noise.
    first = Round(data_term, prior.around(image, estimate.weights.sigma), image)

    def solved() -> Array:
        return improve(data_term, prior, first.solved(floor)[0], floor)[0]

    unchanged = solved()

    def respond(noise: Array) -> Array:
        data_term.right_hand_side = stepped(right_hand_side, data_term.pull_of(noise), NUDGE)
        return difference_quotient(solved(), unchanged, NUDGE)

    return respond


def improve(data_term: DataTerm, prior: Prior, image: Array, floor: Array) -> tuple[Array, list[float]]:
    """One round: a few steps toward the objective's minimum, as it stands around `image`."""
    return Round(data_term, prior.around(image, data_term.weights.sigma), image).solved(floor)


class Round:
    """The normal equations of the objective around an image. They act on colour components."""

    def __init__(self, data_term: DataTerm, form: QuadraticForm, image: Array) -> None:
        self._data_term = data_term
        self._image = image
        self._form = form
        self._precondition = preconditioner(
            data_term.problem, data_term.density, self._form.diagonal, self._form.strengths
        )

    def solved(self, floor: Array) -> tuple[Array, list[float]]:
        """The new image, for the data term's right-hand side as it is now; and the residual's norms."""
        term = self._data_term
        xp = term.problem.projector.xp
        solution = mix(term.basis, self._image)
        residual = empty_like(solution)
        self._apply(solution, residual)
        xp.subtract(term.right_hand_side, residual, out=residual)
        if self._form.linear is not None:
            residual += self._form.linear
        steps = steps_for(term.problem)
        norms = conjugate_gradients(
            self._apply, residual, solution, iterations=steps, precondition=self._precondition
        )
        image = mix(term.basis.T, solution, residual)
        return xp.maximum(image, floor, out=image), norms

    def _apply(self, components: Array, out: Array) -> None:
        self._data_term.apply(components, out)
        self._form.add_product(out, components)
