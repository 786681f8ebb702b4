"""What estimation has learnt for the user. The solvers read none of it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ..camera.development import Development
from ..camera.reader import Reader
from ..model.model import Model
from ..model.output import Output
from ..registration.outcome import Registration, as_document, registration_from
from .validation.judging import Judgement


@dataclass(frozen=True)
class Findings:
    registration: Registration  # the verdict on each frame, and its transform
    scene: str | None = None  # "flat", "moving" or "seeing", if local motion was looked for
    widest_blur: float | None = None  # the σ that the edges would allow, if there were enough to measure
    frame_weights: list[float] | None = None  # each used frame's mean robust weight where there is detail
    judgement: Judgement = field(default_factory=Judgement)
    skipped: dict[str, str] = field(default_factory=dict)  # the reason for each step that did not run
    warnings: tuple[str, ...] = ()

    def as_document(self) -> dict[str, Any]:
        parts = {"registration": as_document(self.registration), "judgement": self.judgement.as_document()}
        return vars(self) | parts

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Findings":
        parts: dict[str, Any] = {
            "registration": registration_from(document["registration"]),
            "judgement": Judgement.from_document(document["judgement"]),
            "warnings": tuple(document["warnings"]),
        }
        return cls(**document | parts)


@dataclass(frozen=True)
class Estimates:
    """All that estimation hands on, and that a stored job keeps."""

    reader: Reader  # with the model's corrections
    model: Model
    findings: Findings
    output: Output

    @cached_property
    def development(self) -> Development:
        return self.output.development(self.reader, self.model)

    def as_document(self) -> dict[str, Any]:
        return {
            "model": self.model.as_document(),
            "findings": self.findings.as_document(),
            "output": self.output.as_document(),
        }
