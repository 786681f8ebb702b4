"""Local motion: how far each place of a frame moves on from where its homography puts it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..runtime.arrays import HostArray
from ..runtime.compiled import kernel
from ..runtime.spill import evict
from .homography import Floats, grid_points


@dataclass(frozen=True, eq=False)
class Flow:
    """Of one frame, in pixels of the reference.

    Shifts are bilinear between nodes, and constant beyond them.
    """

    shifts: HostArray  # (2, rows, columns) float32: along x and y
    origin: tuple[float, float]  # of the first node
    step: float  # between nodes

    def at(self, x: Floats, y: Floats) -> HostArray:
        """(2, h, w): the shifts at points (h, w)."""
        shifts = np.empty((2, *x.shape), np.float32)
        columns = (x - self.origin[0]) / self.step
        rows = (y - self.origin[1]) / self.step
        _interpolate(np.require(self.shifts, requirements="W"), columns, rows, shifts)
        evict(self.shifts)
        return shifts

    @cached_property
    def reach(self) -> float:
        """The longest shift along either axis."""
        longest = max(float(self.shifts.max()), -float(self.shifts.min()))
        evict(self.shifts)
        return longest

    def sources(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """A box around all that the shifts may bring into the box from `low` to `high`."""
        stride = -(-max(self.shifts.shape[1:]) // 96)
        shifts = np.moveaxis(self.shifts[:, ::stride, ::stride], 0, -1)
        landed = grid_points(shifts.shape[:2]) * stride * self.step + self.origin + shifts
        reach = stride * self.step
        arriving = shifts[((landed > low - reach) & (landed < high + reach)).all(axis=-1)]
        evict(self.shifts)
        if not len(arriving):
            return low, high
        return low - arriving.max(axis=0) - 1, high - arriving.min(axis=0) + 1

    def within(self, low: Floats, high: Floats) -> "Flow":
        """A copy of the nodes that bear on a box."""
        last = np.array(self.shifts.shape[:0:-1]) - 1
        first = np.clip(np.floor((low - self.origin) / self.step), 0, last).astype(int)
        end = np.clip(np.ceil((high - self.origin) / self.step), first, last).astype(int) + 1
        shifts = np.array(self.shifts[:, first[1] : end[1], first[0] : end[0]])
        evict(self.shifts)
        return replace(self, shifts=shifts, origin=tuple((first * self.step + self.origin).tolist()))


@kernel
def _interpolate(nodes: HostArray, columns: HostArray, rows: HostArray, out: HostArray) -> None:
    """OpenCV's `remap` rounds positions to 1/32 of a node, which would show as strain."""
    last_row = nodes.shape[1] - 1
    last_column = nodes.shape[2] - 1
    for line in range(columns.shape[0]):
        for point in range(columns.shape[1]):
            x = min(max(columns[line, point], 0.0), last_column)
            y = min(max(rows[line, point], 0.0), last_row)
            left = int(x)
            top = int(y)
            right = min(left + 1, last_column)
            bottom = min(top + 1, last_row)
            for axis in range(2):
                plane = nodes[axis]
                upper = plane[top, left] + (x - left) * (plane[top, right] - plane[top, left])
                lower = plane[bottom, left] + (x - left) * (plane[bottom, right] - plane[bottom, left])
                out[axis, line, point] = upper + (y - top) * (lower - upper)
