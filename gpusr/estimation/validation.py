"""Chooses λ, and measures the noise, by predicting frames that the solve did not see.

Whole frames are left out, in runs. Single pixels, or single frames of a video, share their errors with their
neighbours, and would reward an estimate that fits the noise.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from ..runtime.arrays import Array
from ..runtime.fusion import per_plane
from ..solvers.objective import DataTerm
from ..solvers.problem import map_problems
from ..solvers.reweighted import Estimate, improve
from ..solvers.start import first_image
from ..solvers.trust import Trust
from ..solvers.tuning import Tuning
from .noise import STAR_ROUNDNESS, Errors, with_noise

# λ is searched by factors of STEP, at most so many either way.
STEP, MOST_STEPS = 2.5, 5
# Independent noise never calls for less. Errors that frames share do, and are then drawn as a grid.
LEAST_DAMPING = 0.2
# The same in a moving scene, where neighbouring frames share the errors of their motion; at zoom 2.
LEAST_MOVING_DAMPING = 0.75
# Bright stars would rule the choice, and no frame sees the pits that too little leaves beside them.
LEAST_STAR_DAMPING = 1.8
# Frames cannot see the finest detail, so the λ that predicts them best leaves too much noise there.
CAUTION = 1.5
ROUNDS = 3


class Validation:
    def __init__(self, estimates: list[Estimate]) -> None:
        """The estimates come from all frames, and their weights keep outliers out of the score."""
        self._estimates, self._zoom = estimates, estimates[0].problem.zoom
        count, reference = estimates[0].trust.weights.shape[1], estimates[0].problem.reference
        others = [index for index in range(count) if index != reference]
        self._problems = [estimate.problem for estimate in estimates]
        self._terms: dict[int, DataTerm] = {}
        self._unseen = np.zeros(count, bool)
        for run in np.array_split(np.array(others, int), 2 if count >= 8 else 1):
            length = max(1, round(len(run) / 4))
            self._unseen[run[(len(run) - length) // 2 :][:length]] = True

    @property
    def unseen(self) -> list[int]:
        return list(np.flatnonzero(self._unseen).tolist())

    def images(self, tuning: Tuning, start: list[Array] | None = None, rounds: int = ROUNDS) -> list[Array]:
        """Solved from the seen frames."""

        def solve(number: int) -> Array:
            problem = self._problems[number]
            image = start[number] if start else first_image(problem, tuning, problem.average(problem.weights))
            if number not in self._terms:
                self._terms[number] = self._term(self._estimates[number], tuning, image)
            for _ in range(rounds):
                image = improve(self._terms[number], tuning, image)[0]
            return image

        return map_problems(solve, self._problems)

    def _term(self, estimate: Estimate, tuning: Tuning, image: Array) -> DataTerm:
        problem, trust = estimate.problem, estimate.trust
        training = trust.weights * per_plane(image, (~self._unseen).tolist())
        trust = Trust(training, problem.density(training), trust.noise)
        return DataTerm(problem, trust, tuning, problem.predicted(image))

    def with_noise(self, tuning: Tuning, images: list[Array]) -> Tuning:
        errors = (
            Errors.of(
                estimate.problem, estimate.problem.predicted(image), estimate.trust.weights, self.unseen
            )
            for estimate, image in zip(self._estimates, images, strict=True)
        )
        return with_noise(tuning, Errors.joined(errors))

    def best_damping(self, tuning: Tuning, start: list[Array]) -> tuple[float, list[Array]]:
        """Walks downhill, then fits a parabola. All trials go on from one start; the best is returned too."""
        least, best = np.inf, start

        @cache
        def loss(steps: int) -> float:
            nonlocal least, best
            images = self.images(replace(tuning, damping=tuning.damping * STEP**steps), start)
            if (value := self._loss(images)) < least:
                least, best = value, images
            return value

        lowest = round(np.log(LEAST_DAMPING / tuning.damping) / np.log(STEP))
        if tuning.scene == "moving":
            # Slopes fall with the zoom, and the prior grows as they do.
            tuning = replace(tuning, damping=LEAST_MOVING_DAMPING * (2 / self._zoom) ** 2)
            lowest = 0 if loss(1) >= loss(0) else -1
        elif tuning.roundness:
            tuning = replace(
                tuning, damping=LEAST_STAR_DAMPING * tuning.roundness / STAR_ROUNDNESS + LEAST_DAMPING
            )
            lowest = 0 if loss(1) >= loss(0) else -1
        walked = 0
        while lowest < walked < MOST_STEPS:
            onward = [each for each in (1, -1) if walked * each >= 0]
            direction = next((each for each in onward if loss(walked + each) < loss(walked)), 0)
            if not direction:
                below, here, above = loss(walked - 1), loss(walked), loss(walked + 1)
                vertex = (below - above) / (2 * (below - 2 * here + above) + 1e-30)
                return float(CAUTION * tuning.damping * STEP ** (walked + vertex)), best
            walked += direction
        return round(CAUTION * tuning.damping * STEP**walked, 6), best

    def _loss(self, images: list[Array]) -> float:
        total = 0.0
        for (problem, _, trust, *_), image in zip(self._estimates, images, strict=True):
            errors = problem.data - problem.predicted(image)
            if problem.clipped is not None:
                errors *= ~problem.clipped | (errors > 0)
            weights = trust.weights * per_plane(image, self._unseen.tolist())
            total += float((weights * errors * errors).sum(dtype=np.float64))
        return total
