"""Cross-validation: chooses λ, and measures the noise, by predicting frames that the solve did not see.

Whole frames are left out, in runs. Single pixels, or single frames of a video, share their errors with their
neighbours, and would reward an estimate that fits the noise.
"""

from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from ..runtime.arrays import Array
from ..runtime.filters import gaussian, smooth
from ..runtime.fusion import mean_product, per_plane
from ..solvers.likelihood import OUTLIER_LIMIT
from ..solvers.noise import gradient_energy
from ..solvers.objective import DataTerm
from ..solvers.prior import Prior
from ..solvers.problem import SLIGHT
from ..solvers.residuals import residual_of
from ..solvers.reweighted import Estimate, improve
from .noise import Samples

# λ is searched by factors of this.
STEP = 2.5
# The least λ at zoom 2. Only errors that frames share call for less, and they are then drawn as a grid.
LEAST_DAMPING = 0.14
# A mosaic has fewer samples of each colour, and that λ is smaller by so much.
MOSAIC_SHARE = 0.4
# Meshes add errors that frames share, and that λ is greater by so much.
MESH_FACTOR = 1.6
# Frames cannot see the finest detail, so the λ that predicts them best is too small by about this factor.
CAUTION = 1.5
# In variances of the stack: the squared gradient around which places count most. An empty sky is best
# predicted by no detail, and a strong edge survives any λ, so neither should choose for the faint things.
FAINT = 9


class Validation:
    def __init__(self, estimate: Estimate, anchor: int | None) -> None:
        """The estimate comes from all frames, and its weights keep outliers out of the score."""
        self._estimate, self._problem, count = estimate, estimate.problem, estimate.problem.weights.shape[1]
        others = [index for index in range(count) if index != (anchor or 0)]
        self._term: DataTerm | None = None
        self._unseen = np.zeros(count, bool)
        for run in np.array_split(np.array(others, int), 2 if count >= 8 else 1):
            length = max(1, round(len(run) / 4))
            self._unseen[run[(len(run) - length) // 2 :][:length]] = True

    @property
    def unseen(self) -> list[int]:
        return list(np.flatnonzero(self._unseen).tolist())

    def image(self, prior: Prior, start: Array | None = None, rounds: int = 3) -> Array:
        """Solve from the frames that are seen."""
        estimate, problem = self._estimate, self._problem
        image = estimate.start.image if start is None else start
        if self._term is None:
            training = estimate.weights.samples * per_plane(image, (~self._unseen).tolist())
            weights = estimate.weights._replace(samples=training, density=problem.density(training))
            self._term = DataTerm(problem, weights, prior, image, problem.predicted(image))
        for _ in range(rounds):
            image = improve(self._term, prior, image, estimate.start.floor)[0]
        return image

    def residuals(self, image: Array) -> Samples:
        """Those of the unseen frames, which the image cannot have absorbed."""
        return Samples.of(self._problem, image, self.unseen, self._estimate.moved, None)

    def best_prior(self, prior: Prior, start: Array) -> tuple[Prior, Array]:
        """Walk downhill in λ, and fit a parabola. All trials go on from `start`; the best is returned too."""
        # The gradient between output pixels falls with the zoom, and the prior grows as it does.
        least, best, floor = np.inf, start, LEAST_DAMPING * min(2 / self._problem.zoom, 1) ** 0.5
        floor *= MOSAIC_SHARE if self._problem.cfa else 1
        floor *= MESH_FACTOR if self._problem.motion.flow else 1

        @cache
        def loss(steps: int) -> float:
            nonlocal least, best
            image = self.image(replace(prior, damping=floor * STEP**steps), start)
            if (value := self._loss(image)) < least:
                least, best = value, image
            return value

        steps = 0
        while steps < 6 and loss(steps + 1) < loss(steps):
            steps += 1
        vertex = 0.0
        if 0 < steps < 6:
            below, here, above = loss(steps - 1), loss(steps), loss(steps + 1)
            vertex = (below - above) / (2 * (below - 2 * here + above) + 1e-30)
        return replace(prior, damping=round(CAUTION * floor * STEP ** (steps + vertex), 6)), best

    @cached_property
    def _scoring(self) -> tuple[Array, Array]:
        """The samples' weights in the loss, and their outlier limits."""
        problem, image, weights = self._problem, self._estimate.image, self._estimate.weights
        # Only outliers are left out. The full weights would favour the samples that agree with the image.
        counted = weights.samples / (weights.samples + 2 * SLIGHT) * per_plane(image, self._unseen.tolist())
        energy, variance = (
            gradient_energy(smooth(image, gaussian(problem.zoom)), problem.zoom),
            weights.sigma**2,
        )
        faint = FAINT * variance / (weights.density * problem.zoom**2 + 1)
        maps = problem.projector.xp.stack([energy * faint**0.5 / (energy + faint) ** 1.5, variance])
        interest, variance = problem.sampled(maps)
        return counted * interest, OUTLIER_LIMIT * variance

    def _loss(self, image: Array) -> float:
        problem, (weights, limit) = self._problem, self._scoring
        residual = residual_of(problem, slice(None), problem.predicted(image))
        # Cauchy's loss, in units of the noise, keeps a few bright stars or outliers from ruling.
        losses = problem.projector.xp.log1p(mean_product(residual, residual) / limit)
        return float((weights * losses).sum(dtype=np.float64))
