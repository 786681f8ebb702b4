"""Between working values and the numbers that the frames' own files hold."""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import HostArray
from ..runtime.spill import thumbnail
from .colour import decode_srgb, encode_srgb
from .reader import Reader


class FrameUnits(NamedTuple):
    """A frame's value is low + span · working value, and then perhaps has the sRGB curve."""

    low: float
    span: float
    display_white: float | None = None  # if it has that curve
    typical: float = 0.5  # the working value of a typical place

    @classmethod
    def of(cls, reader: Reader) -> "FrameUnits":
        if camera := reader.burst.metadata[0].camera:  # Its working values come from shares of its range.
            black = float(np.mean(camera.black))
            return cls(black + (camera.white - black) * reader.low, (camera.white - black) * reader.span)
        if not (white := reader.levels.display_white):
            return cls(reader.low, reader.span)
        light = float(np.nanmedian(decode_srgb(thumbnail(reader.burst.frames[0], 128) / white)))
        return cls(reader.low, reader.span, white, (light - reader.low) / reader.span)

    def from_working(self, values: HostArray) -> HostArray:
        linear = values * self.span + self.low
        # The curve is continued below 0 by symmetry, so that noise in the shadows survives the way back.
        return (
            self.display_white * np.sign(linear) * encode_srgb(np.abs(linear))
            if self.display_white
            else linear
        )

    def to_working(self, values: HostArray) -> HostArray:
        if self.display_white:
            values = np.sign(values) * decode_srgb(np.abs(values) / self.display_white)
        return (values - self.low) / self.span

    @property
    def slope(self) -> float:
        """How much a frame's value changes with the working value, at a typical place."""
        if not self.display_white:
            return self.span
        step = 1e-3
        return float(np.diff(self.from_working(self.typical + np.array([0, step])))[0] / step)
