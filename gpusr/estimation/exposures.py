"""How bright each frame is: frame = gain · reference + offset, and on top of that a smooth shading."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..geometry.homography import Floats
from ..geometry.window import Window
from ..runtime.arrays import HostArray
from ..solvers.methods import SAME_EXPOSURE


class Shading(NamedTuple):
    """The sum of a profile along the sensor's x and one along its y. Each is linear between its nodes."""

    origin: tuple[float, float]  # of the first nodes, in pixels
    step: int  # between nodes, in pixels
    along_x: list[float]
    along_y: list[float]
    multiplies: bool  # whether it is a share of the light, as flicker is, or is added to it, as sky glow is

    def over(self, window: Window) -> HostArray:
        """(h, w): its values on a window of the frame."""
        x, y = (
            np.interp((np.arange(start, start + size) - origin) / self.step, np.arange(len(nodes)), nodes)
            for start, size, origin, nodes in zip(
                window[:2], window[2:], self.origin, (self.along_x, self.along_y), strict=True
            )
        )
        return np.asarray(x.astype(np.float32) + y.astype(np.float32)[:, None])


@dataclass(frozen=True)
class Exposures:
    gains: Floats  # (k, c)
    offsets: Floats  # (k, c), in working units
    shadings: tuple[Shading | None, ...]

    @classmethod
    def equal(cls, count: int, channels: int) -> "Exposures":
        return cls(np.ones((count, channels)), np.zeros((count, channels)), (None,) * count)

    def of_frame(self, number: int) -> "Exposures":
        own = slice(number, number + 1)
        return Exposures(self.gains[own], self.offsets[own], self.shadings[own])

    @property
    def overexposed(self) -> HostArray:
        """(k,): the frames that clip sooner than another. Where all clip alike, white is the best answer."""
        whites = ((1 - self.offsets) / self.gains).mean(axis=1)
        return np.asarray(SAME_EXPOSURE * whites < whites.max())

    def undo(self, number: int, values: HostArray, window: Window, channels: HostArray, black: float) -> None:
        """Bring a window of a frame to the reference's brightness, in place. `channels` are its values'."""
        if shading := self.shadings[number]:
            if shading.multiplies:
                values[...] = (values - black) / np.maximum(1 + shading.over(window), 1 / 16) + black
            else:
                values -= shading.over(window)
        values -= self.offsets[number].astype(np.float32)[channels]
        values /= self.gains[number].astype(np.float32)[channels]
