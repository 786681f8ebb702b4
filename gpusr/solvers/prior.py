"""An edge-preserving prior: smooth along edges, and hardly across them.

It penalises the eigenvalues of the structure tensor, as structure-tensor total variation does, but with a
lower power. Around the current image it is a quadratic form, which links each pixel to its eight neighbours.
"""

import numpy as np

from ..runtime.arrays import Array, HostArray, module_of
from ..runtime.filters import gaussian, smooth

# In output pixels: the neighbourhood that an edge's direction is taken from.
TENSOR_SIGMA = 0.7
# Smoothing falls as (slope²)^-POWER. Total variation has 0.5, and 1 is a logarithm.
POWER = 0.7
# A component whose slopes are n times smaller than the main one's is smoothed n times as much, up to this.
MOST_STIFFNESS = 100


class Links:
    """The quadratic form Σ weight · (x[p] − x[q])² over neighbours, on flattened planes (c, H·W)."""

    def __init__(self, image: Array, edge_scale: Array | float) -> None:
        """Slopes below `edge_scale` count as flat, and there the links are as strong as a Laplacian's."""
        xp, (height, width) = module_of(image), image.shape[1:]
        self._steps = [1, width, width + 1, width - 1] if min(height, width) > 1 else []
        weights = xp.zeros((4, height, width), np.float32)
        if self._steps:
            xx, xy, yy = _diffusion(image, edge_scale)
            quarter = (xx + yy) / 8
            for shift in (0, 1):  # a cell's share goes to its two sides of each direction
                weights[0, shift : height - 1 + shift, :-1] += xx / 2 - quarter
                weights[1, :-1, shift : width - 1 + shift] += yy / 2 - quarter
            weights[2, :-1, :-1], weights[3, :-1, 1:] = quarter + xy / 2, quarter - xy / 2
        self._weights = weights.reshape(4, -1)
        self._flow = xp.empty(height * width, np.float32)

    def add_to(self, out: Array, planes: Array, strengths: list[float]) -> None:
        """Add each plane's gradient of the form, times its strength."""
        xp = module_of(planes)
        for plane, target, strength in zip(planes, out, strengths, strict=True):
            plane, target = plane.ravel(), target.ravel()
            target /= strength
            for step, weights in zip(self._steps, self._weights, strict=False):
                flow = xp.subtract(plane[step:], plane[:-step], out=self._flow[step:])
                flow *= weights[:-step]
                target[step:] += flow
                target[:-step] -= flow
            target *= strength

    def diagonal(self) -> Array:
        total = self._weights.sum(axis=0)
        for step, weights in zip(self._steps, self._weights, strict=False):
            total[step:] += weights[:-step]
        return total


def colour_components(images: list[HostArray]) -> tuple[HostArray, HostArray]:
    """Orthonormal rows that decorrelate the channels' slopes, and how much more to smooth each.

    In photographs the channels share nearly all their detail; in fluorescence they share none.
    """
    soft = [smooth(image, gaussian(1.0)) for image in images]
    slopes = np.hstack(
        [np.diff(image, axis=axis).reshape(len(image), -1) for image in soft for axis in (1, 2)]
    )
    variances, vectors = np.linalg.eigh(slopes.astype(np.float64) @ slopes.T + 1e-12 * np.eye(len(slopes)))
    return vectors.T, np.minimum(np.sqrt(variances.max() / np.maximum(variances, 1e-12)), MOST_STIFFNESS)


def mix(matrix: HostArray, planes: Array, out: Array | None = None, scratch: Array | None = None) -> Array:
    """matrix @ planes, along the first axis. By hand, because a product would need cuBLAS."""
    xp = module_of(planes)
    out = xp.empty_like(planes) if out is None else out
    for row, target in zip(matrix.tolist(), out, strict=True):
        xp.multiply(planes[0], row[0], out=target)
        for factor, plane in zip(row[1:], planes[1:], strict=True):
            target += xp.multiply(plane, factor, out=scratch)
    return out


def _diffusion(image: Array, edge_scale: Array | float) -> list[Array]:
    """The entries xx, xy and yy of (1 + structure tensor / edge_scale²)^-POWER, for each 2×2 cell."""
    xp, taps = module_of(image), gaussian(TENSOR_SIGMA)
    xx = xy = yy = 0.0
    for plane in image:  # one tensor for all channels keeps their edges together
        falling, rising = plane[1:, 1:] - plane[:-1, :-1], plane[:-1, 1:] - plane[1:, :-1]
        across, down = falling + rising, falling - rising
        twist = (plane[1:, 1:] + plane[:-1, :-1] - plane[:-1, 1:] - plane[1:, :-1]) ** 2 / 2
        xx, xy, yy = xx + across**2 + twist, xy + across * down, yy + down**2 + twist
    scale = 1 / (4 * len(image) * edge_scale**2)
    mean, half_difference, skew = (smooth(each * scale, taps) for each in ((xx + yy) / 2, (xx - yy) / 2, xy))
    del xx, xy, yy
    radius = xp.sqrt(half_difference**2 + skew**2) + 1e-12
    # NumPy vectorises exp and log, but not a power.
    steepest, flattest = (
        xp.exp(-POWER * xp.log(1 + each)) for each in (mean + radius, xp.maximum(mean - radius, 0))
    )
    mean, slope = (steepest + flattest) / 2, (steepest - flattest) / (2 * radius)
    return [
        smooth(each, taps)
        for each in (mean + slope * half_difference, slope * skew, mean - slope * half_difference)
    ]
