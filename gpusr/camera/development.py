"""From working values back to the input's units, or to a picture for raw frames."""

from typing import NamedTuple

from ..runtime.arrays import Array, HostArray, module_of
from .burst import Camera
from .colour import camera_to_srgb, decode_srgb, encode_srgb
from .readout import Levels

DEVELOPED_WHITE = 65535


class Development(NamedTuple):
    levels: Levels
    camera: Camera | None
    brightening: float | None  # Without it, a result from raw files stays linear.
    # For a bracket, which stays linear: its highest light, over the reference's white.
    ceiling: float | None = None

    def __call__(self, planes: Array) -> Array:
        """New planes (c, h, w), where these are."""
        xp = module_of(planes)
        values = self.light(planes)
        if self.camera:
            values = camera_to_srgb(values, self.camera, self.ceiling or 1)
            if self.brightening and not self.ceiling:
                values = encode_srgb(xp.clip(self.brightening * values, 0, 1))
            return DEVELOPED_WHITE * values
        if curve := self.levels.tone_curve:
            return curve.white * (xp.maximum(values, 0) / curve.white) ** curve.power
        if white := self.levels.display_white:
            return white * (values if self.ceiling else encode_srgb(xp.maximum(values, 0)))
        return values

    def to_working(self, planes: HostArray) -> HostArray:
        """The inverse: of `light` for raw frames, and of the whole development for others."""
        if curve := self.levels.tone_curve:
            planes = curve.white * (planes / curve.white) ** (1 / curve.power)
        elif white := self.levels.display_white:
            planes = planes / white if self.ceiling else decode_srgb(planes / white)
        return (planes - self.levels.low) / self.levels.span

    def light(self, planes: Array) -> Array:
        """For raw frames, the camera's own colours, with 1 as its white."""
        return planes * self.levels.span + self.levels.low
