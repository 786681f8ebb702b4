"""Which frame wins where the frames disagree."""

import numpy as np

from ..runtime.arrays import HostArray
from ..runtime.filters import gaussian, smooth

# A frame is alone in its dissent when that has this many times the usual energy.
ALONE = 9
# As shares of the picture. Less is a subject, such as a bird; with more, the frames have little in common.
SPOILED = (0.05, 0.5)


def choose_trusted_frame(residuals: list[HostArray], reference: int) -> int:
    """The reference, unless a cloud or a finger spoils it alone; then the most typical frame.

    `residuals` are patches (k, h, w) of how each frame differs from the average, with 0 where it is unknown.
    """
    # Smoothing keeps a frame's sharpness or noise from passing for dissent.
    squares = np.hstack([smooth(patch, gaussian(2)).reshape(len(patch), -1) ** 2 for patch in residuals])
    energies, own = squares.sum(axis=1), squares[reference]
    if len(energies) < 4 or energies[reference] <= ALONE * np.median(energies):
        return reference
    share = np.mean(own > np.percentile(own, 99.5) / 16)
    return int(np.argmin(energies)) if SPOILED[0] < share < SPOILED[1] else reference
