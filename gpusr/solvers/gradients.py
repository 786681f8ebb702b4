"""The local energy of an image's gradient.

An error of position δ gives a sample a variance of δ² times it.
"""

import numpy as np

from ..runtime.arena import zeros_like
from ..runtime.arrays import Array, ArrayModule, on_device
from ..runtime.filters import gaussian, smooth
from ..runtime.fusion import device_kernel, fused

# In frame pixels. The image is smoothed by this σ before its gradient is taken, so that zoom does not matter.
GRADIENT_SIGMA = 0.3


def gradient_energy(image: Array, zoom: float) -> Array:
    """(H, W): the local mean of |∇x|² over the channels (c, H, W), for lengths in frame pixels."""
    soft = smooth(image, gaussian(GRADIENT_SIGMA * zoom))
    scale = zoom**2 / 2 / len(image)
    energy = zeros_like(soft[0])
    if on_device(soft):
        device_kernel(*_CELLS)(soft, scale, *energy.shape, energy)
    else:
        for plane in soft:
            corners = plane[:-1, :-1], plane[:-1, 1:], plane[1:, :-1], plane[1:, 1:]
            (energy[1:, 1:],) = _with_cell(*corners, energy[1:, 1:], scale)
        energy[0] = energy[min(1, len(energy) - 1)]
        energy[:, 0] = energy[:, min(1, energy.shape[1] - 1)]
    # Cells lie half a pixel off the pixels, which a kernel of even length puts right.
    taps = np.convolve(gaussian(zoom / 2), [0, 0.5, 0.5]).astype(np.float32)
    return smooth(energy, taps)


_CELLS = (
    "raw float32 planes, float32 scale, int32 height, int32 width",
    "float32 energy",
    """
    ptrdiff_t last = max((int)(i / width), 1) * (ptrdiff_t)width + max((int)(i % width), 1);
    for (; last < planes.size() && height > 1 && width > 1; last += (ptrdiff_t)height * width) {
        float falling = planes[last] - planes[last - width - 1];
        float rising = planes[last - width] - planes[last - 1];
        energy += scale * (falling * falling + rising * rising);
    }
    """,
)


@fused
def _with_cell(
    xp: ArrayModule, first: Array, right: Array, below: Array, opposite: Array, total: Array, scale: float
) -> tuple[Array]:
    """Roberts' cross: the gradient of a 2×2 cell from its two diagonals."""
    falling = opposite - first
    rising = right - below
    return (total + scale * (falling * falling + rising * rising),)
