"""Chooses λ, and measures the noise, by predicting frames that the solve did not see.

Whole frames are left out, in runs. Single pixels, or single frames of a video, share their errors with their
neighbours, and would reward an estimate that fits the noise.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, HostArray, to_host
from ..solvers.reweighted import Estimate, improve
from ..solvers.robust import Trust
from ..solvers.tuning import Tuning
from .noise import noise_of

# λ is searched by factors of STEP, at most so many either way.
STEP, MOST_STEPS = 2.5, 5
# Independent noise never calls for less. Errors that frames share do, and are then drawn as a grid.
LEAST_DAMPING = 0.2
# Frames cannot see the finest detail, so the λ that predicts them best leaves too much noise there.
CAUTION = 1.5
ROUNDS = 3


class Trial(NamedTuple):
    """Images solved from the seen frames; and each unseen sample's error, prediction and weight."""

    images: list[Array]
    errors: HostArray
    predicted: HostArray
    weights: HostArray

    @property
    def loss(self) -> float:
        return float(np.sum(self.weights * self.errors**2, dtype=np.float64))

    def with_its_noise(self, tuning: Tuning) -> Tuning:
        trusted = self.weights > self.weights.max(initial=0) / 10
        if trusted.sum() < 100:
            return tuning
        noise, line = noise_of(self.errors[trusted], self.predicted[trusted])
        return replace(tuning, noise=noise, noise_line=line)


class Validation:
    def __init__(self, estimates: list[Estimate]) -> None:
        """The estimates come from all frames, and their weights keep outliers out of the score."""
        self._estimates = estimates
        count, reference = estimates[0].trust.weights.shape[1], estimates[0].problem.reference
        others = [index for index in range(count) if index != reference]
        self._unseen = np.zeros(count, bool)
        for run in np.array_split(np.array(others, int), 2 if count >= 8 else 1):
            length = max(1, round(len(run) / 4))
            self._unseen[run[(len(run) - length) // 2 :][:length]] = True

    def trial(self, tuning: Tuning, start: Trial | None = None, rounds: int = ROUNDS) -> Trial:
        images, columns = [], []
        for number, (problem, _, (weights, _, noise), _) in enumerate(self._estimates):
            training = weights * problem.projector.xp.asarray(~self._unseen)[:, None, None]
            image = start.images[number] if start else problem.average(training)
            trust = Trust(training, problem.density(training), noise)
            for _ in range(rounds):
                image = improve(problem, tuning, image, trust)[0]
            predicted = to_host(problem.projector.project(image))[:, self._unseen]
            errors = to_host(problem.data)[:, self._unseen] - predicted
            scored = np.broadcast_to(to_host(weights)[:, self._unseen], errors.shape)
            images.append(image)
            columns.append([each[scored > 0] for each in (errors, predicted, scored)])
        return Trial(images, *(np.concatenate(each) for each in zip(*columns, strict=True)))

    def best_damping(self, tuning: Tuning, start: Trial) -> float:
        """Walks downhill, then fits a parabola. All trials go on from the same start."""

        @cache
        def loss(steps: int) -> float:
            return self.trial(replace(tuning, damping=tuning.damping * STEP**steps), start).loss

        walked, lowest = 0, round(np.log(LEAST_DAMPING / tuning.damping) / np.log(STEP))
        while lowest < walked < MOST_STEPS:
            onward = [each for each in (1, -1) if walked * each >= 0]
            direction = next((each for each in onward if loss(walked + each) < loss(walked)), 0)
            if not direction:
                below, here, above = loss(walked - 1), loss(walked), loss(walked + 1)
                vertex = (below - above) / (2 * (below - 2 * here + above) + 1e-30)
                return float(CAUTION * tuning.damping * STEP ** (walked + vertex))
            walked += direction
        return round(CAUTION * tuning.damping * STEP**walked, 6)
