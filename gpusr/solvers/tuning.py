"""What `auto` estimates once, and then uses for every tile."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..priors.edge_preserving import Prior
from .noise import Noise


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
    softening: float = 0.0  # in frame pixels: the σ of the blur that keeps a camera's halos from growing
    sharpening: float = 0.0  # only in jobs of earlier releases: the amount of an unsharp mask that is undone
    only_outliers: bool = False  # whether the weights that are `kept` are the bare inlier probabilities

    def of_frames(self, numbers: Sequence[int | None]) -> "Tuning":
        """For these of its frames, where None is a typical one. Without its anchor, it has none."""

        def chosen(values: list[float], typical: float) -> list[float]:
            return [typical if each is None else values[each] for each in numbers]

        return replace(
            self,
            noise=replace(
                self.noise, factors=chosen(self.noise.factors, 1), blurs=chosen(self.noise.blurs, 0)
            ),
            anchor=numbers.index(self.anchor) if self.anchor is not None and self.anchor in numbers else None,
            frame_weights=chosen(self.frame_weights, 1),
        )
