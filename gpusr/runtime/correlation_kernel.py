"""The host's kernel for a correlation, which also applies the factors around it.

It streams through the rows once. Each is filtered along its length into a ring of recent rows, and a row of
the result is a weighted sum of shifted rows of that ring. A separable kernel shares its work between the two
steps. Any other leaves all to the second, which skips the taps that are 0.
"""

from typing import Any, NamedTuple

import numpy as np

from .arrays import HostArray
from .compiled import inlined, lean_kernel, lean_part
from .lanes import aligned_zeros, load, store

# A vector of so many sums stays in the registers while their taps are added.
LANES = tuple(range(64))
# It stands for a factor that is left out.
NO_FACTOR = np.empty((1, 1, 0), np.float32)


class Taps(NamedTuple):
    along: HostArray  # the first step's weights, of odd length
    weights: HostArray  # the second step's
    rows: HostArray  # where each of those lies in its kernel
    columns: HostArray
    shape: tuple[int, ...]  # of that kernel

    @classmethod
    def of(cls, along: HostArray, rest: HostArray) -> "Taps":
        """For a filter along the rows, and then a kernel of two dimensions. All sides are odd."""
        rows, columns = np.nonzero(rest)
        weights = rest[rows, columns].astype(np.float32)
        return cls(along.astype(np.float32), weights, rows.copy(), columns.copy(), rest.shape)


class Factors(NamedTuple):
    """As `Correlation` has them."""

    before: HostArray = NO_FACTOR
    after: HostArray = NO_FACTOR
    direct: HostArray = NO_FACTOR


def correlate_rows(
    planes: HostArray, taps: Taps, mirrored: bool, factors: Factors, out: HostArray, top: int, bottom: int
) -> None:
    """Some rows of each plane. Beyond the border lie zeros, or if `mirrored` a separable kernel's mirror."""
    assert all(each is NO_FACTOR or each.shape[1:] == planes.shape[1:] for each in factors)
    # Rows are padded, so that no vector needs to stop short of their end.
    pitch = ((planes.shape[2] + taps.shape[1] + len(taps.along)) // len(LANES) + 2) * len(LANES)
    buffers = aligned_zeros((taps.shape[0] + 2, pitch), np.dtype(np.float32))
    steps = np.arange(len(taps.along))
    _stream(planes, taps, mirrored, factors, out, top, bottom, buffers, steps, np.empty_like(taps.rows))


@lean_kernel
def _stream(
    planes: HostArray,
    taps: Taps,
    mirrored: bool,
    factors: Factors,
    out: HostArray,
    top: int,
    bottom: int,
    buffers: HostArray,
    steps: HostArray,
    starts: HostArray,
) -> None:
    height, width = planes.shape[1:]
    depth, span = taps.shape
    ring = buffers[:depth]
    line = buffers[depth]
    sums = buffers[depth + 1]
    for channel in range(len(planes)):
        for row in range(top - depth // 2, bottom + depth // 2):
            slot = row % depth
            newest = ring[slot, span // 2 :]
            written = 0
            if mirrored or 0 <= row < height:
                source = planes[channel, _mirror(row, height)]
                _fill(line, len(steps) // 2, source, _row(factors.before, channel, row), mirrored)
                _weighted_sum(line, steps, taps.along, newest, width)
                written = width
            newest[written:] = 0
            done = row - depth // 2
            if done >= top:
                for tap in range(len(starts)):
                    # The kernel's first row lies on the ring's oldest, which follows the newest.
                    own = slot + 1 + taps.rows[tap]
                    starts[tap] = (own - depth * (own >= depth)) * len(line) + taps.columns[tap]
                _weighted_sum(ring, starts, taps.weights, sums, width)
                after = _row(factors.after, channel, done)
                direct = _row(factors.direct, channel, done)
                _finish(sums, planes[channel, done], after, direct, out[channel, done])


@lean_part
def _mirror(place: int, length: int) -> int:
    if 0 <= place < length:
        return place
    period = max(2 * length - 2, 1)
    return min(place % period, -place % period)


@inlined
def _row(factor: HostArray, channel: int, row: int) -> Any:
    """It is empty for a factor that is left out."""
    return factor[min(channel, len(factor) - 1), min(max(row, 0), factor.shape[1] - 1)]


@lean_part
def _fill(line: HostArray, half: int, source: HostArray, factor: HostArray, mirrored: bool) -> None:
    """Put a row into `line`, with room for half of the taps before it."""
    inner = line[half:]
    if len(factor):
        for column in range(len(source)):
            inner[column] = source[column] * factor[column]
    else:
        for column in range(len(source)):
            inner[column] = source[column]
    for step in range(1, 1 + half * mirrored):
        line[half - step] = inner[_mirror(-step, len(source))]
        inner[len(source) - 1 + step] = inner[_mirror(len(source) - 1 + step, len(source))]


@lean_part
def _weighted_sum(
    values: HostArray, starts: HostArray, weights: HostArray, out: HostArray, width: int
) -> None:
    """out[i] = Σ weight · values[start + i]. It goes on past `width`, to the end of a vector."""
    for column in range(0, width, len(LANES)):
        total = weights[0] * load(values, starts[0] + column, LANES)
        for tap in range(1, len(weights)):
            total += weights[tap] * load(values, starts[tap] + column, LANES)
        store(out, column, total)


@lean_part
def _finish(sums: HostArray, source: HostArray, after: HostArray, direct: HostArray, out: HostArray) -> None:
    if len(after):
        for column in range(len(out)):
            out[column] = sums[column] * after[column]
    else:
        for column in range(len(out)):
            out[column] = sums[column]
    for column in range(len(direct)):
        out[column] += direct[column] * source[column]
