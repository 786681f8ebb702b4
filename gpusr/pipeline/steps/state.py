"""What the steps of estimation work on, and how one says that it could not run."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from ...camera.reader import Reader
from ...estimation.brightness.exposures import RoughExposures
from ...estimation.findings import Findings
from ...geometry.window import Window
from ...model.model import Model
from ...model.output import Output
from ...operators.backend import Backend
from ...registration.graph import OverlapGraph
from ...registration.network import Network
from ...registration.outcome import NOT_KEPT, REPEATED, Registration, referred_to
from ...runtime.progress import Progress
from ..extent import COMMON, REFERENCE
from ..request import Request
from .start import plain_model, plain_output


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
    exposures: RoughExposures  # of all frames of the burst
    network: Network | None = None  # the registration from neighbour to neighbour, if the field is wide

    @classmethod
    def of(cls, request: Request, backend: Backend, progress: Progress) -> "State":
        """Until their motion is found, all frames lie on the first."""
        names = request.reader.burst.names
        registration = request.supplied or Registration.given(np.tile(np.eye(3), (len(names), 1, 1)), names)
        model = plain_model(request, registration, request.region)
        exposures = RoughExposures.equal(len(names))
        return cls(
            request, backend, progress, model, Findings(registration), plain_output(request), exposures
        )

    @property
    def reader(self) -> Reader:
        """It takes out all that is known of the sensor so far."""
        return self.model.corrected(self.request.reader)

    @property
    def graph(self) -> OverlapGraph:
        """The overlaps of the model's frames, as they lie now."""
        is_field = self.request.extent not in (REFERENCE, COMMON)
        build = OverlapGraph.of_field if is_field else OverlapGraph.around_reference
        return build(self.model.outlines, self.model.reference)

    @property
    def candidates(self) -> list[int]:
        """The indices of the frames that are to be used, if they can be aligned."""
        verdicts = self.findings.registration.verdicts
        return [index for index, each in enumerate(verdicts) if each.reason not in (NOT_KEPT, REPEATED)]

    def place(self, registration: Registration, region: Window | None = None) -> None:
        """Start each frame's model afresh from this motion, and drop its other estimates.

        The sensor's stay.
        """
        model = plain_model(self.request, registration, region or self.model.grid.region)
        self.model = replace(model, sensor=self.model.sensor)
        self.record(registration=registration)

    def refer_to(self, reference: int, reason: str, region: Window | None = None) -> None:
        """Choose the reference, before the frames are aligned. `region` is the output's, in its pixels."""
        self.place(referred_to(self.findings.registration, reference, reason), region)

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
