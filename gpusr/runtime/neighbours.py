"""The host's kernel for symmetric stencils that link each pixel to its eight neighbours.

A link of weight w between pixels p and q adds w (x[p] − x[q]) to p, and the opposite to q. Planes are taken
as flat, so a link that would leave the image sideways must have no weight.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import uint64

from .arrays import HostArray
from .compiled import kernel, part


def add_links(
    out: HostArray, plane: HostArray, weights: Sequence[HostArray], strength: float, top: int, bottom: int
) -> None:
    """Add to some rows. The weights go to the right, down, down right and down left."""
    width = plane.shape[1]
    flat, right, down, falling, rising, target = (each.reshape(-1) for each in (plane, *weights, out))
    _add_links(
        flat, right, down, falling, rising, target, np.float32(strength), width, top * width, bottom * width
    )


@kernel
def _add_links(
    plane: HostArray,
    right: HostArray,
    down: HostArray,
    falling: HostArray,
    rising: HostArray,
    out: HostArray,
    strength: np.float32,
    width: int,
    first: int,
    end: int,
) -> None:
    # Between these two, a pixel has all its neighbours.
    start = min(max(first, width + 1), end)
    stop = max(min(end, len(plane) - width - 1), start)
    for block in range(start, stop, 4096):
        inner = uint64(block), uint64(min(block + 4096, stop))
        _add_two(plane, right, uint64(1), down, uint64(width), out, strength, *inner)
        _add_two(plane, falling, uint64(width + 1), rising, uint64(width - 1), out, strength, *inner)
    for low, high in ((first, start), (stop, end)):
        for weights, step in ((right, 1), (down, width), (falling, width + 1), (rising, width - 1)):
            for here in range(low, min(high, len(plane) - step)):
                out[here] += strength * weights[here] * (plane[here] - plane[here + step])
            for here in range(max(low, step), high):
                out[here] += strength * weights[here - step] * (plane[here] - plane[here - step])


@part
def _add_two(
    plane: HostArray,
    ones: HostArray,
    one: Any,
    others: HostArray,
    other: Any,
    out: HostArray,
    strength: np.float32,
    first: Any,
    end: Any,
) -> None:
    """The links along two directions, both ways. With all four the loop would not vectorise."""
    for here in range(first, end):
        value = plane[here]
        total = ones[here] * (value - plane[here + one]) + ones[here - one] * (value - plane[here - one])
        total += others[here] * (value - plane[here + other])
        total += others[here - other] * (value - plane[here - other])
        out[here] += strength * total
