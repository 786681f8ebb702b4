"""One Gauss-Newton step of a frame's mesh, by successive over-relaxation: for Numba, and for CuPy.

It lowers Σ residual² / variance + SMOOTHNESS · Σ |∇s| + STILLNESS · Σ |s| in the shifts s. Both norms keep s
constant, or at 0, until the data ask for more. The nodes lie on every second corner of the pixels.
"""

import math

import numpy as np

from ..runtime.arrays import Array, HostArray, module_of, on_device
from ..runtime.compiled import kernel, part
from ..runtime.fusion import device_kernel

# The weight of the shifts' total variation, for each frame pixel by which neighbouring nodes differ.
SMOOTHNESS = 1.9
# The weight of the shifts' own length, for each frame pixel. It shrinks an idle mesh to 0.
STILLNESS = 0.04
# In frame pixels. Below this length the two norms turn quadratic, which keeps their weights finite.
ROUNDING = 0.02
# In frame pixels. The linearised residual holds no further than this.
LONGEST_STEP = 0.5
# The norms' weights are renewed so many times, with so many sweeps after each.
SWEEPS = 3
# The factor on each update. Between 1 and 2, it carries a change across the mesh in fewer sweeps.
OVER_RELAXATION = 1.7


def relax(nodes: Array, residual: Array, dx: Array, dy: Array, weights: Array) -> None:
    """Move the nodes (n, 2, rows, columns) in place. `dx`, `dy` (n, h, w) are the prediction's gradient."""
    if on_device(nodes):
        _relax_on_device(nodes, residual, dx, dy, weights)
    else:
        for own, own_residual, x, y, own_weights in zip(nodes, residual, dx, dy, weights, strict=True):
            sums = np.zeros((5, *own.shape[1:]), np.float32)
            _node_sums(own_residual, x, y, own_weights, sums, np.zeros((5, 2 * own.shape[2] + 2), np.float32))
            _relax(own, sums)


@kernel
def _node_sums(
    residual: HostArray, dx: HostArray, dy: HostArray, weights: HostArray, sums: HostArray, line: HostArray
) -> None:
    """The normal equations xx, xy, yy, x, y at every second lattice point, from the 4×4 pixels around it."""
    height, width = residual.shape
    for row in range(height):
        for column in range(width):
            x, y, weight = dx[row, column], dy[row, column], weights[row, column]
            line[0, column + 2], line[1, column + 2], line[2, column + 2] = (
                weight * x * x,
                weight * x * y,
                weight * y * y,
            )
            line[3, column + 2], line[4, column + 2] = (
                weight * x * residual[row, column],
                weight * y * residual[row, column],
            )
        lower = np.float32((row % 2 + 0.5) / 2)
        for term in range(5):
            values = line[term]
            for node in range(sums.shape[2]):
                outer, inner = (
                    values[2 * node] + values[2 * node + 3],
                    values[2 * node + 1] + values[2 * node + 2],
                )
                total = (outer + 3 * inner) / 4  # These are bilinear weights.
                sums[term, row // 2, node] += (1 - lower) * total
                sums[term, row // 2 + 1, node] += lower * total


def _relax(nodes: HostArray, sums: HostArray) -> None:
    """Successive over-relaxation, with the norms' weights renewed now and then. `nodes` change in place."""
    shifts = np.pad(nodes, ((0, 0), (1, 1), (1, 1)))  # the rim has no links
    links, system = np.zeros_like(shifts), np.zeros((*shifts.shape[1:], 5), np.float32)
    for _ in range(SWEEPS):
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


@part
def _norm(x: float, y: float) -> float:
    return math.sqrt(x * x + y * y + np.float32(ROUNDING**2))


# A node's place, and where its shifts x and y are.
_NODE = """
    int row = i / columns % rows, column = i % columns;
    ptrdiff_t area = (ptrdiff_t)rows * columns, u = i + i / area * area, v = u + area;
"""
_NODE_SUMS = """
    xx = xy = yy = x = y = 0;
    for (int r = max(2 * row - 2, 0); r < min(2 * row + 2, height); r++)
        for (int c = max(2 * column - 2, 0); c < min(2 * column + 2, width); c++) {
            ptrdiff_t j = (i / area * height + r) * width + c;
            float weight = weights[j] * (1 - fabsf(r + 0.5f - 2 * row) / 2)
                * (1 - fabsf(c + 0.5f - 2 * column) / 2);
            float change = residual[j] + dx[j] * start[u] + dy[j] * start[v];
            xx += weight * dx[j] * dx[j], xy += weight * dx[j] * dy[j];
            yy += weight * dy[j] * dy[j];
            x += weight * dx[j] * change, y += weight * dy[j] * change;
        }
"""
_LINKS = f"""
    #define NORM(x, y) sqrtf((x) * (x) + (y) * (y) + {ROUNDING**2}f)
    #define LINK(step) {SMOOTHNESS}f / NORM(shifts[u + step] - shifts[u], shifts[v + step] - shifts[v])
    right = column + 1 < columns ? LINK(1) : 0, below = row + 1 < rows ? LINK(columns) : 0;
    still = {STILLNESS}f / NORM(shifts[u], shifts[v]);
"""
_SWEEP = f"""
    if ((row + column) % 2 != colour) {{
        float hold = still, p = x, q = y;
        #define GATHER(link, step) hold += link, p += link * shifts[u + step], q += link * shifts[v + step];
        if (column + 1 < columns) GATHER(right[i], 1)
        if (column) GATHER(right[i - 1], -1)
        if (row + 1 < rows) GATHER(below[i], columns)
        if (row) GATHER(below[i - columns], -columns)
        float inverse = 1 / ((xx + hold) * (yy + hold) - xy * xy);
        shifts[u] += {OVER_RELAXATION}f * (((yy + hold) * p - xy * q) * inverse - shifts[u]);
        shifts[v] += {OVER_RELAXATION}f * (((xx + hold) * q - xy * p) * inverse - shifts[v]);
    }}
"""


def _relax_on_device(nodes: Array, *samples: Array) -> None:
    def floats(names: str, prefix: str = "") -> str:
        return ", ".join(f"{prefix}float32 {name}" for name in names.split())

    xp, shape, grid = module_of(nodes), nodes.shape[2:], ", int32 rows, int32 columns"
    shifts, (*sums, right, below, still) = nodes.copy(), xp.empty((8, len(nodes), *shape), np.float32)
    inputs = floats("start residual dx dy weights", "raw ") + ", int32 height, int32 width" + grid
    summed = device_kernel(inputs, floats("xx xy yy x y"), _NODE + _NODE_SUMS)
    link = device_kernel("raw float32 shifts" + grid, floats("right below still"), _NODE + _LINKS)
    inputs = floats("xx xy yy x y still") + ", " + floats("right below", "raw ") + ", int32 colour" + grid
    sweep = device_kernel(inputs, "raw float32 shifts", _NODE + _SWEEP)
    summed(nodes, *samples, *samples[0].shape[1:], *shape, *sums)
    for _ in range(SWEEPS):
        link(shifts, *shape, right, below, still)
        for colour in range(2 * SWEEPS):
            sweep(*sums, still, right, below, colour % 2, *shape, shifts)
    nodes += xp.clip(shifts - nodes, -LONGEST_STEP, LONGEST_STEP)
