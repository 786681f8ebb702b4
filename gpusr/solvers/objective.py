"""`auto`'s objective, as docs/method.md states it, and its data term."""

import numpy as np

from ..priors.interface import Prior
from ..priors.links import mix
from ..runtime.arena import empty, empty_like
from ..runtime.arrays import Array, ArrayModule, HostArray
from ..runtime.fusion import fused
from .likelihood.residuals import residual_of
from .likelihood.weights import Weights
from .problem import Problem, weighted

# The fewest and the most steps of conjugate gradients in a round.
FEWEST_STEPS = 5
MOST_STEPS = 9


def steps_for(problem: Problem) -> int:
    """The higher the zoom, the less the frames say of the finest detail, and the more steps it takes."""
    # Blur, a mosaic, displaced colours or a mesh leave the preconditioner more to miss. A wide blur
    # hides detail as a wide pixel does.
    is_harder = bool(problem.projector is not problem.polygons or problem.motion.flows)
    more = max(is_harder, int(2 * _sigma_of(problem.model.psf)))
    return min(max(round(2 * problem.zoom) + more, FEWEST_STEPS), MOST_STEPS)


def _sigma_of(kernel: HostArray | None) -> float:
    """In output pixels: the σ of a Gaussian that smooths noise as much as this kernel."""
    return 0 if kernel is None else float(4 * np.pi * np.sum(kernel**2)) ** -0.5


def objective(problem: Problem, weights: Weights, prior: Prior, image: Array) -> float:
    """Σ w (A x − y)² + λ R(x), for fixed weights w. A solve never needs its value, only its gradient."""
    predictions = problem.predicted(image)
    residual = residual_of(
        problem, slice(None), predictions if weights.haze is None else predictions + weights.haze
    )
    return float((weights.samples * residual**2).sum(dtype=np.float64)) + prior.penalty(image, weights.sigma)


class DataTerm:
    """The normal equations of Σ w (A x − y)², for fixed weights w. They act on the prior's components."""

    def __init__(
        self, problem: Problem, weights: Weights, prior: Prior, image: Array, predictions: Array
    ) -> None:
        """`predictions` are those of `image`, and are overwritten."""
        self.problem = problem
        self.weights = weights
        self.basis = np.array(prior.components)
        # A data term lasts for about two rounds.
        self._normal = problem.upright.pooled.normal(weights.samples, 2 * steps_for(problem))
        if problem.is_per_channel:
            self._scratch = empty((3, *problem.shape), xp=problem.projector.xp)
        self.density = weights.density  # (H, W): the most weight that any channel puts on each pixel
        if problem.motion.colours is not None:
            # A displaced colour piles its outer samples up on the border. Unless the preconditioner knows
            # of them, they slow the whole solve.
            self.density = problem.upright.coloured.back_project(weights.samples.repeat(3, axis=0)).max(
                axis=0
            )
        self.expand(image, predictions)

    def expand(self, image: Array, predictions: Array) -> None:
        """Make the gradient exact at this image. A clipped sample takes any higher value that it predicts."""
        problem = self.problem
        weights = self.weights.samples
        # With an approximate curvature H, the right-hand side at x₀ is AᵀW(y − A x₀) + H x₀. That is a
        # quasi-Newton step, which has the same fixed point.
        relative = problem.is_approximated
        clipped = 0 if problem.clipped is None else problem.clipped
        data = problem.data if self.weights.haze is None else problem.data - self.weights.haze
        (targets,) = _targets(data, predictions, clipped, weights, relative, spare=[predictions])
        self.right_hand_side = mix(self.basis, problem.projector.back_project(targets))
        if relative:
            self.apply(mix(self.basis, image), product := empty_like(image))
            self.right_hand_side += product

    def pull_of(self, change: Array) -> Array:
        """What a small change of the data adds to the right-hand side."""
        return mix(self.basis, self.problem.projector.back_project(weighted(change, self.weights.samples)[0]))

    def apply(self, components: Array, out: Array) -> None:
        """Write AᵀWA times the components into `out`."""
        if self.problem.is_per_channel:
            self._normal(mix(self.basis.T, components, out), self._scratch)
            mix(self.basis, self._scratch, out)
        else:  # All channels have the same weights, so the colour components have the same product.
            self._normal(components, out)


@fused
def _targets(
    xp: ArrayModule, data: Array, predicted: Array, clipped: Array, weights: Array, relative: float
) -> tuple[Array]:
    return (weights * (data + clipped * xp.maximum(predicted - data, 0) - relative * predicted),)
