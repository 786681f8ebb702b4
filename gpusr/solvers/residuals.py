"""What the frames' residuals say, place by place: their shading, their size, and each frame's blur."""

from typing import NamedTuple

from ..runtime.arrays import Array, ArrayModule
from ..runtime.filters import box, gaussian, smooth
from ..runtime.fusion import fused, mean_product, plane_mean
from .problem import Problem

# In frame pixels: the σ of the neighbourhood that parts a residual into shading and detail, and pools it.
NEIGHBOURHOOD = 1.5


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
        counted, taps = problem.counted(frames), gaussian(NEIGHBOURHOOD)
        residual = residual_of(problem, frames, prediction)
        square = mean_product(residual, residual)
        (residual,), share = _winsorised(residual, square, limit), smooth(counted, taps)
        share += 1e-6
        shading, detail = _parted(smooth(residual, taps), residual, share, counted)
        return cls(square, smooth(mean_product(detail, detail), taps) / share, counted, shading, detail)

    def against_blur(self, problem: Problem, frames: slice, prediction: Array) -> tuple[Array, Array]:
        """The two sums (n, h, w) of a regression on what a blur of σ = 1 px would change in the prediction.

        The first over the second is a frame's extra blur. It is below 0 for a frame that is the sharper.
        """
        # A blur is the same in all channels, so their mean tells it.
        (filled,) = _filled(plane_mean(prediction), plane_mean(problem.data[:, frames]), self.counted)
        # On a mosaic, the neighbours of the same colour are two sites away.
        (change,) = _change(smooth(filled, box(3, 2) if problem.cfa else gaussian(1)), filled, self.counted)
        return plane_mean(self.detail) * change, change * change


def residual_of(problem: Problem, frames: slice, prediction: Array) -> Array:
    """(planes, n, h, w). It is 0 for a sample that does not count, and for a clipped one that is exceeded."""
    clipped = 0 if problem.clipped is None else problem.clipped[:, frames]
    return _residual(problem.data[:, frames], prediction, problem.counted(frames), clipped)[0]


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
    shading = total / share
    return shading, residual - shading * counted


@fused
def _filled(xp: ArrayModule, prediction: Array, data: Array, counted: Array) -> tuple[Array]:
    """An empty row predicts 0, and that step would pass for an edge."""
    return (counted * prediction + (1 - counted) * data,)


@fused
def _change(xp: ArrayModule, soft: Array, sharp: Array, counted: Array) -> tuple[Array]:
    return ((soft - sharp) * counted,)
