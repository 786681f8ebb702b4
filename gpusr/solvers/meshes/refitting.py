"""Refits the frames' meshes against the image so far, which has no aliasing."""

import numpy as np

from ...model.noise import LEAST_NOISE
from ...runtime.arena import empty_like
from ...runtime.arithmetic import plane_mean
from ...runtime.arrays import Array, HostArray, module_of, on_device
from ...runtime.compiled import kernel
from ...runtime.filters import gaussian, smooth
from ...runtime.fusion import device_kernel
from ..problem import Problem
from .relaxation import relax

# In frame pixels: the σ beyond which a residual is shading, and over which its variance is taken.
WINDOW_SIGMA = 2.5
# In frame pixels. At this length, a mesh counts as half-way to having left the homography.
MOVED = 0.06


def refit_meshes(problem: Problem, image: Array, anchor: int | None) -> Array:
    """Move the problem's frames, but for the anchor, which holds the image in place.

    Returns (k, h, w), from 0 where a frame's mesh is at rest to 1 where it has left the homography.
    """
    xp = problem.projector.xp
    zoom = np.float32(problem.zoom)
    windows = len(problem.patches)
    step = 2 * problem.motion.order
    before = problem.shifts
    assert before is not None
    shifts = empty_like(before)
    taps = gaussian(WINDOW_SIGMA)
    height, width = problem.patches.frame_shape
    # Channels share their motion, so their mean will do; unless each has samples or places of its own.
    planes = problem.upright.with_gradients(image if problem.is_per_channel else image.mean(axis=0)[None])
    predicted, dx, dy = planes[:, 0] if planes.shape[1] == 1 else planes.mean(axis=1)
    moved = empty_like(predicted)

    def refit(frames: slice) -> None:
        counted = problem.counted(frames)
        residual = (plane_mean(problem.data[:, frames]) - predicted[frames]) * counted
        if problem.clipped is not None:
            residual -= problem.clipped[:, frames].any(axis=0) * xp.minimum(residual, 0)
        residual -= smooth(residual, taps) * counted
        variance = smooth(residual * residual, taps) + LEAST_NOISE**2
        own = slice(frames.start * windows, frames.stop * windows)
        nodes = _nodes(before[own], step) / zoom
        samples = residual, dx[frames], dy[frames], counted / variance
        relax(nodes, *(each.reshape(-1, height, width) for each in samples))
        squares = (nodes * nodes).sum(axis=1)
        # Each node stands for the four pixels that meet at it.
        shares = (squares / (squares + MOVED**2)).repeat(2, axis=1).repeat(2, axis=2)
        moved[frames].reshape(-1, height, width)[...] = shares[:, 1 : 1 + height, 1 : 1 + width]
        spread(nodes * zoom, step, shifts[own])

    problem.map_frames(refit)
    # A frame without a flow has no mesh in other tiles, so it must have none here.
    rigid = [
        number for number, frame in enumerate(problem.model.frames) if not frame.flow or number == anchor
    ]
    for number in rigid:
        held = slice(number * windows, (number + 1) * windows)
        shifts[held] = before[held]
        moved[number] = 0
    problem.shift(shifts)
    # Under the mean geometry all frames are equally uncertain, and only ratios of weights matter.
    if problem.job.has_mean_geometry:
        moved[...] = 0
    return moved


def _nodes(lattice: Array, step: int) -> Array:
    """Every `step`-th point of lattices (n, 2, h + 1, w + 1), and the last."""
    xp = module_of(lattice)
    for axis in (2, 3):
        size = lattice.shape[axis]
        lattice = lattice.take(xp.minimum(xp.arange(0, size + step - 1, step), size - 1), axis=axis)
    return lattice


def spread(nodes: Array, step: int, lattice: Array) -> None:
    """Bilinear, from every `step`-th point of lattices (n, 2, h + 1, w + 1) to all."""
    if on_device(nodes):
        device_kernel(*_SPREAD)(nodes, step, *nodes.shape[2:], *lattice.shape[2:], lattice)
    else:
        for own, target in zip(nodes, lattice, strict=True):
            _spread(own, step, target)


_SPREAD = (
    "raw float32 nodes, int32 step, int32 rows, int32 columns, int32 height, int32 width",
    "float32 lattice",
    """
    int row = i / width % height, column = i % width, top = row / step, left = column / step;
    ptrdiff_t first = (i / width / height * rows + top) * columns + left;
    int right = left + 1 < columns, below = top + 1 < rows ? columns : 0;
    float down = row % step / (float)step, across = column % step / (float)step;
    float near = nodes[first] + down * (nodes[first + below] - nodes[first]);
    float far = nodes[first + right] + down * (nodes[first + right + below] - nodes[first + right]);
    lattice = near + across * (far - near);
    """,
)


@kernel
def _spread(nodes: HostArray, step: int, lattice: HostArray) -> None:
    line = np.zeros(nodes.shape[2] + 1, np.float32)
    for axis in range(2):
        for row in range(lattice.shape[1]):
            top = row // step
            share = np.float32(row % step / step)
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
