"""The links of the edge-preserving prior, which smooth along edges, and hardly across them.

It penalises the eigenvalues of the structure tensor, as structure-tensor total variation does, but with a
lower power. Around the current image it is a quadratic form, which links each pixel to its eight neighbours.
"""

from functools import partial

import numpy as np

from ..runtime.arena import empty_like, zeros
from ..runtime.arrays import Array, ArrayModule, HostArray, module_of, on_device
from ..runtime.compiled import lean_kernel
from ..runtime.filters import smooth
from ..runtime.fusion import MOST_ARGUMENTS, device_constant, device_kernel, fused, per_plane, stacked
from ..runtime.neighbours import add_links
from ..runtime.threads import in_bands
from .bending import BENDING_SOURCE, add_bending

# Smoothing falls as (gradient²)^-POWER. Total variation has 0.5, and 1 is a logarithm.
POWER = 0.8
# The four corners of so many planes fit into one fused formula, beside five other arguments.
PLANES_AT_ONCE = (MOST_ARGUMENTS - 5) // 4


class Links:
    """The quadratic form Σ weight · (x[p] − x[q])² over neighbours, on planes (c, H, W)."""

    def __init__(self, tensor: Array, taps: HostArray) -> None:
        """Where the structure tensor is far below 1, the links are as strong as a Laplacian's."""
        # One cell for each 2×2 pixels, padded with zeros.
        cells = zeros((3, *(side + 2 for side in tensor.shape[1:])), xp=module_of(tensor))
        cells[:, 1:-1, 1:-1] = smooth(_powered(*tensor), taps)
        own = cells[:, 1:, 1:]
        above = cells[:, :-1, 1:]
        left = cells[:, 1:, :-1]
        *self._weights, self.diagonal = _links(*own, above[0], above[2], *left, above[1], *cells[:, :-1, :-1])

    def add_to(self, out: Array, planes: Array, strengths: list[float], curvature: Array) -> None:
        """Add each plane's gradient of the form and of its weighted squared Laplacian, times its strength."""
        height, width = planes.shape[1:]
        if on_device(planes):
            device_kernel(*_GRADIENT)(
                planes, curvature, *self._weights, per_plane(planes, strengths), height, width, out
            )
            return

        def band(top: int, bottom: int) -> None:
            add_links(out, planes, self._weights, strengths, range(top, bottom))
            add_bending(out, planes, curvature, strengths, top, bottom)

        in_bands(band, height, width)


_GRADIENT = (
    "raw float32 planes, raw float32 curvature, raw float32 right, raw float32 down, raw float32 falling, "
    "raw float32 rising, float32 strength, int32 height, int32 width",
    "float32 out",
    BENDING_SOURCE
    + """
    ptrdiff_t count = right.size(), here = i % count;
    #define LINK(weights, step) \\
        if (here + (step) < count) sum += weights[here] * (planes[i] - planes[i + (step)]); \\
        if (here >= (step)) sum += weights[here - (step)] * (planes[i] - planes[i - (step)]);
    LINK(right, 1) LINK(down, width) LINK(falling, width + 1) LINK(rising, width - 1)
    out += strength * sum;
    """,
)


@fused
def _links(xp: ArrayModule, *cells: Array) -> tuple[Array, ...]:
    """To the right, down, down right and down left; and their sum on a pixel. Cells give xx, xy and yy."""
    xx, xy, yy, xx_above, yy_above, xx_left, xy_left, yy_left, xy_above, xx_corner, xy_corner, yy_corner = (
        cells
    )
    own = (xx + yy) / 8
    above = (xx_above + yy_above) / 8
    left = (xx_left + yy_left) / 8
    corner = (xx_corner + yy_corner) / 8
    right = (xx + xx_above) / 2 - own - above
    down = (yy + yy_left) / 2 - own - left
    diagonal = 3 * (own + above + left + corner) + (xy + xy_corner - xy_above - xy_left) / 2
    return right, down, own + xy / 2, left - xy_left / 2, diagonal


def mix(matrix: HostArray, planes: Array, out: Array | None = None) -> Array:
    """matrix @ planes, along the first axis. `out` must not be the input."""
    out = empty_like(planes) if out is None else out
    if on_device(planes):
        return device_kernel(*_MIXING)(planes, device_constant(matrix), len(planes), out)
    factors = np.ascontiguousarray(matrix, planes.dtype)

    in_bands(partial(_mix_rows, factors, planes, out), planes.shape[1], planes.size // planes.shape[1])
    return out


@lean_kernel
def _mix_rows(factors: HostArray, planes: HostArray, out: HostArray, top: int, bottom: int) -> None:
    for row in range(top, bottom):
        for number in range(len(out)):
            target = out[number, row]
            target[:] = 0
            for other in range(len(planes)):
                factor = factors[number, other]
                source = planes[other, row]
                for column in range(len(target)):
                    target[column] += factor * source[column]


_MIXING = (
    "raw float32 planes, raw float32 matrix, int32 count",
    "float32 out",
    """
    ptrdiff_t area = planes.size() / count;
    out = 0;
    for (int plane = 0; plane < count; plane++)
        out += matrix[i / area * count + plane] * planes[plane * area + i % area];
    """,
)


def structure_tensor(image: Array, sigma: Array, share: float, taps: HostArray) -> Array:
    """Its mean, half difference and skew for each 2×2 cell, in units of (`share` · `sigma`)².

    One tensor for all channels keeps their edges together.
    """
    tensor = (0.0, 0.0, 0.0)
    factor = 1 / (4 * len(image) * share**2)
    for first in range(0, len(image), PLANES_AT_ONCE):
        some = image[first : first + PLANES_AT_ONCE]
        corners = *some[:, :-1, :-1], *some[:, :-1, 1:], *some[:, 1:, :-1], *some[:, 1:, 1:]
        tensor = stacked(_with_gradients, 3, sigma[1:, 1:], factor, *tensor, *corners)
    return smooth(tensor, taps)


@fused
def _with_gradients(
    xp: ArrayModule, sigma: Array, factor: float, *values: Array
) -> tuple[Array, Array, Array]:
    """The tensor's mean, half difference and skew so far, with those of some more planes' corners."""
    mean, half_difference, skew, *corners = values
    scale = factor / (sigma * sigma)
    count = len(corners) // 4
    for plane in range(count):
        top_left, top_right, bottom_left, bottom_right = corners[plane::count]
        falling = bottom_right - top_left
        rising = top_right - bottom_left
        twist = bottom_right + top_left - top_right - bottom_left
        mean = mean + scale * (falling * falling + rising * rising + twist * twist / 2)
        half_difference = half_difference + scale * 2 * falling * rising
        skew = skew + scale * (falling * falling - rising * rising)
    return mean, half_difference, skew


def potential(tensor: Array) -> Array:
    """For each cell: the function of the tensor whose derivative is (1 + tensor)^-POWER."""
    _, *values = _eigenvalues(module_of(tensor), *tensor)
    return sum(each ** (1 - POWER) - 1 for each in values) / (1 - POWER)


def _powered(mean: Array, half_difference: Array, skew: Array) -> Array:
    """The entries xx, xy and yy of (1 + structure tensor)^-POWER."""
    if on_device(mean):
        return stacked(_powered_at_once, 3, mean, half_difference, skew)
    radius, *values = _fused_eigenvalues(mean, half_difference, skew)
    for each in values:  # NumPy vectorises exp and log, but not a power, and Numba none of them.
        np.exp(np.multiply(np.log(each, out=each), -POWER, out=each), out=each)
    return stacked(_fused_recomposed, 3, *values, radius, half_difference, skew)


@fused
def _powered_at_once(xp: ArrayModule, mean: Array, half_difference: Array, skew: Array) -> tuple[Array, ...]:
    radius, steepest, flattest = _eigenvalues(xp, mean, half_difference, skew)
    return _recomposed(xp, steepest**-POWER, flattest**-POWER, radius, half_difference, skew)


def _eigenvalues(
    xp: ArrayModule, mean: Array, half_difference: Array, skew: Array
) -> tuple[Array, Array, Array]:
    radius = xp.sqrt(half_difference * half_difference + skew * skew) + 1e-12
    return radius, 1 + mean + radius, 1 + xp.maximum(mean - radius, 0)


def _recomposed(xp: ArrayModule, *values: Array) -> tuple[Array, Array, Array]:
    steepest, flattest, radius, half_difference, skew = values
    mean = (steepest + flattest) / 2
    slope = (steepest - flattest) / (2 * radius)
    return mean + slope * half_difference, slope * skew, mean - slope * half_difference


_fused_eigenvalues = fused(_eigenvalues)
_fused_recomposed = fused(_recomposed)
