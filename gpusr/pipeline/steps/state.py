"""What the steps of estimation work on, and how one says that it could not run."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

from ...camera.reader import Reader
from ...estimation.findings import Findings
from ...model.model import Model
from ...model.output import Output
from ...operators.backend import Backend
from ...runtime.progress import Progress
from ..request import Request


class Skipped(NamedTuple):
    """The report lists it under the step's name."""

    reason: str
    warning: str | None = None  # for the user, if the result is the worse for it


@dataclass
class State:
    """A step changes the model, the findings or the output."""

    request: Request
    backend: Backend
    progress: Progress
    model: Model
    findings: Findings
    output: Output

    @property
    def reader(self) -> Reader:
        """It takes out all that is known of the sensor so far."""
        return self.model.corrected(self.request.reader)

    def record(self, **findings: Any) -> None:
        self.findings = replace(self.findings, **findings)

    def warn(self, message: str) -> None:
        if message not in self.findings.warnings:
            self.record(warnings=(*self.findings.warnings, message))


AnyState = TypeVar("AnyState", bound=State)
Step: TypeAlias = Callable[[AnyState], Skipped | None]


def run_steps(steps: Iterable[Step[AnyState]], state: AnyState) -> None:
    for step in steps:
        if skipped := step(state):
            state.record(skipped=state.findings.skipped | {step.__name__: skipped.reason})
            if skipped.warning:
                state.warn(skipped.warning)
