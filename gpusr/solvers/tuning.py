"""What `auto` measures once, and then uses for every tile."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from ..runtime.arrays import Array, ArrayModule, module_of
from ..runtime.fusion import fused

# As a share of the data's range. Below it, the model's own error outweighs any noise.
LEAST_NOISE = 0.002
# Homographies explain it; things in it move, followed or not; or the air warps each frame in its own way.
Scene: TypeAlias = Literal["flat", "moving", "seeing"]


@dataclass(frozen=True)
class Tuning:
    scene: Scene
    named_reference: bool  # then the output keeps its shape, even through seeing
    noise: float  # the standard deviation of a good frame's error in flat places, in working units
    noise_line: tuple[float, float]  # its variance as intercept + slope · brightness, where that is more
    noise_curve: list[list[float]]  # points (brightness, variance) that a tone curve adds to that line
    roughness: float  # the share of the local contrast that adds to that error
    roundness: float  # the share of the local contrast up to which the prior steepens no slope
    shading: float  # the standard deviation of the smooth differences between frames
    trusted_frame: int  # the frame that wins where the frames disagree
    damping: float  # λ: the prior's weight where the image is flat
    misfits: list[float]  # each frame's noise variance over a good frame's, at least 1
    frame_weights: list[float]  # each frame's mean trust where there is detail, for the report
    components: list[list[float]]  # rows that turn channels into uncorrelated components
    stiffness: list[float]  # the factor on λ for each component

    @classmethod
    def from_document(cls, stored: dict[str, Any]) -> "Tuning":
        # Jobs of version 1 lack some fields, and have another name for one.
        weights = [min(1, 2 / misfit) / misfit for misfit in stored["misfits"]]
        fields: dict[str, Any] = {
            "scene": "flat",
            "named_reference": True,
            "noise_curve": [],
            "roughness": 0.0,
            "roundness": 0.0,
            "frame_weights": weights,
        } | stored
        return cls(
            **{"trusted_frame" if name == "arbiter" else name: value for name, value in fields.items()}
        )

    @property
    def anchor(self) -> int | None:
        """The frame whose motion is right by definition. Under the mean geometry of seeing there is none."""
        return None if self.scene == "seeing" and not self.named_reference else self.trusted_frame

    def variance(self, brightness: Array) -> Array:
        """Of the sensor's noise."""
        intercept, slope = self.noise_line
        line = intercept + slope * brightness
        if not self.noise_curve:
            return module_of(brightness).maximum(line, self.noise**2)
        knots, excess = np.transpose(self.noise_curve)
        bends = np.diff(np.diff(excess) / np.maximum(np.diff(knots), 1e-3), prepend=0, append=0)
        return _bent(line + float(excess[0]), brightness, self.noise**2, *knots.tolist(), *bends.tolist())[0]


@fused
def _bent(xp: ArrayModule, line: Array, brightness: Array, least: float, *rest: float) -> tuple[Array]:
    """`rest` gives some brightnesses, and then the change of slope at each."""
    count = len(rest) // 2
    for knot, bend in zip(rest[:count], rest[count:], strict=True):
        line = line + bend * xp.maximum(brightness - knot, 0)
    return (xp.maximum(line, least),)
