"""The model of one frame: where it lies, how bright it is, and how sharp and noisy."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..camera.exposure import Exposure
from ..geometry.distortion import Distortion
from ..geometry.flow import Flow
from ..geometry.homography import Floats, Shape
from ..runtime.arrays import HostArray
from .noise import Noise
from .shading import Shading


@dataclass(frozen=True, eq=False)
class FrameModel:
    index: int  # in the burst
    shape: Shape
    exposure: Exposure  # as its file states it

    # Its values are gain · scene + offset, in working units, and then shaded.
    gain: Floats  # (c,)
    offset: Floats  # (c,)
    shadings: tuple[Shading, ...]

    # A pixel goes through the distortion, then the transform, and then the flow.
    transform: Floats  # (3, 3): a homography to the reference frame
    distortion: Distortion | None = None  # from its WCS
    flow: Flow | None = None  # its local motion, from which each tile's mesh starts
    lacks_mesh: bool = False  # whether it has local motion that is not followed

    # Its own blur, on top of the sensor's.
    shake: Floats | None = None  # (2, 2): a Gaussian's covariance in px², along the reference's axes
    kernel: HostArray | None = None  # one that the user gave, on the output's grid
    softness: float = 0.0  # what those miss, where 1 is about a Gaussian of σ = 1 px. It lowers the weights.

    noise_factor: float = 1.0  # its variance over that of the sensor's noise model
    true_noise: Noise | None = None  # without the model's own errors, for error bars

    def as_document(self) -> dict[str, Any]:
        """What was estimated, but for the transform and the flow, which have formats of their own."""
        return {
            "gain": self.gain.tolist(),
            "offset": self.offset.tolist(),
            "shadings": self.shadings,
            "lacks_mesh": self.lacks_mesh,
            "shake": None if self.shake is None else self.shake.tolist(),
            "softness": self.softness,
            "noise_factor": self.noise_factor,
            "true_noise": self.true_noise and self.true_noise.as_document(),
        }

    def restored(self, document: dict[str, Any], flow: Flow | None) -> "FrameModel":
        return replace(
            self,
            gain=np.array(document["gain"]),
            offset=np.array(document["offset"]),
            shadings=tuple(Shading(*each) for each in document["shadings"]),
            flow=flow,
            lacks_mesh=document["lacks_mesh"],
            shake=None if document["shake"] is None else np.array(document["shake"]),
            softness=document["softness"],
            noise_factor=document["noise_factor"],
            true_noise=document["true_noise"] and Noise(**document["true_noise"]),
        )

    def described(self, low: float, span: float) -> dict[str, Any]:
        """For the report, in the input's units, in which working values are `low` + `span` · value."""
        return {
            "gain": self.gain.tolist(),
            "offset": (self.offset * span + (1 - self.gain) * low).tolist(),
            "exposure": self.exposure._asdict(),
            # The σ along the longer and the shorter axis.
            "blur": None if self.shake is None else np.sqrt(np.linalg.svd(self.shake)[1]).tolist(),
        }
