"""What stays with the sensor while the scene moves."""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import HostArray
from ..runtime.spill import thumbnail


class Pattern(NamedTuple):
    """Each part is (1 or planes, h, w), or None where the sensor has none."""

    offset: HostArray | None = None  # in working values; NaN marks a pixel that shows nothing of the scene
    flat: HostArray | None = None  # the share of the light that dust keeps from each pixel

    @property
    def has_offsets(self) -> bool:
        """Whether it subtracts anything, besides masking."""
        return self.offset is not None and bool((np.abs(thumbnail(self.offset[0], 1024)) > 0).any())
