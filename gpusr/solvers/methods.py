"""The four ways to solve a problem."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..model.output import Output
from ..operators.backend import Backend
from ..priors.denoiser import Denoiser, DenoiserPrior
from ..runtime.arithmetic import difference_quotient, stepped
from ..runtime.arrays import Array, ArrayModule, module_of
from ..runtime.fusion import fused
from .averaging import feathered, frame_factors
from .censoring import with_cores_filled, without_underestimates
from .cutout import Cutout
from .paper import PAPER_DAMPING, solve_paper
from .problem import Problem, Watcher
from .reweighted import (
    NUDGE,
    SCHEDULE,
    Estimate,
    response_of,
    solve_auto,
    solve_under_prior,
    variance_of_average,
)
from .sharpening import sharpened, softened, without_sharpening
from .upscale import lanczos
from .variance import Errors, Finish, errors_by_probes, errors_of_average

# Raise a method's number when it gives other pictures from the same model. A stored job then says so.
REVISIONS = {"auto": 10, "paper": 5, "stack": 9, "lanczos": 1}
METHODS = tuple(REVISIONS)


class Solution(NamedTuple):
    image: Array  # (c, H, W)
    coverage: Array
    rejected: Array
    history: list[float]
    errors: Errors | None = None

    @classmethod
    def plain(cls, image: Array, coverage: Array, history: list[float] | None = None) -> "Solution":
        return cls(image, coverage, module_of(coverage).zeros_like(coverage, np.float32), history or [])


class Method(ABC):
    def prepared(self, cutout: Cutout, backend: Backend) -> Cutout:
        """What `solve` takes. This is the host's work alone, which can go on while a device solves."""
        return cutout.prepared(backend)

    @abstractmethod
    def solve(self, cutout: Cutout, backend: Backend, watch: Watcher, finish: Finish | None) -> Solution:
        """With `finish`, the solution has the errors of the image that it makes."""


class Lanczos(Method):
    def prepared(self, cutout: Cutout, backend: Backend) -> Cutout:
        return cutout

    def solve(self, cutout: Cutout, backend: Backend, watch: Watcher, finish: Finish | None) -> Solution:
        return Solution.plain(*lanczos(cutout))


@dataclass(frozen=True)
class Stack(Method):
    """If the model has a prior, `auto` solves first, to refit the meshes and to find the outliers."""

    reject: bool = False

    def solve(self, cutout: Cutout, backend: Backend, watch: Watcher, finish: Finish | None) -> Solution:
        with cutout.on(backend) as problem:
            inliers = self._inliers(problem, watch)
            masks = without_underestimates(problem.upright)
            weights = masks * frame_factors(problem, by_noise=self.reject)
            if inliers is None or not self.reject:
                solution = Solution.plain(None, problem.coverage(masks))
            else:
                solution = Solution(None, *_coverage_and_rejected(problem, masks, inliers), [])
                (weights,) = _of_inliers(weights, inliers, problem.sampled(solution.rejected[None]))
            weights = feathered(problem, weights)
            image = problem.average(weights)
            return solution._replace(
                image=image, errors=finish and errors_of_average(problem, weights, image, finish)
            )

    def _inliers(self, problem: Problem, watch: Watcher) -> Array | None:
        if problem.model.prior is None:
            return None
        # Rounds after the last weighing would only improve the image, which is not used.
        schedule = (*SCHEDULE[:-1], 0)
        return solve_auto(problem, watch, schedule=schedule, only_outliers=True).weights.kept


@fused
def _of_inliers(xp: ArrayModule, weights: Array, inliers: Array, rejected: Array) -> tuple[Array]:
    """Where every sample is an outlier, all count alike. The 8th power keeps that to such places."""
    fourth = (rejected * rejected) * (rejected * rejected)
    return (weights * (inliers + 1e-3 * (1 - inliers) * fourth * fourth),)


def _coverage_and_rejected(problem: Problem, masks: Array, kept: Array) -> tuple[Array, Array]:
    """Hot pixels that were masked count as measured, and rejected."""
    coverage = problem.coverage(masks)
    lost = problem.upright.density(_lost(masks, kept)[0]) * problem.zoom**2
    if problem.samples.stuck is not None:
        stuck = problem.coverage(problem.samples.stuck.astype(np.float32))
        coverage = coverage + stuck
        lost = lost + stuck
    return coverage, _share_of(lost, coverage)[0]


@fused
def _lost(xp: ArrayModule, weights: Array, kept: Array) -> tuple[Array]:
    return (weights * (1 - kept),)


@fused
def _share_of(xp: ArrayModule, part: Array, whole: Array) -> tuple[Array]:
    return (xp.minimum(part / xp.maximum(whole, 1e-12), 1) * (whole > 0),)


@dataclass(frozen=True)
class Paper(Method):
    damping: float | None
    solver: str
    tolerance: float
    iterations: int

    def solve(self, cutout: Cutout, backend: Backend, watch: Watcher, finish: Finish | None) -> Solution:
        damping = PAPER_DAMPING if self.damping is None else self.damping
        with cutout.on(backend) as problem:
            coverage = problem.coverage(problem.weights)
            weights = without_underestimates(problem.upright) * frame_factors(problem, by_noise=False)
            weighed = problem.with_weights(weights)
            image, history = solve_paper(
                weighed, damping, self.solver, self.tolerance, self.iterations, watch
            )

            def respond(noise: Array) -> Array:
                # Its tolerance is partly absolute, so the noise is solved for at about the size of a picture.
                size = float(abs(noise).max()) + 1e-30
                noisy = weighed.with_data(noise / size)
                return (
                    size
                    * solve_paper(
                        noisy, damping, "cg", max(self.tolerance, 0.01), self.iterations, lambda *_: None
                    )[0]
                )

            errors = finish and errors_by_probes(problem, weights, image, respond, finish)
        return Solution.plain(image, coverage, history)._replace(errors=errors)


@dataclass(frozen=True)
class Auto(Method):
    output: Output
    reject: bool = True  # whether a thin thing that only the anchor shows is an outlier
    denoiser: Denoiser | None = None  # in place of the prior, once the weights are known
    strength: float = 1.0  # of the denoiser
    sharpen: float = 0.0  # the user's amount

    def solve(self, cutout: Cutout, backend: Backend, watch: Watcher, finish: Finish | None) -> Solution:
        with cutout.on(backend) as problem:
            estimate = solve_auto(problem, (lambda *_: None) if self.denoiser else watch, reject=self.reject)
            if self.denoiser:
                sigma = problem.model.sensor.noise.sigma
                prior = DenoiserPrior(self.denoiser, len(estimate.image), sigma, self.strength, problem.zoom)
                estimate = solve_under_prior(estimate, prior, watch)
            maps = _coverage_and_rejected(problem.upright, problem.weights, estimate.weights.kept)
            image = self._shown(estimate.image, estimate)
            errors = None
            if finish:
                respond = response_of(estimate)

                def change(noise: Array) -> Array:
                    nudged = stepped(estimate.image, respond(noise), NUDGE)
                    return difference_quotient(self._shown(nudged, estimate), image, NUDGE)

                errors = errors_by_probes(problem, estimate.weights.samples, image, change, finish)
            return Solution(image, *maps, estimate.history, errors)

    def _shown(self, image: Array, estimate: Estimate) -> Array:
        """A solved image, as sharp as it should look."""
        zoom = estimate.problem.zoom
        image = with_cores_filled(image, estimate.start.highlights, zoom)
        image = softened(without_sharpening(image, self.output.sharpening, zoom), self.output.softening, zoom)
        if not self.sharpen:
            return image
        return sharpened(image, self.sharpen, zoom, variance_of_average(estimate))
