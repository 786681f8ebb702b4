"""The two terms of `auto`'s objective, as docs/method.md states it.

Both act on colour components, in which the prior treats each plane apart.
"""

import numpy as np

from ..runtime.arrays import Array
from .prior import Links, mix
from .problem import Problem
from .tuning import Tuning

# As a share of the noise: slopes below it count as flat.
EDGE_SCALE = 0.5


class DataTerm:
    """Σ w (A x − y)², for fixed weights w."""

    def __init__(self, problem: Problem, weights: Array, tuning: Tuning) -> None:
        self.basis = np.array(tuning.components)
        self._problem, self._weights, self._normal = problem, weights, problem.projector.normal(weights)
        if problem.cfa:
            self._scratch = problem.projector.xp.empty((4, *problem.part.shape), np.float32)

    def apply(self, components: Array, out: Array) -> None:
        """AᵀWA."""
        if self._problem.cfa:
            channels, plane = self._scratch[:3], self._scratch[3]
            self._normal(mix(self.basis.T, components, out, plane), channels)
            mix(self.basis, channels, out, plane)
        else:  # all channels have the same weights, so turning them changes nothing
            self._normal(components, out)

    def pull(self, image: Array) -> Array:
        """AᵀW y. A clipped sample is a lower bound, so it takes any higher value that `image` gives it."""
        projector, data, clipped = self._problem.projector, self._problem.data, self._problem.clipped
        if clipped is None:
            return mix(self.basis, projector.back_project(data * self._weights))
        raised = projector.project(image).astype(np.float32, copy=False)
        raised -= data
        raised *= clipped & (raised > 0)
        raised += data
        raised *= self._weights
        return mix(self.basis, projector.back_project(raised))


class Prior:
    """λ Σ s ∇xᵀ D ∇x, where D follows the edges of the image so far."""

    def __init__(self, image: Array, noise: Array, tuning: Tuning) -> None:
        self._links, self._shape = Links(image, EDGE_SCALE * noise[1:, 1:]), image.shape[1:]
        self._strengths = [max(tuning.damping, 1e-6) * each for each in tuning.stiffness]

    def add_to(self, out: Array, components: Array) -> None:
        self._links.add_to(out, components, self._strengths)

    def diagonals(self) -> list[Array]:
        diagonal = self._links.diagonal().reshape(self._shape)
        return [strength * diagonal for strength in self._strengths]
