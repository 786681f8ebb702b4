"""What `auto` measures once, and then uses for every tile."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from ..runtime.arrays import Array, module_of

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
        return module_of(brightness).maximum(intercept + slope * brightness, self.noise**2)
