"""The four ways to solve a problem."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..operators.backend import Backend
from ..runtime.arrays import Array, module_of
from ..runtime.fusion import per_plane
from .paper import PAPER_DAMPING, solve_paper
from .problem import Problem, Watcher
from .reweighted import solve_auto
from .sharpening import without_sharpening
from .tuning import Tuning
from .upscale import lanczos

# Raise a method's number when it gives other pictures from the same model. A stored job then says so.
REVISIONS = {"auto": 4, "paper": 2, "stack": 3, "lanczos": 1}
METHODS = tuple(REVISIONS)
# A gain within this factor of 1 comes as often from amplification, which scales the noise too, as from light.
SAME_EXPOSURE = 1.5


class Solution(NamedTuple):
    image: Array  # (c, H, W)
    coverage: Array
    rejected: Array
    history: list[float]

    @classmethod
    def plain(cls, image: Array, coverage: Array, history: list[float] | None = None) -> "Solution":
        return cls(image, coverage, module_of(coverage).zeros_like(coverage, np.float32), history or [])


class Method(ABC):
    def prepared(self, problem: Problem, backend: Backend) -> Problem:
        """What `solve` takes. This is the host's work alone, which can go on while a device solves."""
        return problem.prepared(backend)

    @abstractmethod
    def solve(self, problem: Problem, backend: Backend, watch: Watcher) -> Solution: ...


class Lanczos(Method):
    def prepared(self, problem: Problem, backend: Backend) -> Problem:
        return problem

    def solve(self, problem: Problem, backend: Backend, watch: Watcher) -> Solution:
        return Solution.plain(*lanczos(problem))


class Stack(Method):
    def solve(self, problem: Problem, backend: Backend, watch: Watcher) -> Solution:
        with problem.on(backend) as problem:
            weights = _without_exceeded(problem)
            return Solution.plain(problem.average(weights * _by_exposure(problem)), problem.coverage(weights))


def _by_exposure(problem: Problem) -> Array:
    """(k, 1, 1): the factor that each frame's gain puts on its inverse variance."""
    gains = np.array(problem.exposures[0])
    # A weight map gives the variance in its frame's own units. Without one, shot noise is assumed.
    factors = gains**2 if problem.is_weighted else gains / gains.clip(1 / SAME_EXPOSURE, SAME_EXPOSURE)
    return per_plane(problem.weights, factors / factors.mean())


def _without_exceeded(problem: Problem) -> Array:
    """The weights, without the clipped samples that other frames show to be too dark."""
    if problem.clipped is None:
        return problem.weights
    others = problem.sampler.project(problem.average(problem.relative_weights()))
    return problem.weights * ~(problem.clipped & (others > 1.02 * problem.data)).any(axis=0)


@dataclass(frozen=True)
class Paper(Method):
    damping: float | None
    solver: str
    tolerance: float
    iterations: int

    def solve(self, problem: Problem, backend: Backend, watch: Watcher) -> Solution:
        damping = PAPER_DAMPING if self.damping is None else self.damping
        with problem.on(backend) as problem:
            coverage = problem.coverage(problem.weights)
            problem = replace(problem, weights=problem.weights * _by_exposure(problem))
            image, history = solve_paper(
                problem, damping, self.solver, self.tolerance, self.iterations, watch
            )
        return Solution.plain(image, coverage, history)


@dataclass(frozen=True)
class Auto(Method):
    tuning: Tuning

    def solve(self, problem: Problem, backend: Backend, watch: Watcher) -> Solution:
        with problem.on(backend) as problem:
            xp, estimate = problem.projector.xp, solve_auto(problem, self.tuning, watch)
            coverage = problem.coverage(problem.weights)
            lost = problem.density(problem.weights * (1 - estimate.weights.kept)) * problem.zoom**2
            if problem.stuck is not None:
                stuck = problem.coverage(problem.stuck.astype(np.float32))
                coverage, lost = coverage + stuck, lost + stuck
            rejected = xp.minimum(lost / xp.maximum(coverage, 1e-12), 1) * (coverage > 0)
            image = without_sharpening(estimate.image, self.tuning.sharpening, problem.zoom)
            return Solution(image, coverage, rejected, estimate.history)
