"""What `auto` estimates once, and then uses for every tile."""

from dataclasses import dataclass

from .noise import Noise
from .prior import Prior


@dataclass(frozen=True)
class Tuning:
    noise: Noise
    prior: Prior
    # The frame that shows the scene by definition: its warp is exact, and it wins where the frames disagree.
    # With the frames' mean geometry there is none.
    anchor: int | None
    reject: bool  # whether a thin thing that only the anchor shows is an outlier
    frame_weights: list[float]  # each frame's mean robust weight where there is detail
    unfollowed: bool = False  # whether the scene has local motion that no mesh may follow
    sharpening: float = 0.0  # the amount of the camera's unsharp mask that is undone
