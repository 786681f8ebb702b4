"""All that is decided once for the whole image, and its form in a checkpoint."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from .io.transforms import as_document, from_document
from .observations import Observations
from .registration.outcome import Registration
from .request import Request
from .solvers.tuning import Tuning
from .tiling.plan import Plan


@dataclass(frozen=True)
class Model:
    registration: Registration
    seen: Observations
    tuning: Tuning | None
    plan: Plan

    def settings(self) -> dict[str, Any]:
        return {
            "registration": as_document(self.registration),
            "gains": self.seen.gains.tolist(),
            "offsets": self.seen.offsets.tolist(),
            "tuning": self.tuning and asdict(self.tuning),
            "tile_side": self.plan.side,
            "tile_margin": self.plan.margin,
        }

    @classmethod
    def from_settings(cls, settings: dict[str, Any], request: Request) -> "Model":
        found = from_document(settings["registration"])
        seen = replace(
            request.observe(found), gains=np.array(settings["gains"]), offsets=np.array(settings["offsets"])
        )
        plan = Plan(seen.motion.output_shape, settings["tile_side"], settings["tile_margin"])
        return cls(found, seen, settings["tuning"] and Tuning(**settings["tuning"]), plan)
