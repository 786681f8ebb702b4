"""How far the frames lie from the model: overall, by brightness, and frame by frame."""

import numpy as np

from ..runtime.arrays import HostArray, to_host
from ..solvers.prior import colour_components
from ..solvers.problem import Problem
from ..solvers.reweighted import Estimate
from ..solvers.tuning import LEAST_NOISE, Tuning
from .trusted_frame import choose_trusted_frame

MEDIAN_TO_SIGMA = 1.4826
# Where the search for λ starts.
FIRST_DAMPING = 0.5
# A frame's squared error may exceed a good frame's by this factor before its weight falls.
USUAL_SPREAD = 1.3


def first_tuning(problems: list[Problem], *, named_reference: bool) -> Tuning:
    """Before any solve, noise shows in how the frames differ from their average."""
    images = [problem.average(problem.weights) for problem in problems]
    errors, residuals = [], []
    for problem, image in zip(problems, images, strict=True):
        residual, counted = (
            to_host(problem.data - problem.sampler.project(image)),
            to_host(problem.weights)[0] > 0,
        )
        errors.append(residual[:, counted].ravel())
        residuals.append(residual.mean(axis=0) * counted)
    components, stiffness = colour_components([to_host(image) for image in images])
    reference = problems[0].reference
    return Tuning(
        noise=_spread(np.concatenate(errors)),
        noise_line=(0.0, 0.0),
        shading=0.0,
        damping=FIRST_DAMPING,
        trusted_frame=reference if named_reference else choose_trusted_frame(residuals, reference),
        misfits=[1.0] * len(residuals[0]),
        components=components.tolist(),
        stiffness=stiffness.tolist(),
    )


def noise_of(errors: HostArray, brightness: HostArray) -> tuple[float, tuple[float, float]]:
    """The noise, and a line through its variance in the darkest and brightest fifths, for photon noise."""
    fifths = np.array_split(np.argsort(brightness), 5)
    (dark, dark_variance), (bright, bright_variance) = (
        (float(np.median(brightness[fifth])), _spread(errors[fifth]) ** 2)
        for fifth in (fifths[0], fifths[-1])
    )
    slope = max(bright_variance - dark_variance, 0) / max(bright - dark, 0.1)
    return _spread(errors), (dark_variance - slope * dark, slope)


def measured_misfits(estimates: list[Estimate], tuning: Tuning) -> list[float]:
    """Each frame's mean squared error over a good frame's, less the worst tenth: maybe a passer-by."""
    squares: list[list[HostArray]] = [[] for _ in tuning.misfits]
    for problem, image, *_ in estimates:
        errors = to_host(((problem.data - problem.projector.project(image)) ** 2).mean(axis=0))
        counted = to_host(problem.weights)[0] > 0
        if problem.clipped is not None:
            counted &= ~to_host(problem.clipped)
        for own, frame, inside in zip(squares, errors, counted, strict=True):
            own.append(frame[inside])
    means = np.full(len(squares), np.nan)
    for index, own in enumerate(squares):
        if len(values := np.concatenate(own)) >= 32:
            means[index] = np.minimum(values, np.percentile(values, 90)).mean() + (LEAST_NOISE / 2) ** 2
    if np.isnan(means).all():
        return tuning.misfits
    # A frame that the estimate leans on fits it better than any frame really is.
    good = max(np.nanpercentile(means, 25), tuning.noise**2 / 2)
    return list(map(float, np.fmax(means / (USUAL_SPREAD * good), 1)))


def measured_shading(problems: list[Problem], estimates: list[Estimate]) -> float:
    changes = [
        to_host(problem.data - estimate.problem.data)[:, to_host(problem.weights)[0] > 0].ravel()
        for problem, estimate in zip(problems, estimates, strict=True)
    ]
    return _spread(np.concatenate(changes))


def _spread(errors: HostArray) -> float:
    return (
        max(LEAST_NOISE, MEDIAN_TO_SIGMA * float(np.median(np.abs(errors)))) if errors.size else LEAST_NOISE
    )
