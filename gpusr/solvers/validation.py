"""Chooses λ, and measures the noise, by predicting frames that the solve did not see.

Whole frames are left out, in runs. Single pixels, or single frames of a video, share their errors with their
neighbours, and would reward an estimate that fits the noise.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from ..arrays import Array, HostArray, to_host
from .noise import noise_of
from .problem import Problem
from .reweighted import solve_auto
from .tuning import Tuning

# λ is searched by factors of STEP, at most so many either way.
STEP, MOST_STEPS = 2.5, 4


class Validation:
    def __init__(self, problems: list[Problem], weights: list[Array]) -> None:
        """`weights` come from a solve with all frames, and keep outliers out of the score."""
        self._problems, self._weights = problems, weights
        count, reference = problems[0].data.shape[1], problems[0].reference
        others = [index for index in range(count) if index != reference]
        self._unseen = np.zeros(count, bool)
        for run in np.array_split(np.array(others, int), 2 if count >= 8 else 1):
            length = max(1, round(len(run) / 4))
            self._unseen[run[(len(run) - length) // 2 :][:length]] = True

    def with_measured_noise(self, tuning: Tuning) -> Tuning:
        errors, brightness, weights = self._predict(tuning)
        trusted = weights > weights.max(initial=0) / 10
        if trusted.sum() < 100:
            return tuning
        noise, line = noise_of(errors[trusted], brightness[trusted])
        return replace(tuning, noise=noise, noise_line=line)

    def best_damping(self, tuning: Tuning) -> float:
        @cache
        def loss(steps: int) -> float:
            errors, _, weights = self._predict(replace(tuning, damping=tuning.damping * STEP**steps))
            return float(np.sum(weights * errors**2, dtype=np.float64))

        best = 0
        while abs(best) < MOST_STEPS:
            direction = next(
                (each for each in (-1, 1) if best * each >= 0 and loss(best + each) < loss(best)), 0
            )
            if not direction:
                below, here, above = loss(best - 1), loss(best), loss(best + 1)
                vertex = (below - above) / (2 * (below - 2 * here + above) + 1e-30)
                return float(tuning.damping * STEP ** (best + vertex))
            best += direction
        return float(tuning.damping * STEP**best)

    def _predict(self, tuning: Tuning) -> tuple[HostArray, HostArray, HostArray]:
        """The error, the predicted value and the weight of each unseen sample."""
        columns = []
        for problem, weights in zip(self._problems, self._weights, strict=True):
            xp = problem.projector.xp
            training = weights * xp.asarray(~self._unseen)[:, None, None]
            image = solve_auto(problem, tuning, fixed_weights=training).image
            predicted = to_host(problem.projector.project(image))[:, self._unseen]
            errors = to_host(problem.data)[:, self._unseen] - predicted
            scored = np.broadcast_to(to_host(weights)[:, self._unseen], errors.shape)
            columns.append([each[scored > 0] for each in (errors, predicted, scored)])
        errors, predicted, scored = (np.concatenate(each) for each in zip(*columns, strict=True))
        return errors, predicted, scored
