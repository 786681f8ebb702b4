"""The anchor's own outliers: rays, trails and hot pixels. The solve keeps all of its other samples."""

from ...runtime.arithmetic import mean_product, plane_mean
from ...runtime.arrays import Array, ArrayModule
from ...runtime.filters import box, greatest_nearby, least_nearby, smooth
from ...runtime.fusion import fused
from ..problem import Problem
from .weights import OUTLIER_LIMIT, inlier_probability

# In frame pixels, either way from its middle. A thing that is wider is no ray, trail or hot pixel.
THIN = 2
# In frame pixels: how far a real thing may move from one frame to the next.
STRIDE = 16
# In frame pixels. If the nearest frames have so many outliers within a stride, something real moves there.
MOVING_AREA = 8
# Rays bring outliers everywhere. By chance, a place may have so many times the usual number.
CLUMPING = 3


def anchor_inliers(values: Array, residual: Array, variance: Array, moving_area: Array) -> Array:
    """(h, w): inlier probabilities, from the anchor's planes and their residual against the other frames.

    An outlier stands out both from the other frames and from its own neighbours, in surroundings that fit.
    """
    opened = greatest_nearby(least_nearby(values, THIN), THIN)
    closed = least_nearby(greatest_nearby(values, THIN), THIN)
    (spike,) = _spike(residual, values, opened, closed)
    # A dilation joins the specks of a textured thing, and the erosion then leaves only what is wide.
    square = mean_product(residual, residual)
    wide = greatest_nearby(least_nearby(greatest_nearby(square, 1), THIN + 1), 2 * THIN)
    (ratio,) = _over_limit(mean_product(spike, spike), variance, wide)
    (ratio,) = _unless_real(ratio, smooth(ratio, box(3)), moving_area, plane_mean(spike), values.min(axis=0))
    # The faint rim of a trail goes with it.
    return inlier_probability(greatest_nearby(ratio, 1))


@fused
def _spike(xp: ArrayModule, residual: Array, values: Array, opened: Array, closed: Array) -> tuple[Array]:
    """The residual, as far as the white and the black top-hat transforms show it too."""
    return (xp.minimum(xp.maximum(residual, values - closed), values - opened),)


@fused
def _over_limit(xp: ArrayModule, square: Array, variance: Array, wide: Array) -> tuple[Array]:
    return (square / (OUTLIER_LIMIT * (variance + wide / 3)),)


@fused
def _unless_real(
    xp: ArrayModule, ratio: Array, around: Array, moving_area: Array, spike: Array, least: Array
) -> tuple[Array]:
    # Rays and trails only add light, and do not move on. A lone pixel is sharper than any lens, and a value
    # far below all the others is no light at all, so those are outliers whatever moves nearby.
    struck = (moving_area < MOVING_AREA) & (spike > 0)
    return (ratio * (struck | (ratio > 6 * around) | (least < -1)),)


def outliers_nearby(problem: Problem, anchor: int, inliers: Array) -> Array:
    """(H, W): the share of outliers within a stride, in the calmer of the nearest two frames."""
    nearest = sorted(range(inliers.shape[1]), key=lambda number: abs(number - anchor))[1:3]
    shares = [
        problem.polygons.back_project_frame(smooth(1 - inliers[:, number], box(2 * STRIDE + 1)), number)[0]
        for number in nearest
    ]
    return problem.projector.xp.minimum(shares[0], shares[-1]) * problem.zoom**2


def area_that_moves(outliers: Array, struck: float) -> Array:
    """In frame pixels: what there is of `outliers_nearby` beyond the share that is `struck` everywhere."""
    return _beyond(outliers, CLUMPING * struck, (2 * STRIDE + 1) ** 2)[0]


@fused
def _beyond(xp: ArrayModule, share: Array, usual: float, area: float) -> tuple[Array]:
    return ((share - usual) * area,)
