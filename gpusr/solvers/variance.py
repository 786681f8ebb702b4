"""Each output pixel's variance, from the samples': exactly for an average, and by probes for a solve."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from ..runtime.arithmetic import difference_quotient, stepped
from ..runtime.arrays import Array, ArrayModule, HostArray, binned, module_of, to_host
from ..runtime.filters import gaussian, smooth
from ..runtime.fusion import fused
from .problem import Problem, weighted

# Turns planes of the solve into the output's pixels, in the result's units.
Finish: TypeAlias = Callable[[Array], Array]
# With the smoothing below, so many probes of noise leave a scatter of about 18 % in each pixel's variance.
PROBES = 16
# In output pixels: the σ over which the probes' squares are averaged.
PROBE_SMOOTHING = 0.7
# In frame pixels. The probes' signs repeat only after so many, which is far beyond the reach of a solve.
PATTERN_SIDE = 251
# In frame pixels. Sites of a mosaic that lie so far apart share less than 1 % of their weight.
MOSAIC_PERIOD = 4


class Errors(NamedTuple):
    variance: Array  # (c, H, W), in the output's pixels and units
    aperture_factor: float  # the variance of a wide aperture's sum, over the sum of its pixels' variances


def errors_of_average(problem: Problem, weights: Array, image: Array, finish: Finish) -> Errors:
    """Σ (a w σ)² / (Σ a w)², over the samples of overlap a.

    The operator has no product with its squared entries. But samples that lie a few pixels apart fall on
    different pixels, so the back-projection of such a sparse lattice can be squared as it is.
    """
    xp = problem.projector.xp
    sampler = problem.sampler
    variances = problem.sample_variances(problem.data)
    deviations = weights * xp.sqrt(variances)
    total = xp.zeros_like(image)
    size = 0.9 * sampler.footprints.typical_size * problem.motion.order
    period = max(int(np.sqrt(2) / size) + 2, MOSAIC_PERIOD if problem.cfa else 0)
    for index in range(weights.shape[1]):
        for row, column in np.ndindex(period, period):
            lattice = xp.zeros_like(deviations[:, index])
            lattice[:, row::period, column::period] = deviations[:, index, row::period, column::period]
            total += problem.spread(sampler.back_project_frame(lattice, index)) ** 2
    variance = total / xp.maximum(problem.support(weights), 1e-12) ** 2
    # The channels' errors are independent, and a development may mix them.
    steps = (
        xp.sqrt(variance) * xp.asarray(row[:, None, None]) for row in np.eye(len(image), dtype=np.float32)
    )
    finished = sum(_change(finish, image, step) ** 2 for step in steps)
    return Errors(finished, _aperture_factor(problem, weights, variances, variance))


def errors_by_probes(
    problem: Problem, weights: Array, image: Array, respond: Callable[[Array], Array], finish: Finish
) -> Errors:
    """Hutchinson's estimate of the covariance's diagonal.

    `respond` gives the image's change for the data's.
    """
    xp = problem.projector.xp
    variances = problem.sample_variances(problem.data)
    deviations = xp.sqrt(variances)
    own = 0
    finished = 0
    for signs in _probes(problem):
        change = respond(weighted(deviations, xp.asarray(signs))[0])
        (own,) = _with_square(binned(change, problem.model.binning), own)
        (finished,) = _with_square(_change(finish, image, change), finished)
    own, finished = (smooth(each, gaussian(PROBE_SMOOTHING)) for each in (own, finished))
    return Errors(finished, _aperture_factor(problem, weights, variances, own))


@fused
def _with_square(xp: ArrayModule, change: Array, mean: Array) -> tuple[Array]:
    return (mean + change * change * (1 / PROBES),)


def _change(finish: Finish, image: Array, step: Array) -> Array:
    return difference_quotient(finish(stepped(image, step, 1)), finish(stepped(image, step, -1)), 2)


def _aperture_factor(problem: Problem, weights: Array, variances: Array, variance: Array) -> float:
    """Every method keeps flux, so over a wide aperture each has the noise of the weighted mean."""
    xp = module_of(weights)
    factor = problem.model.binning
    support = xp.maximum(problem.support(weights), 1e-12)
    wide = problem.spread(problem.sampler.back_project(weights**2 * variances)) / support**2
    wide, variance = (to_host(each[:, ::3, ::3]) for each in (binned(wide, factor) / factor**2, variance))
    known = (wide > 0) & (variance > 0)
    return float(np.median(wide[known] / variance[known])) if known.any() else 1.0


def _probes(problem: Problem) -> Iterator[HostArray]:
    """Random signs like the data. Each sample's depend only on where it is, so that tiles agree."""
    height, width = problem.patches.frame_shape
    planes = len(problem.data)
    for probe in range(PROBES):
        signs = np.empty(problem.data.shape, np.int8)
        for number, (frame, origin) in enumerate(
            zip(problem.model.used, problem.patches.origins[0], strict=True)
        ):
            for plane, start in enumerate(
                np.random.default_rng([probe, frame]).integers(PATTERN_SIDE, size=(planes, 2))
            ):
                x, y = start + origin
                rows = _pattern().take(np.arange(y, y + height), axis=0, mode="wrap")
                signs[plane, number] = rows.take(np.arange(x, x + width), axis=1, mode="wrap")
        yield signs


@cache
def _pattern() -> HostArray:
    return np.random.default_rng(0).choice(np.array([-1, 1], np.int8), (PATTERN_SIDE, PATTERN_SIDE))
