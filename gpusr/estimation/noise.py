"""How far the frames lie from the model: by brightness, by contrast, and frame by frame.

Wrong motion shows only where there is detail, so the sensor's noise is measured in flat places.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, HostArray, to_host
from ..runtime.filters import box, smooth
from ..solvers.prior import colour_components
from ..solvers.problem import Problem, map_problems
from ..solvers.reweighted import Estimate
from ..solvers.trust import compare, local_mean
from ..solvers.tuning import LEAST_NOISE, Scene, Tuning
from .blur import starriness
from .trusted_frame import choose_trusted_frame

MEDIAN_TO_SIGMA = 1.4826
# Where the searches start.
FIRST_DAMPING, FIRST_ROUGHNESS = 0.5, 0.1
# A frame's noise variance may exceed a good frame's by this factor before its weight falls.
USUAL_SPREAD = 1.3
# In a moving scene, an error that grows with the contrast is the motion's, and must not pass for usual.
MOST_ROUGHNESS, MOST_MOVING_ROUGHNESS = 0.3, 0.03
# A star has no edge. A prior that took its flanks for one would make it too tall, and dig a pit beside it.
STAR_ROUNDNESS = 0.35
LEAST_SAMPLES = 100
# The noise is measured at so many brightnesses. A place is blank if its contrast is below this share of it.
LEVELS, BLANK = 6, 0.2
LEAST_TRUST = 0.02  # a sample with less shows something else


class Errors(NamedTuple):
    """Of some frames' samples that count and are not clipped, each as a flat array."""

    errors: HostArray
    brightness: HostArray
    contrast: HostArray
    misfit: HostArray  # the local mean of the squared errors

    @classmethod
    def of(cls, problem: Problem, predictions: Array, weights: Array, frames: list[int]) -> "Errors":
        if not frames:
            return cls(*np.empty((4, 0), np.float32))
        prediction, difference, squares, contrast, counted = compare(problem, frames, predictions[:, frames])
        counted &= (weights[0] > LEAST_TRUST * problem.weights[0])[frames]
        if problem.clipped is not None:
            counted &= ~problem.clipped.any(axis=0)[frames]
        # Places of one exact value, such as black bars, show no sensor.
        plane = problem.data[0, frames]
        counted &= local_mean(abs(plane - smooth(plane, box(3))), counted, 1) > 1e-5
        maps = difference, prediction.mean(axis=0), contrast, local_mean(squares, counted, 2.5)
        kept = to_host(counted)
        return cls(*(np.broadcast_to(to_host(each), prediction.shape)[:, kept].ravel() for each in maps))

    @classmethod
    def joined(cls, parts: Iterable["Errors"]) -> "Errors":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def some(self, which: HostArray | slice) -> "Errors":
        return Errors(*(each[which] for each in self))

    def thinned(self, count: int) -> "Errors":
        return self.some(slice(None, None, len(self.errors) // count | 1))

    @property
    def noise(self) -> float:
        """By the flattest quarter; or by the best-fitting tenth, where noise has 0.8 of its variance."""
        if not len(self.errors):
            return LEAST_NOISE
        flattest = _spread(self.errors[self.contrast <= np.percentile(self.contrast, 25)])
        return max(LEAST_NOISE, min(flattest, float(np.sqrt(np.percentile(self.misfit, 10) / 0.8))))


def first_tuning(problems: list[Problem], *, named_reference: bool, scene: Scene) -> Tuning:
    """Before any solve, noise shows in how the frames differ from their average."""
    images = [problem.average(problem.weights) for problem in problems]
    count, reference = problems[0].weights.shape[1], problems[0].reference
    errors, residuals = [], []
    for problem, image in zip(problems, images, strict=True):
        predictions = problem.sampler.project(image).astype(np.float32, copy=False)
        errors.append(
            Errors.of(problem, predictions, problem.weights, [*range(0, count, count // 8 + 1)]).thinned(
                50_000
            )
        )
        residuals.append(to_host((problem.data - predictions).mean(axis=0) * (problem.weights[0] > 0)))
    components, stiffness = colour_components([to_host(image) for image in images])
    tuning = Tuning(
        scene=scene,
        named_reference=named_reference,
        noise=Errors.joined(errors).noise,
        noise_line=(0.0, 0.0),
        noise_curve=[],
        roughness=FIRST_ROUGHNESS,
        roundness=STAR_ROUNDNESS
        * starriness([to_host(image).mean(axis=0) for image in images], problems[0].zoom),
        shading=0.0,
        damping=FIRST_DAMPING,
        trusted_frame=reference if named_reference else choose_trusted_frame(residuals, reference),
        misfits=[1.0] * count,
        frame_weights=[1.0] * count,
        components=components.tolist(),
        stiffness=stiffness.tolist(),
    )
    return _with_curve(tuning, Errors.joined(errors))


def with_noise(tuning: Tuning, unseen: Errors) -> Tuning:
    """The noise; a line through its variance in the darkest and brightest fifths; and the roughness."""
    if len(unseen.errors) < LEAST_SAMPLES:
        return tuning
    unseen = unseen.thinned(100_000)
    dark, *_, bright = (unseen.some(fifth) for fifth in np.array_split(np.argsort(unseen.brightness), 5))
    low, high = (float(np.median(each.brightness)) for each in (dark, bright))
    slope = max(bright.noise**2 - dark.noise**2, 0) / max(high - low, 0.1)
    tuning = replace(tuning, noise=unseen.noise, noise_line=(dark.noise**2 - slope * low, slope))
    tuning = _with_curve(tuning, unseen)
    busy = unseen.some(unseen.contrast >= np.percentile(unseen.contrast, 70))
    # Half of all errors lie within 1 / MEDIAN_TO_SIGMA standard deviations.
    needed = ((MEDIAN_TO_SIGMA * busy.errors) ** 2 - tuning.variance(busy.brightness)) / (
        busy.contrast + 1e-12
    )
    roughness = float(np.sqrt(max(float(np.median(needed)), 0)))
    return replace(
        tuning,
        roughness=min(roughness, MOST_MOVING_ROUGHNESS if tuning.scene == "moving" else MOST_ROUGHNESS),
    )


def _with_curve(tuning: Tuning, errors: Errors) -> Tuning:
    """A camera's tone curve crushes the noise of black and white, and lifts it between them.

    Only blank places can show that. At a brightness with none, the error may be the motion's, and is
    only an upper bound.
    """
    (intercept, slope), curve = tuning.noise_line, []
    tuning = replace(tuning, noise_curve=[])
    if len(errors.errors) < LEVELS * LEAST_SAMPLES:
        return tuning
    errors, departs = errors.thinned(100_000), False
    for level in map(errors.some, np.array_split(np.argsort(errors.brightness), LEVELS)):
        brightness, blank = np.median(level.brightness), level.contrast < BLANK * level.noise**2
        expected = float(tuning.variance(np.asarray(brightness)))
        if blank.mean() > 0.1:
            variance = max(float(np.median(level.misfit[blank])), tuning.noise**2)
            departs |= max(variance / expected, expected / variance) > USUAL_SPREAD
        else:
            variance = min(expected, level.noise**2)
        curve.append([float(brightness), variance - intercept - slope * float(brightness)])
    return replace(tuning, noise_curve=curve) if departs else tuning


def with_frames_measured(tuning: Tuning, estimates: list[Estimate]) -> Tuning:
    """Each frame's noise, and its mean trust."""
    count = len(tuning.misfits)
    patches = map_problems(
        lambda number: _frame_samples(estimates[number]), [each.problem for each in estimates]
    )
    sums = sum(patch[0] for patch in patches) + np.full((count, 2), 1e-20)
    tuning = replace(tuning, frame_weights=np.minimum(sums[:, 0] / sums[:, 1], 1).tolist())
    variances = np.full(count, np.nan)
    for index in range(count):
        *samples, counted = np.hstack([patch[1][:, index] for patch in patches])
        squares, contrast, misfit = (each[counted > 0] for each in samples)
        if len(squares) >= LEAST_SAMPLES:
            # The flat places may be just where a frame shows something else.
            flattest = np.median(squares[contrast <= np.percentile(contrast, 25)])
            variances[index] = min(flattest, np.percentile(misfit, 10)) + (LEAST_NOISE / 2) ** 2
    if np.isnan(variances).all():
        return tuning
    # A frame that the estimate leans on fits it better than any frame really is.
    good = max(np.nanpercentile(variances, 25), (tuning.noise / MEDIAN_TO_SIGMA) ** 2)
    return replace(tuning, misfits=np.fmax(variances / (USUAL_SPREAD * good), 1).tolist())


def _frame_samples(estimate: Estimate) -> tuple[HostArray, HostArray]:
    """Each frame's weights, kept and offered, where there is detail; and (4, k, n): some of its samples."""
    problem, xp = estimate.problem, estimate.problem.projector.xp
    predictions = problem.predicted(estimate.image)

    def measure(frames: slice) -> tuple[HostArray, HostArray]:
        _, _, squares, contrast, counted = compare(problem, frames, predictions[:, frames])
        misfit = local_mean(squares, counted, 2.5)
        if problem.clipped is not None:
            counted &= ~problem.clipped[:, frames].any(axis=0)
        sums = [
            (contrast * counted * each[0, frames]).sum(axis=(1, 2))
            for each in (estimate.trust.weights, problem.weights)
        ]
        maps, stride = (squares, contrast, misfit, counted.astype(np.float32)), counted[0].size // 10_000 | 1
        samples = xp.stack([each.reshape(len(each), -1)[:, ::stride] for each in maps])
        return to_host(xp.stack(sums, axis=1)).astype(np.float64), to_host(samples)

    sums, samples = zip(*problem.map_frames(measure), strict=True)
    return np.concatenate(sums), np.concatenate(samples, axis=1)


def measured_shading(problems: list[Problem], estimates: list[Estimate]) -> float:
    changes = [
        to_host(problem.data - estimate.problem.data)[:, to_host(problem.weights)[0] > 0].ravel()
        for problem, estimate in zip(problems, estimates, strict=True)
    ]
    return _spread(np.concatenate(changes), 0)


def _spread(errors: HostArray, least: float = LEAST_NOISE) -> float:
    return max(least, MEDIAN_TO_SIGMA * float(np.median(np.abs(errors)))) if errors.size else least
