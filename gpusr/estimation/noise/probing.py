"""Measures the samples' true noise, by comparing a linear solve's residuals with those of simulated noise.

A solve absorbs part of the noise, and hands each frame some of the others'. It does the same to a probe of
known variance, so the ratio of the two residuals needs no formula. This is variance component estimation.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...geometry.grid import Grid
from ...geometry.homography import apply
from ...geometry.window import Window
from ...io.fits.errors import LEAST_VARIANCE
from ...operators.backend import Backend
from ...runtime.arrays import Array, HostArray, to_host
from ...runtime.filters import box, gaussian, smooth
from ...runtime.fusion import per_plane
from ...solvers.linear.conjugate_gradients import conjugate_gradients
from ...solvers.linear.preconditioner import preconditioner
from ...solvers.noise import gradient_energy
from ...solvers.problem import Problem
from ...solvers.sample_noise import SampleNoise
from ..model import Model
from .residuals import interpolation_matrix, non_negative

# The solve has this zoom whatever the job's, since it holds nearly all that the frames' aliasing shows.
ZOOM = 2
# So slight a λ leaves little of the scene in the residual, and still some of a lone frame's noise.
DAMPING = 0.01
STEPS = 20  # of conjugate gradients. The solve need not settle, since the probe gets as many.
ROUNDS = 3  # of simulating and fitting
KNOTS = 6  # of the noise level function
# In variances. A larger square is an outlier's. The probe is cut off alike, so this biases nothing.
LIMIT = 12
# In means of the noise's own squared gradient: how far chance takes it.
NOISE_ENERGY = 3
# In samples: the weight with which the noise level function is drawn toward a straight line, as shot noise
# is.
STRAIGHTNESS = 100
# In frame pixels: the side of the patch that each frame of a wide field gets, if it has no other.
PATCH_SIDE = 96
# Of each frame in each patch, about so many samples are fitted. Its variance is then known to a few percent.
MOST_SAMPLES = 4000
# In working units. Frames without any noise still get weights.
LEAST_VARIANCE_MEASURED = 1e-12


class Squares(NamedTuple):
    """Flat arrays, of samples that count. Squares are over the variance that the model gives so far."""

    frame: HostArray
    plane: HostArray
    brightness: HostArray  # at the frame's own exposure
    energy: HostArray  # |∇x|², which stands for what the solve misses of the scene
    real: HostArray
    simulated: HostArray
    usual: HostArray  # the local mean of the simulated ones


def stated_noise(model: Model) -> SampleNoise | None:
    """What the files' own errors say, if all have them and nothing has changed their meaning."""
    reader = model.reader
    lines = [line for index in model.used if (line := reader.burst.metadata[index].noise)]
    changed = reader.dark is not None or reader.levels.display_white
    if (
        len(lines) < len(model.used)
        or changed
        or (reader.masks is not None and reader.masks.dtype.kind == "f")
    ):
        return None
    levels, variances = [], []
    for sky, variance, slope in lines:
        low = sky - (1 - LEAST_VARIANCE) * variance / slope if slope * reader.span > 1e-4 * variance else sky
        ends = np.array([low, sky + reader.span])
        levels.append(((ends - reader.low) / reader.span).tolist())
        variances.append(((variance + slope * (ends - sky)) / reader.span**2).tolist())
    sky = (lines[model.reference].sky - reader.low) / reader.span
    return SampleNoise(levels, variances, [1.0] * (1 if reader.cfa else reader.channels), sky, reader.black)


def measure_noise(model: Model, parts: list[Window], backend: Backend) -> SampleNoise:
    """On `parts` of the output, and on one more for each frame that lies elsewhere."""
    scale, count = ZOOM / model.motion.zoom, len(model.used)
    grid = Grid.over(model.motion.region, ZOOM)
    model = replace(model.with_shake(None), psf=None, binning=1).on_grid(grid)
    whole = Window.whole(grid.shape)
    parts = [Window(*(round(scale * each) for each in part)).clipped(whole) for part in parts]
    parts = _for_every_frame(model, parts)
    planes, levels = 1 if model.reader.cfa else model.reader.channels, np.array([0.0, 1.0])
    noise = SampleNoise(
        [levels.tolist()] * count, [[1e-4] * 2] * count, [1.0] * planes, 0, model.reader.black
    )
    for number in range(ROUNDS):
        measure = partial(_squares, replace(model, noise=noise), backend, number)
        squares = Squares(*np.concatenate(backend.map(measure, parts), axis=1))
        if len(squares.real) < KNOTS**2:
            raise ValueError("too few pixels count to measure the noise: check the masks and the region")
        noise = _refitted(noise, squares)
    own = squares.frame.astype(int)
    gains, offsets = model.exposures.gains.mean(axis=1), model.exposures.offsets.mean(axis=1)
    return replace(noise, sky=float(np.median((squares.brightness - offsets[own]) / gains[own])))


def _for_every_frame(model: Model, parts: list[Window]) -> list[Window]:
    whole, parts = Window.whole(model.motion.output_shape), list(parts)
    seen = {each for part in parts for each in model.motion.touching(part.middle(1))}
    for number, edge in enumerate(model.edges):
        if number not in seen:
            x, y = apply(model.motion.to_output, edge).mean(axis=0).astype(int).tolist()
            parts.append(Window(x, y, 0, 0).grown(PATCH_SIDE * ZOOM // 2).moved_into(whole))
            seen.update(model.motion.touching(parts[-1].middle(1)))
    return parts


def _squares(model: Model, backend: Backend, seed: int, part: Window) -> HostArray:
    with model.problem(part, every_frame=False).on(backend) as problem:
        assert problem.noise
        xp, shares = problem.projector.xp, np.array(problem.noise.frame_weights(problem.exposures))
        counted = problem.counted(slice(None)) * (
            1 if problem.clipped is None else ~problem.clipped.any(axis=0)
        )
        weights = problem.relative_weights() * per_plane(problem.weights, shares / shares.mean())
        solved = _Solver(problem, weights)
        image = solved(problem.data)
        predicted = problem.predicted(image)
        variances = xp.maximum(problem.sample_variances(predicted), 1e-30)
        probe = xp.sqrt(variances) * xp.asarray(
            np.random.default_rng(seed).standard_normal(variances.shape, np.float32)
        )
        echo = solved(probe)
        real, simulated = (
            (problem.data - predicted) ** 2 / variances,
            (probe - problem.predicted(echo)) ** 2 / variances,
        )
        simulated *= counted
        # The gradient of the noise must not pass for the scene's, or the quietest places would decide.
        energy, noisy = (gradient_energy(smooth(each, gaussian(ZOOM / 2)), ZOOM) for each in (image, echo))
        known = np.broadcast_to(to_host(counted > 0), real.shape)
        if not known.any():
            return np.empty((len(Squares._fields), 0), np.float32)
        scale = np.median(to_host(real)[known]) / (np.median(to_host(simulated)[known]) + 1e-30)
        energy = xp.maximum(energy - NOISE_ENERGY * float(scale) * smooth(noisy, gaussian(4 * ZOOM)), 0)
        usual = smooth(simulated, box(9)) / xp.maximum(smooth(counted.astype(np.float32), box(9)), 1e-6)
        gains, offsets = (per_plane(image, each) for each in problem.exposures)
        own = gains * predicted + offsets
        own = own if problem.flat is None else (own - model.reader.black) * problem.flat + model.reader.black
        maps = [
            per_plane(image, problem.frames),
            per_plane(image, range(len(real)))[:, None],
            own,
            problem.sampled(energy[None]) / variances,
            real,
            simulated,
            usual,
        ]
        # An odd stride meets every site of a mosaic.
        some = np.s_[..., :: real.size // real.shape[1] // MOST_SAMPLES | 1]
        rows = to_host(xp.stack([xp.broadcast_to(each, real.shape)[some] for each in maps]))
        return rows[:, known[some] & (rows[-1] > 1e-6)]


class _Solver:
    """Damped least squares, toward an average that is too smooth to hold a lone frame's noise.

    It takes the exact polygons: beside a bright star, the upright squares' error would pass for noise.
    """

    def __init__(self, problem: Problem, weights: Array) -> None:
        self._problem, self._weights = problem, weights
        self._normal, self._density = problem.projector.normal(weights, 2 * STEPS), problem.density(weights)

    def __call__(self, data: Array) -> Array:
        problem = replace(self._problem, data=data)
        image = smooth(problem.average(self._weights, density=self._density), gaussian(ZOOM / 2))
        residual = problem.projector.back_project(self._weights * (data - problem.predicted(image)))

        def apply(vector: Array, out: Array) -> None:
            self._normal(vector, out)
            out += DAMPING * vector

        precondition = preconditioner(problem, self._density, 1, [DAMPING] * len(image), reach=2)
        conjugate_gradients(
            apply, residual.astype(np.float32), image, iterations=STEPS, precondition=precondition
        )
        return image


def _refitted(noise: SampleNoise, squares: Squares) -> SampleNoise:
    """Robust gamma regression for the function, in turn with a factor for each frame and each plane."""
    frame, plane = squares.frame.astype(int), squares.plane.astype(int)
    low, high = np.quantile(squares.brightness, [0.005, 0.9999])
    levels = low + max(high - low, 1e-3) * np.linspace(0, 1, KNOTS) ** 2
    factors, channels = np.mean(noise.variances, axis=1), np.array(noise.channels)
    shape = np.array(noise.variances[0]) / factors[0]
    before = interpolation_matrix(squares.brightness, np.array(noise.levels[0])) @ shape
    hats, values = (
        interpolation_matrix(squares.brightness, levels),
        interpolation_matrix(levels, np.array(noise.levels[0])) @ shape,
    )
    hats *= (squares.usual / before)[:, None]
    # The probe shows by how much the cut lowers a mean.
    kept = squares.simulated < LIMIT * squares.usual
    bias = np.sum(squares.simulated[kept] / squares.usual[kept]) / kept.sum()
    values *= np.median(squares.real) / np.median(squares.simulated) + LEAST_VARIANCE_MEASURED
    bends = (
        np.diff(np.diff(np.eye(KNOTS), axis=0) / np.diff(levels)[:, None], axis=0)
        * np.diff(levels)[:-1, None]
    )
    by_frame, by_plane = np.ones(len(factors)), np.ones(len(channels))
    roughness = np.sum(squares.real) / (np.sum(squares.energy) + 1e-30) / 10
    # Where the solve leaves little of a sample's noise, the scene rules its residual. Where it seems to leave
    # more than all, the neighbours' noise does.
    telling = np.minimum(squares.usual, 1 / squares.usual)
    for _ in range(8):
        design = np.column_stack([hats * (by_frame[frame] * by_plane[plane])[:, None], squares.energy])
        expected = np.maximum(design @ [*values, roughness], 1e-30)
        weights = (squares.real < LIMIT * expected) * telling / telling.mean()
        # The scene's share is only roughly modelled, so where it rules, a sample says little of the noise.
        weights *= (1 - roughness * squares.energy / expected) ** 2
        rows, penalty = design / expected[:, None], np.pad(bends / values[1:-1, None], ((0, 0), (0, 1)))
        fitted = non_negative(
            rows.T * weights @ rows + STRAIGHTNESS * penalty.T @ penalty,
            rows.T @ (weights * squares.real / bias / expected),
        )
        values, roughness = np.maximum(fitted[:-1], values / 10), fitted[-1]
        expected = np.maximum(design @ [*values, roughness], 1e-30)
        # Each group gets a few samples' worth of the typical noise, in case it has none.
        for groups, own in ((frame, by_frame), (plane, by_plane)):
            ratios = (np.bincount(groups, weights * squares.real / bias / expected, len(own)) + 3) / (
                np.bincount(groups, weights, len(own)) + 3
            )
            own *= ratios
            expected *= ratios[groups]
    variances = np.maximum(np.outer(factors * by_frame, values), LEAST_VARIANCE_MEASURED)
    return replace(
        noise,
        levels=[levels.tolist()] * len(factors),
        variances=variances.tolist(),
        channels=(channels * by_plane).tolist(),
    )
