"""One Gauss-Newton step of a frame's mesh, by successive over-relaxation: for Numba, and for CuPy.

It lowers Σ residual² / variance + SMOOTHNESS · Σ |∇s| + STILLNESS · Σ |s| in the shifts s. Both norms keep s
constant, or at 0, until the data ask for more. The nodes lie on every second corner of the pixels.
"""

import math
from typing import Any

import numpy as np

from ...runtime.arrays import Array, HostArray, module_of, on_device
from ...runtime.compiled import inlined, kernel, lean_kernel
from ...runtime.fusion import device_kernel
from ...runtime.lanes import load, store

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
# The host updates so many nodes of a row at once.
LANES = tuple(range(16))
# A vector from entry 0 or 1 of this has the factor for one colour of a chessboard, and 0 for the other.
EVERY_OTHER = np.resize(np.array([OVER_RELAXATION, 0], np.float32), len(LANES) + 1)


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
            x = dx[row, column]
            y = dy[row, column]
            weight = weights[row, column]
            line[0, column + 2] = weight * x * x
            line[1, column + 2] = weight * x * y
            line[2, column + 2] = weight * y * y
            line[3, column + 2] = weight * x * residual[row, column]
            line[4, column + 2] = weight * y * residual[row, column]
        lower = np.float32((row % 2 + 0.5) / 2)
        for term in range(5):
            values = line[term]
            for node in range(sums.shape[2]):
                outer = values[2 * node] + values[2 * node + 3]
                inner = values[2 * node + 1] + values[2 * node + 2]
                total = (outer + 3 * inner) / 4  # These are bilinear weights.
                sums[term, row // 2, node] += (1 - lower) * total
                sums[term, row // 2 + 1, node] += lower * total


def _relax(nodes: HostArray, sums: HostArray) -> None:
    """Successive over-relaxation, with the norms' weights renewed now and then. `nodes` change in place."""
    rows, columns = nodes.shape[1:]
    # The nodes get a rim without links, and room for whole vectors.
    shifts = np.zeros((2, rows + 2, columns + 2 + len(LANES)), np.float32)
    inner = shifts[:, 1 : 1 + rows, 1 : 1 + columns]
    inner[...] = nodes
    links = np.zeros_like(shifts)
    system = np.zeros((5, *shifts.shape[1:]), np.float32)
    start = np.ascontiguousarray(nodes)
    for _ in range(SWEEPS):
        _link(shifts, links, columns)
        _linearise(shifts, start, sums, links, system)
        for colour in range(2 * SWEEPS):
            _sweep(shifts, links, system, EVERY_OTHER, columns, colour % 2)
    nodes += np.clip(inner - nodes, -LONGEST_STEP, LONGEST_STEP)


@lean_kernel
def _link(shifts: HostArray, links: HostArray, columns: int) -> None:
    """Each node's links to the right and down."""
    for row in range(1, shifts.shape[1] - 1):
        u = shifts[0, row, 1:]
        v = shifts[1, row, 1:]
        _link_row(u, v, u[1:], v[1:], links[0, row, 1:columns])
        if row < shifts.shape[1] - 2:
            _link_row(u, v, shifts[0, row + 1, 1:], shifts[1, row + 1, 1:], links[1, row, 1 : 1 + columns])


@inlined
def _link_row(u: HostArray, v: HostArray, next_u: HostArray, next_v: HostArray, links: HostArray) -> None:
    for node in range(np.uint64(len(links))):
        links[node] = np.float32(SMOOTHNESS) / _norm(next_u[node] - u[node], next_v[node] - v[node])


@lean_kernel
def _linearise(
    shifts: HostArray, start: HostArray, sums: HostArray, links: HostArray, system: HostArray
) -> None:
    """The inverse (xx, xy, yy) of each node's 2×2 matrix, and its right-hand side (x, y).

    Each loop reads only a few rows, which lets it vectorise.
    """
    for row in range(start.shape[1]):
        columns = range(np.uint64(start.shape[2]))
        xx = sums[0, row]
        xy = sums[1, row]
        yy = sums[2, row]
        # `hold` is what the links and stillness add to the diagonal. It borrows the right-hand side's row.
        hold = system[3, row + 1, 1:]
        u = shifts[0, row + 1, 1:]
        v = shifts[1, row + 1, 1:]
        east = links[0, row + 1, 1:]
        west = links[0, row + 1]
        south = links[1, row + 1, 1:]
        north = links[1, row, 1:]
        for node in columns:
            hold[node] = east[node] + west[node] + south[node] + north[node]
            hold[node] += np.float32(STILLNESS) / _norm(u[node], v[node])
        first = system[0, row + 1, 1:]
        second = system[1, row + 1, 1:]
        third = system[2, row + 1, 1:]
        for node in columns:
            along_x = xx[node] + hold[node]
            along_y = yy[node] + hold[node]
            shared = xy[node]
            inverse = np.float32(1) / (along_x * along_y - shared * shared)
            first[node] = along_y * inverse
            second[node] = -shared * inverse
            third[node] = along_x * inverse
        u = start[0, row]
        v = start[1, row]
        for axis in range(2):
            target = system[3 + axis, row + 1, 1:]
            of_data = sums[3 + axis, row]
            by_x = sums[axis, row]
            by_y = sums[axis + 1, row]
            for node in columns:
                target[node] = of_data[node] + by_x[node] * u[node] + by_y[node] * v[node]


@lean_kernel
def _sweep(
    shifts: HostArray, links: HostArray, system: HostArray, factors: HostArray, columns: int, colour: int
) -> None:
    """Over the nodes of one colour of a chessboard. A vector holds both, so the other's factor is 0."""
    u = shifts[0]
    v = shifts[1]
    width = shifts.shape[2]
    for row in range(1, len(u) - 1):
        factor = load(factors, (row + colour) % 2, LANES)
        for here in range(row * width + 1, row * width + 1 + columns, len(LANES)):
            x = load(system[3], here, LANES) + _pull(u, links, here, width)
            y = load(system[4], here, LANES) + _pull(v, links, here, width)
            xx = load(system[0], here, LANES)
            xy = load(system[1], here, LANES)
            yy = load(system[2], here, LANES)
            old_u = load(u, here, LANES)
            old_v = load(v, here, LANES)
            store(u, here, old_u + factor * (xx * x + xy * y - old_u))
            store(v, here, old_v + factor * (xy * x + yy * y - old_v))


@inlined
def _pull(plane: HostArray, links: HostArray, here: int, width: int) -> Any:
    """The sum of the four neighbours, each times its link."""
    total = load(links[0], here, LANES) * load(plane, here + 1, LANES)
    total += load(links[0], here - 1, LANES) * load(plane, here - 1, LANES)
    total += load(links[1], here, LANES) * load(plane, here + width, LANES)
    return total + load(links[1], here - width, LANES) * load(plane, here - width, LANES)


@inlined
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

    xp = module_of(nodes)
    shape = nodes.shape[2:]
    grid = ", int32 rows, int32 columns"
    shifts = nodes.copy()
    (*sums, right, below, still) = xp.empty((8, len(nodes), *shape), np.float32)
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
