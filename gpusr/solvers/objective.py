"""The two terms of `auto`'s objective, as docs/method.md states it.

Both act on colour components, in which the prior treats each plane apart.
"""

import numpy as np

from ..runtime.arrays import Array, ArrayModule
from ..runtime.fusion import fused
from .prior import Links, mix
from .problem import Problem, weighted
from .trust import Trust
from .tuning import Tuning

# As a share of the noise: slopes below it count as flat.
EDGE_SCALE = 0.5
USES = 10  # of one data term, by the steps of its rounds


class DataTerm:
    """Σ w (A x − y)², for fixed weights w."""

    def __init__(self, problem: Problem, trust: Trust, tuning: Tuning, predictions: Array) -> None:
        """A clipped sample is a lower bound, so it takes any higher value that is predicted for it."""
        self.problem, self.trust, self.basis = problem, trust, np.array(tuning.components)
        self.pull = mix(
            self.basis, problem.projector.back_project(_targets(problem, predictions, trust.weights))
        )  # AᵀW y
        self._normal = problem.projector.normal(trust.weights, USES)
        if problem.cfa:
            self._scratch = problem.projector.xp.empty((3, *problem.part.shape), np.float32)

    def apply(self, components: Array, out: Array) -> None:
        """AᵀWA."""
        if self.problem.cfa:
            self._normal(mix(self.basis.T, components, out), self._scratch)
            mix(self.basis, self._scratch, out)
        else:  # all channels have the same weights, so turning them changes nothing
            self._normal(components, out)


def _targets(problem: Problem, predictions: Array, weights: Array) -> Array:
    if problem.clipped is None:
        return weighted(problem.data, weights)[0]
    return _bounded(problem.data, predictions, problem.clipped, weights)[0]


@fused
def _bounded(xp: ArrayModule, data: Array, predicted: Array, clipped: Array, weights: Array) -> tuple[Array]:
    return (weights * (data + clipped * xp.maximum(predicted - data, 0)),)


class Prior:
    """λ Σ s ∇xᵀ D ∇x, where D follows the edges of the image so far."""

    def __init__(self, image: Array, noise: Array, tuning: Tuning) -> None:
        self.links = Links(image, EDGE_SCALE * noise[1:, 1:])
        self.strengths = [max(tuning.damping, 1e-6) * each for each in tuning.stiffness]

    def add_to(self, out: Array, components: Array) -> None:
        self.links.add_to(out, components, self.strengths)
