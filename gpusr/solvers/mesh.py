"""Refits the frames' local motion against the image so far, which has no aliasing."""

import numpy as np

from ..camera.burst import FILLED
from ..runtime.arrays import Array, HostArray, to_host
from ..runtime.compiled import kernel
from ..runtime.filters import gaussian, smooth
from .problem import Problem
from .relaxation import relax
from .tuning import Tuning

# In frame pixels: misfits wider than the first are shading, and their variance is taken over the second.
SHADING_SIGMA, VARIANCE_SIGMA = 3.0, 1.5


def refit_mesh(problem: Problem, image: Array, tuning: Tuning) -> None:
    """Moves the problem's frames, but for one that holds the image in place."""
    xp, footprints, zoom = problem.projector.xp, problem.polygons.footprints, np.float32(problem.zoom)
    assert footprints.shifts is not None
    shifts, step = footprints.shifts.copy(), 2 * footprints.order
    # Channels share their motion, so their mean will do; but each site of a mosaic needs its own.
    predicted, across, down = problem.with_slopes(image if problem.cfa else image.mean(axis=0)[None])[:, 0]
    rows, columns = (np.minimum(np.arange(0, size + step - 1, step), size - 1) for size in shifts.shape[2:])

    def refit(frames: slice) -> None:
        counted = (problem.weights[0, frames] > FILLED).astype(np.float32)
        misfit = (problem.data[:, frames].mean(axis=0) - predicted[frames]) * counted
        if problem.clipped is not None:
            misfit -= problem.clipped[:, frames].any(axis=0) * xp.minimum(misfit, 0)
        misfit -= smooth(misfit, gaussian(SHADING_SIGMA)) * counted
        variance = smooth(misfit * misfit, gaussian(VARIANCE_SIGMA)) + tuning.noise**2
        nodes = xp.asarray(shifts[frames].take(rows, axis=2).take(columns, axis=3) / zoom)
        relax(nodes, misfit, across[frames], down[frames], counted / variance)
        for index, own in enumerate(to_host(nodes) * zoom, frames.start):
            if index != tuning.anchor:
                _spread(own, step, shifts[index])

    problem.map_frames(refit)
    problem.shift(shifts)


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
