"""An interlaced frame is two exposures: one of its even rows, and one of its odd rows."""

from collections.abc import Iterator

import cv2
import numpy as np

from ...camera.burst import FILLED
from ..source import Frame, turned_frame

# Half-way between a field's rows, by Catmull and Rom's cubic.
BETWEEN = np.array([-1, 0, 9, 0, 9, 0, -1], np.float32)[:, None] / 16


def fields_of(frame: Frame) -> Iterator[tuple[str, Frame]]:
    """In the order that the frame's `part` gives. Each has the full size, with the other rows filled in."""
    # In a clip that is turned, the sensor's rows lie otherwise.
    stored = turned_frame(frame, 1)
    for name in frame.part.split():
        other = slice(int(name == "top"), None, 2)
        pixels = stored.pixels.copy()
        weights = np.ones(stored.pixels.shape[:2], np.float32)
        pixels[other] = cv2.filter2D(pixels, -1, BETWEEN)[other]
        weights[other] = FILLED
        yield (
            name,
            turned_frame(stored._replace(pixels=pixels, mask=weights, part=""), frame.metadata.orientation),
        )
