"""Small copies of frames, in colour, on which their brightness is compared."""

import cv2
import numpy as np

from ...camera.reader import Reader
from ...camera.readout import Readout
from ...geometry.motion import Motion
from ...geometry.window import Window
from ...model.model import Model
from ...runtime.arrays import HostArray
from ...runtime.filters import gaussian, smooth

# Frames are compared after they are reduced to about so many pixels a side.
OVERVIEW_SIDE = 256
# A place counts as known if this share of its surroundings is.
KNOWN = 0.95


def overview(reader: Reader, model: Model, number: int, window: Window, factor: int) -> HostArray:
    """`Reader.reduced`, with the frame's gain, offset and shadings so far undone."""

    def matched(readout: Readout, strip: Window) -> Readout:
        return model.matched(readout, number, strip)

    return reader.reduced(model.frames[number].index, window, factor, model.sensor.clipping, matched)


def compared(
    motion: Motion,
    overviews: tuple[HostArray, HostArray],
    frames: tuple[int, int],
    windows: tuple[Window, Window],
    factor: int,
) -> tuple[HostArray, HostArray, HostArray]:
    """Two overviews (c, h, w) in the second one's window, and where both are known.

    The first is the one that is resampled, since flicker follows the rows of the second's sensor.
    """
    first, second = overviews
    places = motion.counterparts(frames[1], windows[1], frames[0], factor) - windows[0][:2]
    places = ((places + 0.5) / factor - 0.5).clip(-2, 30_000).astype(np.float32)
    seen = np.stack([cv2.remap(plane, places, None, cv2.INTER_LINEAR) for plane in first])
    # Beside clipped samples, those that remain are the darker ones, and would bias the gain.
    known = smooth(np.minimum(seen[-1], second[-1]), gaussian(1)) > KNOWN
    return seen[:-1] * known, second[:-1] * known, known
