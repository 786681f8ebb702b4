"""The four ways to solve a problem."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..operators.backend import Backend
from ..runtime.arrays import Array, to_host
from .paper import PAPER_DAMPING, solve_paper
from .problem import Problem, Watcher
from .reweighted import solve_auto
from .transients import without_transients
from .trust import rejected_share
from .tuning import Tuning
from .upscale import lanczos

# Raise a method's number when it gives other pictures from the same model. A stored job then says so.
REVISIONS = {"auto": 2, "paper": 1, "stack": 2, "lanczos": 1}
METHODS = tuple(REVISIONS)


class Solution(NamedTuple):
    image: Array  # (c, H, W)
    coverage: Array
    rejected: Array
    history: list[float]

    @classmethod
    def plain(cls, image: Array, coverage: Array, history: list[float] | None = None) -> "Solution":
        return cls(image, coverage, np.zeros(coverage.shape, np.float32), history or [])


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
            return Solution.plain(problem.average(weights), problem.coverage(weights))


def _without_exceeded(problem: Problem) -> Array:
    """The weights, without the clipped samples that other frames show to be too dark."""
    if problem.clipped is None:
        return problem.weights
    clipped = problem.clipped.any(axis=0)
    others = problem.sampler.project(problem.average(problem.weights * (1 - np.float32(0.99) * clipped)))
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
            coverage = to_host(problem.coverage(problem.weights))
            image, history = solve_paper(
                problem, damping, self.solver, self.tolerance, self.iterations, watch
            )
        return Solution.plain(image, coverage, history)


@dataclass(frozen=True)
class Auto(Method):
    tuning: Tuning

    def prepared(self, problem: Problem, backend: Backend) -> Problem:
        return without_transients(problem, self.tuning).prepared(backend)

    def solve(self, problem: Problem, backend: Backend, watch: Watcher) -> Solution:
        with problem.on(backend) as problem:
            coverage = to_host(problem.coverage(problem.weights))
            image, trust, history = solve_auto(problem, self.tuning, watch)[1:4]
            return Solution(
                image, coverage, rejected_share(problem, trust, self.tuning.trusted_frame), history
            )
