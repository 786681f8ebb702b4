"""Refits the frames' meshes against the image so far, which has no aliasing."""

import numpy as np

from ..runtime.arrays import Array, HostArray, to_host
from ..runtime.compiled import kernel
from ..runtime.filters import gaussian, smooth
from .noise import LEAST_NOISE
from .problem import Problem
from .relaxation import relax

# In frame pixels: the σ beyond which a residual is shading, and over which its variance is taken.
WINDOW_SIGMA = 2.5
# In frame pixels. At this length, a mesh counts as half-way to having left the homography.
MOVED = 0.06


def refit_meshes(problem: Problem, image: Array, anchor: int | None) -> Array:
    """Move the problem's frames, but for the anchor, which holds the image in place.

    Returns (k, h, w), from 0 where a frame's mesh is at rest to 1 where it has left the homography.
    """
    xp, footprints, zoom = problem.projector.xp, problem.polygons.footprints, np.float32(problem.zoom)
    assert footprints.shifts is not None
    shifts, step, taps = footprints.shifts.copy(), 2 * footprints.order, gaussian(WINDOW_SIGMA)
    # Channels share their motion, so their mean will do; unless each has samples or places of its own.
    planes = problem.with_gradients(image if problem.parts_channels else image.mean(axis=0)[None])
    predicted, dx, dy = planes[:, 0] if planes.shape[1] == 1 else planes.mean(axis=1)
    rows, columns = (np.minimum(np.arange(0, size + step - 1, step), size - 1) for size in shifts.shape[2:])
    moved = xp.empty_like(predicted)

    def refit(frames: slice) -> None:
        counted = problem.counted(frames)
        residual = (problem.data[:, frames].mean(axis=0) - predicted[frames]) * counted
        if problem.clipped is not None:
            residual -= problem.clipped[:, frames].any(axis=0) * xp.minimum(residual, 0)
        residual -= smooth(residual, taps) * counted
        variance = smooth(residual * residual, taps) + LEAST_NOISE**2
        nodes = xp.asarray(shifts[frames].take(rows, axis=2).take(columns, axis=3) / zoom)
        relax(nodes, residual, dx[frames], dy[frames], counted / variance)
        squares = (nodes * nodes).sum(axis=1)
        # Each node stands for the four pixels that meet at it.
        shares = (squares / (squares + MOVED**2)).repeat(2, axis=1).repeat(2, axis=2)
        moved[frames] = shares[:, 1 : 1 + moved.shape[1], 1 : 1 + moved.shape[2]]
        for index, own in enumerate(to_host(nodes) * zoom, frames.start):
            if index != anchor:
                _spread(own, step, shifts[index])

    problem.map_frames(refit)
    problem.shift(shifts)
    # Under the mean geometry all frames are equally uncertain, and only ratios of weights matter.
    moved[slice(None) if anchor is None else anchor] = 0
    return moved


@kernel
def _spread(nodes: HostArray, step: int, lattice: HostArray) -> None:
    """Bilinear, from every `step`-th lattice point to all."""
    line = np.zeros(nodes.shape[2] + 1, np.float32)
    for axis in range(2):
        for row in range(lattice.shape[1]):
            top, share = row // step, np.float32(row % step / step)
            bottom = min(top + 1, nodes.shape[1] - 1)
            for node in range(nodes.shape[2]):
                line[node] = nodes[axis, top, node] + share * (
                    nodes[axis, bottom, node] - nodes[axis, top, node]
                )
            for phase in range(step):
                share = np.float32(phase / step)
                for node in range((lattice.shape[2] - phase + step - 1) // step):
                    lattice[axis, row, node * step + phase] = line[node] + share * (
                        line[node + 1] - line[node]
                    )
