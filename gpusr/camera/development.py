"""From working values back to the input's units, or to a picture for raw frames."""

from typing import NamedTuple

from ..runtime.arrays import Array, module_of
from .burst import Camera
from .colour import camera_to_srgb, encode_srgb
from .readout import Levels

DEVELOPED_WHITE = 65535


class Development(NamedTuple):
    levels: Levels
    camera: Camera | None
    brightening: float | None  # Without it, a result from raw files stays linear.

    def __call__(self, planes: Array) -> Array:
        """New planes (c, h, w), where these are."""
        xp, values = module_of(planes), planes * self.levels.span + self.levels.low
        if self.camera:
            values = camera_to_srgb(values, self.camera)
            if self.brightening:
                values = encode_srgb(xp.clip(self.brightening * values, 0, 1))
            return DEVELOPED_WHITE * values
        white = self.levels.display_white
        return white * encode_srgb(xp.maximum(values, 0)) if white else values
