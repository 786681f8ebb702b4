"""Solves a few patches of the output again and again, while the model is fitted to their residuals."""

from collections.abc import Sequence
from contextlib import ExitStack

from ..camera.reader import Reader
from ..geometry.window import Window
from ..model.model import Model
from ..operators.backend import Backend
from ..runtime.arrays import Array
from ..solvers.cutout import Cutout
from ..solvers.problem import Problem
from ..solvers.reweighted import Estimate, solve_auto


class PatchSolver:
    """It keeps one problem on the back end at a time, until it is closed."""

    estimate: Estimate  # the latest solve

    def __init__(
        self, reader: Reader, model: Model, parts: list[Window], backend: Backend, reject: bool
    ) -> None:
        self._reader = reader
        self._parts = parts
        self._backend = backend
        self._reject = reject
        self._open = ExitStack()
        self.rebuild(model)
        # (c, H, W): the frames' plain average, under the first model.
        self.average: Array = self.problem.upright.average(self.problem.relative_weights())

    def rebuild(self, model: Model) -> Problem:
        """Make the problem of this model the current one."""
        self.close()
        self.problem = self._open.enter_context(self.cutout(model).on(self._backend))
        return self.problem

    @property
    def has_solved(self) -> bool:
        return hasattr(self, "estimate")

    def cutout(self, model: Model) -> Cutout:
        return Cutout.of(self._reader, model, *self._parts)

    def solve_afresh(self, problem: Problem) -> None:
        self.estimate = solve_auto(problem, schedule=(1, 2), reject=self._reject)

    def solve_onward(self, problem: Problem, schedule: Sequence[int] = (2,)) -> None:
        """From the latest image and weights."""
        self.estimate = solve_auto(problem, schedule=schedule, earlier=self.estimate, reject=self._reject)

    def close(self) -> None:
        self._open.close()
