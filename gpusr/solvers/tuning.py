"""What `auto` measures once, and then uses for every tile."""

from dataclasses import dataclass
from typing import Any

# As a share of the data's range. Below it, the model's own error outweighs any noise.
LEAST_NOISE = 0.002


@dataclass(frozen=True)
class Tuning:
    noise: float  # the standard deviation of a good frame's error, in working units
    noise_line: tuple[float, float]  # its variance as intercept + slope · brightness, where that is more
    shading: float  # the standard deviation of the smooth differences between frames
    trusted_frame: int  # the frame that wins where the frames disagree
    damping: float  # λ: the prior's weight where the image is flat
    misfits: list[float]  # each frame's squared error over a good frame's, at least 1
    components: list[list[float]]  # rows that turn channels into uncorrelated components
    stiffness: list[float]  # the factor on λ for each component

    @classmethod
    def from_document(cls, stored: dict[str, Any]) -> "Tuning":
        renamed = {"arbiter": "trusted_frame"}  # in jobs of version 1
        return cls(**{renamed.get(name, name): value for name, value in stored.items()})

    @property
    def frame_weights(self) -> list[float]:
        """1 / variance, and less for a frame so far off that its error is blur or a cloud, not noise."""
        return [min(1, 2 / misfit) / misfit for misfit in self.misfits]
