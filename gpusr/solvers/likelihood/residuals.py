"""What the frames' residuals say, place by place: their shading, their size, and each frame's blur."""

from typing import NamedTuple

from ...runtime.arithmetic import mean_product
from ...runtime.arrays import Array, ArrayModule
from ...runtime.filters import box, gaussian, smooth
from ...runtime.fusion import fused, stacked
from ..problem import Problem

# In frame pixels: the σ of the neighbourhood that parts a residual into shading and detail, and pools it.
NEIGHBOURHOOD = 1.5
# It is added to the share of a neighbourhood that counts, so that an empty one has a mean of 0.
LEAST_COUNTED = 1e-6


class Residuals(NamedTuple):
    """Some frames less their prediction. The first three are (n, h, w), and the rest (planes, n, h, w)."""

    square: Array  # of each sample's own residual
    local_square: Array  # the local mean square of the detail
    counted: Array  # 1 where a sample has a residual
    shading: Array  # the smooth part of the residual
    detail: Array  # the rest

    @classmethod
    def of(cls, problem: Problem, frames: slice, prediction: Array, limit: Array | float) -> "Residuals":
        """Squares are winsorised at `limit`, so that one wild sample does not spoil its neighbourhood."""
        counted = problem.counted(frames)
        taps = gaussian(NEIGHBOURHOOD)
        residual = residual_of(problem, frames, prediction, counted)
        square = mean_product(residual, residual)
        (residual,) = _winsorised(residual, square, limit, spare=[residual])
        share = smooth(counted, taps)
        shading, detail = _parted(smooth(residual, taps), residual, share, counted)
        (local_square,) = _local_mean(smooth(mean_product(detail, detail), taps), share)
        return cls(square, local_square, counted, shading, detail)

    def against_blur(self, problem: Problem, frames: slice, brightness: Array) -> Array:
        """The two sums (2, n, h, w) of a regression on what a blur of σ = 1 px changes in the prediction.

        `brightness` is the prediction's mean over the channels, which all have the same blur.
        The first sum over the second is a frame's extra blur. It is below 0 for a frame that is the sharper.
        """
        (filled,) = _filled(brightness, self.counted, *problem.data[:, frames])
        # On a mosaic, the neighbours of the same colour are two sites away.
        soft = smooth(filled, box(3, 2) if problem.cfa else gaussian(1))
        return stacked(_blur_terms, 2, soft, filled, self.counted, *self.detail)


def residual_of(problem: Problem, frames: slice, prediction: Array, counted: Array | None = None) -> Array:
    """(planes, n, h, w). It is 0 for a sample that does not count, and for a clipped one that is exceeded."""
    clipped = 0 if problem.clipped is None else problem.clipped[:, frames]
    counted = problem.counted(frames) if counted is None else counted
    return _residual(problem.data[:, frames], prediction, counted, clipped)[0]


@fused
def _residual(
    xp: ArrayModule, data: Array, prediction: Array, counted: Array, clipped: Array
) -> tuple[Array]:
    difference = (data - prediction) * counted
    return (difference - clipped * xp.minimum(difference, 0),)


@fused
def _winsorised(xp: ArrayModule, residual: Array, square: Array, limit: Array) -> tuple[Array]:
    return (residual * xp.sqrt(limit / xp.maximum(square, limit)),)


@fused
def _parted(
    xp: ArrayModule, total: Array, residual: Array, share: Array, counted: Array
) -> tuple[Array, Array]:
    shading = total / (share + LEAST_COUNTED)
    return shading, residual - shading * counted


@fused
def _local_mean(xp: ArrayModule, total: Array, share: Array) -> tuple[Array]:
    return (total / (share + LEAST_COUNTED),)


@fused
def _filled(xp: ArrayModule, prediction: Array, counted: Array, *data: Array) -> tuple[Array]:
    """An empty row predicts 0, and that step would pass for an edge."""
    return (counted * prediction + (1 - counted) * sum(data) * (1 / len(data)),)


@fused
def _blur_terms(
    xp: ArrayModule, soft: Array, sharp: Array, counted: Array, *detail: Array
) -> tuple[Array, Array]:
    change = (soft - sharp) * counted
    return sum(detail) * (1 / len(detail)) * change, change * change
