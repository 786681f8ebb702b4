"""What stays with the sensor while the scene moves."""

from typing import NamedTuple

from ..runtime.arrays import HostArray


class Pattern(NamedTuple):
    """Each part is (1 or planes, h, w), or None where the sensor has none."""

    offset: HostArray | None = None  # in working values; NaN marks a pixel that shows nothing of the scene
    flat: HostArray | None = None  # the share of the light that dust keeps from each pixel
