"""A smooth change of brightness over a frame: flicker's bands, a sloping sky, or vignetting."""

from typing import NamedTuple

import numpy as np

from ..geometry.window import Window
from ..runtime.arrays import HostArray


class Shading(NamedTuple):
    """The sum of a profile along the sensor's x and one along its y. Each is linear between its nodes."""

    origin: tuple[float, float]  # of the first nodes, in pixels
    step: int  # between nodes, in pixels
    along_x: list[float]
    along_y: list[float]
    multiplies: bool  # whether it is a share of the light, as flicker is, or is added to it, as sky glow is

    def scaled(self, gain: float) -> "Shading":
        """The same, for values that are so many times as large."""
        if self.multiplies:
            return self
        return self._replace(
            along_x=[gain * each for each in self.along_x], along_y=[gain * each for each in self.along_y]
        )

    def over(self, window: Window) -> tuple[HostArray, HostArray]:
        """(w,) and (h,): its profiles on a window of the frame."""
        columns = (np.arange(window.x, window.x + window.width) - self.origin[0]) / self.step
        rows = (np.arange(window.y, window.y + window.height) - self.origin[1]) / self.step
        return (
            np.interp(columns, np.arange(len(self.along_x)), self.along_x),
            np.interp(rows, np.arange(len(self.along_y)), self.along_y),
        )


def summed_profiles(shadings: list[Shading], window: Window) -> tuple[HostArray, HostArray]:
    """(2, 1, 1, w) and (2, 1, h, 1), for a `Readout`. The first plane multiplies, and the second adds."""
    x = np.zeros((2, 1, 1, window.width), np.float32)
    y = np.zeros((2, 1, window.height, 1), np.float32)
    for shading in shadings:
        plane = 0 if shading.multiplies else 1
        along_x, along_y = shading.over(window)
        x[plane, 0, 0] += along_x
        y[plane, 0, :, 0] += along_y
    return x, y
