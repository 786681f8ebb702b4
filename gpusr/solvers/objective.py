"""The data term of `auto`'s objective, as docs/method.md states it. It acts on colour components."""

import numpy as np

from ..runtime.arrays import Array, ArrayModule
from ..runtime.fusion import fused
from .likelihood import Weights
from .links import mix
from .prior import Prior
from .problem import Problem, weighted

# Steps of conjugate gradients in a round. A data term lasts for two rounds or more.
STEPS = 5


class DataTerm:
    """Σ w (A x − y)², for fixed weights w."""

    def __init__(self, problem: Problem, weights: Weights, prior: Prior, predictions: Array) -> None:
        """A clipped sample is a lower bound, so it takes any higher value that is predicted for it."""
        self.problem, self.weights, self.basis = problem, weights, np.array(prior.components)
        targets = _targets(problem, predictions, weights.samples)
        self.right_hand_side = mix(self.basis, problem.projector.back_project(targets))
        self._normal = problem.projector.normal(weights.samples, 2 * STEPS)
        if problem.cfa:
            self._scratch = problem.projector.xp.empty((3, *problem.part.shape), np.float32)

    def apply(self, components: Array, out: Array) -> None:
        """Write AᵀWA times the components into `out`."""
        if self.problem.cfa:
            self._normal(mix(self.basis.T, components, out), self._scratch)
            mix(self.basis, self._scratch, out)
        else:  # All channels have the same weights, so turning them changes nothing.
            self._normal(components, out)


def _targets(problem: Problem, predictions: Array, weights: Array) -> Array:
    if problem.clipped is None:
        return weighted(problem.data, weights)[0]
    return _bounded(problem.data, predictions, problem.clipped, weights)[0]


@fused
def _bounded(xp: ArrayModule, data: Array, predicted: Array, clipped: Array, weights: Array) -> tuple[Array]:
    return (weights * (data + clipped * xp.maximum(predicted - data, 0)),)
