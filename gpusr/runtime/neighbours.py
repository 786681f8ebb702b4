"""The host's kernel for symmetric stencils that link each pixel to its eight neighbours.

A link of weight w between pixels p and q adds w (x[p] − x[q]) to p, and the opposite to q. Planes are taken
as flat, so a link that would leave the image sideways must have no weight.
"""

from collections.abc import Sequence

import numpy as np

from .arrays import HostArray
from .compiled import lean_kernel
from .lanes import load, store

LANES = tuple(range(16))
# In pixels. All planes do so many before the next, which keeps their weights in the cache.
BLOCK = 4096
NO_DIAGONAL = np.empty(0, np.float32)


def add_links(
    out: HostArray,
    planes: HostArray,
    weights: Sequence[HostArray],
    strengths: Sequence[float],
    rows: range,
    diagonal: HostArray = NO_DIAGONAL,
) -> None:
    """Add to some rows of `out` (c, H, W). The weights go to the right, down, down right and down left.

    With a `diagonal` (H, W), those rows are first set to the planes times it.
    """
    assert out.flags.c_contiguous, "its flat view would be a copy"
    width = planes.shape[2]
    _add_links(
        planes.reshape(len(planes), -1),
        tuple(each.reshape(-1) for each in weights),
        (1, width, width + 1, width - 1),
        diagonal.reshape(-1),
        np.array(strengths, np.float32),
        out.reshape(len(out), -1),
        rows.start * width,
        rows.stop * width,
    )


@lean_kernel
def _add_links(
    planes: HostArray,
    weights: tuple[HostArray, ...],
    steps: tuple[int, ...],
    diagonal: HostArray,
    strengths: HostArray,
    out: HostArray,
    first: int,
    end: int,
) -> None:
    # Between these two lie whole vectors of pixels that have all their neighbours.
    size = planes.shape[1]
    start = min(max(first, max(steps)), end)
    stop = start + max(min(end, size - max(steps)) - start, 0) // len(LANES) * len(LANES)
    for block in range(start, stop, BLOCK):
        for channel in range(len(planes)):
            plane = planes[channel]
            target = out[channel]
            for here in range(block, min(block + BLOCK, stop), len(LANES)):
                value = load(plane, here, LANES)
                total = 0 * value
                for way in range(len(steps)):
                    links = weights[way]
                    step = steps[way]
                    total += load(links, here, LANES) * (value - load(plane, here + step, LANES))
                    total += load(links, here - step, LANES) * (value - load(plane, here - step, LANES))
                base = load(diagonal, here, LANES) * value if len(diagonal) else load(target, here, LANES)
                store(target, here, base + strengths[channel] * total)
    for channel in range(len(planes)):
        plane = planes[channel]
        target = out[channel]
        for low, high in ((first, start), (stop, end)):
            for here in range(low, high):
                pull = np.float32(0)
                for way in range(len(steps)):
                    links = weights[way]
                    step = steps[way]
                    if here + step < size:
                        pull += links[here] * (plane[here] - plane[here + step])
                    if here >= step:
                        pull += links[here - step] * (plane[here] - plane[here - step])
                own = diagonal[here] * plane[here] if len(diagonal) else target[here]
                target[here] = own + strengths[channel] * pull
