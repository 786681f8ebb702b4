"""How bright each frame is: frame = gain · reference + offset, and on top of that a smooth shading."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..camera.colour import colour_filter
from ..camera.readout import Readout
from ..geometry.homography import Floats
from ..geometry.window import Window
from ..runtime.arrays import HostArray

# A gain within this factor of 1 comes as often from amplification, which scales the noise too, as from light.
SAME_EXPOSURE = 1.5


class Shading(NamedTuple):
    """The sum of a profile along the sensor's x and one along its y. Each is linear between its nodes."""

    origin: tuple[float, float]  # of the first nodes, in pixels
    step: int  # between nodes, in pixels
    along_x: list[float]
    along_y: list[float]
    multiplies: bool  # whether it is a share of the light, as flicker is, or is added to it, as sky glow is

    def over(self, window: Window) -> tuple[HostArray, HostArray]:
        """(w,) and (h,): its profiles on a window of the frame."""
        x, y = (
            np.interp((np.arange(start, start + size) - origin) / self.step, np.arange(len(nodes)), nodes)
            for start, size, origin, nodes in zip(
                window[:2], window[2:], self.origin, (self.along_x, self.along_y), strict=True
            )
        )
        return x, y


@dataclass(frozen=True)
class Exposures:
    gains: Floats  # (k, c)
    offsets: Floats  # (k, c), in working units
    shadings: tuple[Shading | None, ...]
    vignetting: Shading | None = None  # what all frames share, which only the seams of a wide field show

    @classmethod
    def equal(cls, count: int, channels: int) -> "Exposures":
        return cls(np.ones((count, channels)), np.zeros((count, channels)), (None,) * count)

    def of_frames(self, numbers: list[int]) -> "Exposures":
        shadings = tuple(self.shadings[each] for each in numbers)
        return Exposures(self.gains[numbers], self.offsets[numbers], shadings, self.vignetting)

    def inverse_variances(self, *, weighted: bool) -> HostArray:
        """(k,), with a mean of 1: the factor that each frame's gain puts on its inverse variance."""
        gains = self.gains.mean(axis=1)
        # A weight map gives the variance in its frame's own units. Without one, shot noise is assumed.
        factors = gains**2 if weighted else gains / gains.clip(1 / SAME_EXPOSURE, SAME_EXPOSURE)
        return np.asarray(factors / factors.mean())

    @property
    def overexposed(self) -> HostArray:
        """(k,): the frames that clip sooner than another. Where all clip alike, white is the best answer."""
        whites = ((1 - self.offsets) / self.gains).mean(axis=1)
        return np.asarray(SAME_EXPOSURE * whites < whites.max())

    def undone_in(self, readout: Readout, number: int, window: Window, cfa: str | None) -> Readout:
        """The same window of a frame, but at the reference's brightness. On a mosaic its corner is even."""
        channels = (
            colour_filter(cfa, (2, 2)).argmax(axis=0)[None, None] if cfa else np.s_[:, None, None, None]
        )
        offsets, gains = (each[number].astype(np.float32)[channels] for each in (self.offsets, self.gains))
        if not any(self.shadings):
            return readout._replace(offsets=offsets, gains=gains)
        x, y = (np.zeros((2, 1, *shape), np.float32) for shape in ((1, window.width), (window.height, 1)))
        for shading in filter(None, (self.shadings[number], self.vignetting)):
            plane, (along_x, along_y) = int(not shading.multiplies), shading.over(window)
            x[plane, 0, 0] += along_x
            y[plane, 0, :, 0] += along_y
        return readout._replace(offsets=offsets, gains=gains, shading_x=x, shading_y=y)
