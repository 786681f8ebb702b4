"""Refits the frames' local motion against the image so far, which has no aliasing.

A Gauss-Newton step in the shifts s lowers Σ misfit² / variance + SMOOTHNESS · Σ |∇s| + STILLNESS · Σ |s|.
Both norms keep s constant, or at 0, until the data ask for more.
"""

import math

import numpy as np

from ..runtime.arrays import Array, HostArray, to_host
from ..runtime.compiled import kernel
from ..runtime.filters import gaussian, smooth
from ..runtime.threads import parallel_map
from .problem import Problem
from .tuning import Tuning

SMOOTHNESS, STILLNESS = 3.0, 0.05
# In frame pixels: below the first the norms turn quadratic, and the second bounds a step.
LEAST_SHIFT, LONGEST_STEP = 0.02, 0.5
# In frame pixels: misfits wider than the first are shading, and their variance is taken over the second.
SHADING_SIGMA, VARIANCE_SIGMA = 3.0, 1.5
RENEWALS, SWEEPS, OVER_RELAXATION = 3, 3, 1.7


def refit_mesh(problem: Problem, image: Array, tuning: Tuning) -> None:
    """Moves the problem's frames, but for one that holds the image in place."""
    footprints, zoom = problem.polygons.footprints, np.float32(problem.zoom)
    assert footprints.shifts is not None
    shifts, step = footprints.shifts.copy(), 2 * footprints.order
    # Channels share their motion, so their mean will do; but each site of a mosaic needs its own.
    predicted, across, down = (
        each[0] for each in problem.with_slopes(image if problem.cfa else image.mean(axis=0, keepdims=True))
    )
    data, weights = to_host(problem.data.mean(axis=0)), to_host(problem.weights)[0]
    if problem.clipped is not None:
        data = np.where(to_host(problem.clipped.any(axis=0)), np.maximum(data, predicted), data)
    rows, columns = (np.minimum(np.arange(0, size + step - 1, step), size - 1) for size in shifts.shape[2:])

    def refit(index: int) -> None:
        counted = (weights[index] > 0).astype(np.float32)
        misfit = (data[index] - predicted[index]) * counted
        misfit -= smooth(misfit, gaussian(SHADING_SIGMA)) * counted
        variance = smooth(misfit * misfit, gaussian(VARIANCE_SIGMA)) + tuning.noise**2
        nodes = np.ascontiguousarray(shifts[index][:, rows][:, :, columns]) / zoom
        _relax(nodes, _node_sums(misfit, across[index], down[index], counted / variance))
        _spread(nodes * zoom, step, shifts[index])

    parallel_map(refit, [index for index in range(len(shifts)) if index != tuning.anchor])
    problem.shift(shifts)


@kernel
def _node_sums(misfit: HostArray, across: HostArray, down: HostArray, weights: HostArray) -> HostArray:
    """The normal equations xx, xy, yy, x, y at every second lattice point, from the 4×4 pixels around it."""
    height, width = misfit.shape
    sums = np.zeros((5, (height + 1) // 2 + 1, (width + 1) // 2 + 1), np.float32)
    line = np.zeros((5, 2 * sums.shape[2] + 2), np.float32)
    for row in range(height):
        for column in range(width):
            x, y, weight = across[row, column], down[row, column], weights[row, column]
            line[0, column + 2], line[1, column + 2], line[2, column + 2] = (
                weight * x * x,
                weight * x * y,
                weight * y * y,
            )
            line[3, column + 2], line[4, column + 2] = (
                weight * x * misfit[row, column],
                weight * y * misfit[row, column],
            )
        lower = np.float32(0.25 + 0.5 * (row % 2))
        for term in range(5):
            values = line[term]
            for node in range(sums.shape[2]):
                total = 0.25 * (values[2 * node] + values[2 * node + 3]) + 0.75 * (
                    values[2 * node + 1] + values[2 * node + 2]
                )
                sums[term, row // 2, node] += (1 - lower) * total
                sums[term, row // 2 + 1, node] += lower * total
    return sums


@kernel
def _relax(nodes: HostArray, sums: HostArray) -> None:
    """Successive over-relaxation, with the norms' weights renewed now and then. `nodes` change in place."""
    height, width = nodes.shape[1:]
    shifts = np.zeros((2, height + 2, width + 2), np.float32)  # the rim has no links
    shifts[:, 1:-1, 1:-1] = nodes
    links, system = np.zeros_like(shifts), np.zeros((height + 2, width + 2, 5), np.float32)
    for _ in range(RENEWALS):
        _linearise(shifts, nodes, sums, links, system)
        for colour in range(2 * SWEEPS):
            _sweep(shifts, links, system, colour % 2)
    nodes += np.clip(shifts[:, 1:-1, 1:-1] - nodes, -LONGEST_STEP, LONGEST_STEP)


@kernel
def _linearise(
    shifts: HostArray, start: HostArray, sums: HostArray, links: HostArray, system: HostArray
) -> None:
    """Each node's links to the right and down, the inverse of its 2×2 matrix, and its right-hand side."""
    u, v, right, below = shifts[0], shifts[1], links[0], links[1]
    height, width = start.shape[1:]
    for row in range(1, height + 1):
        for column in range(1, width + 1):
            x, y = u[row, column], v[row, column]
            if column < width:
                right[row, column] = SMOOTHNESS / _norm(u[row, column + 1] - x, v[row, column + 1] - y)
            if row < height:
                below[row, column] = SMOOTHNESS / _norm(u[row + 1, column] - x, v[row + 1, column] - y)
            hold = right[row, column] + right[row, column - 1] + below[row, column] + below[row - 1, column]
            hold += STILLNESS / _norm(x, y)
            top, left = row - 1, column - 1
            xx, xy, yy = sums[0, top, left], sums[1, top, left], sums[2, top, left]
            inverse = 1 / ((xx + hold) * (yy + hold) - xy * xy)
            system[row, column, 0] = (yy + hold) * inverse
            system[row, column, 1] = -xy * inverse
            system[row, column, 2] = (xx + hold) * inverse
            system[row, column, 3] = sums[3, top, left] + xx * start[0, top, left] + xy * start[1, top, left]
            system[row, column, 4] = sums[4, top, left] + xy * start[0, top, left] + yy * start[1, top, left]


@kernel
def _sweep(shifts: HostArray, links: HostArray, system: HostArray, colour: int) -> None:
    """Over the nodes of one colour of a chessboard."""
    u, v, factor = shifts[0], shifts[1], np.float32(OVER_RELAXATION)
    for row in range(1, len(u) - 1):
        for column in range(1 + (row + colour) % 2, u.shape[1] - 1, 2):
            east, west = links[0, row, column], links[0, row, column - 1]
            south, north = links[1, row, column], links[1, row - 1, column]
            x = east * u[row, column + 1] + west * u[row, column - 1] + system[row, column, 3]
            y = east * v[row, column + 1] + west * v[row, column - 1] + system[row, column, 4]
            x += south * u[row + 1, column] + north * u[row - 1, column]
            y += south * v[row + 1, column] + north * v[row - 1, column]
            u[row, column] += factor * (
                system[row, column, 0] * x + system[row, column, 1] * y - u[row, column]
            )
            v[row, column] += factor * (
                system[row, column, 1] * x + system[row, column, 2] * y - v[row, column]
            )


@kernel
def _norm(x: float, y: float) -> float:
    return math.sqrt(x * x + y * y + np.float32(LEAST_SHIFT**2))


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
