"""Measures the samples' true noise, by comparing a linear solve's residuals with those of simulated noise.

A solve absorbs part of the noise, and hands each frame some of the others'. It does the same to a probe of
known variance, so the ratio of the two residuals needs no formula. This is variance component estimation.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...camera.reader import Reader
from ...geometry.grid import Grid
from ...geometry.homography import apply
from ...geometry.window import Window
from ...io.fits.errors import LEAST_VARIANCE
from ...model.model import Model
from ...model.noise import Noise
from ...operators.backend import Backend
from ...runtime.arrays import Array, HostArray, to_host
from ...runtime.filters import box, gaussian, smooth
from ...runtime.fusion import per_plane
from ...runtime.interpolation import interpolation_matrix
from ...solvers.cutout import Cutout
from ...solvers.gradients import gradient_energy
from ...solvers.linear.conjugate_gradients import conjugate_gradients
from ...solvers.linear.preconditioner import preconditioner
from ...solvers.problem import Problem
from .regression import gamma_step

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


def stated_noise(reader: Reader, model: Model) -> list[Noise] | None:
    """What the files' own errors say, if all have them and nothing has changed their meaning."""
    lines = [line for index in model.used if (line := reader.burst.metadata[index].noise)]
    changed = reader.dark is not None or reader.levels.display_white
    if (
        len(lines) < len(model.frames)
        or changed
        or (reader.masks is not None and reader.masks.dtype.kind == "f")
    ):
        return None
    noises = []
    for sky, variance, slope in lines:
        low = sky - (1 - LEAST_VARIANCE) * variance / slope if slope * reader.span > 1e-4 * variance else sky
        ends = np.array([low, sky + reader.span])
        levels = (ends - reader.low) / reader.span
        variances = (variance + slope * (ends - sky)) / reader.span**2
        noises.append(Noise(levels.tolist(), variances.tolist(), 0))
    return _with_sigmas(noises, model, (lines[model.reference].sky - reader.low) / reader.span)


def measure_noise(reader: Reader, model: Model, parts: list[Window], backend: Backend) -> list[Noise]:
    """Each frame's noise, from `parts` of the output, and one more for each frame that lies elsewhere."""
    scale = ZOOM / model.grid.zoom
    grid = Grid.over(model.grid.region, ZOOM)
    model = replace(model.without("shake", "kernel").with_sensor(blur=0.0), binning=1, grid=grid)
    whole = Window.whole(grid.shape)
    parts = [Window(*(round(scale * each) for each in part)).clipped(whole) for part in parts]
    parts = _for_every_frame(model, parts)
    planes = 1 if reader.cfa else reader.channels
    noises = [Noise([0.0, 1.0], [1e-4] * 2, 0, channels=[1.0] * planes)] * len(model.frames)
    for number in range(ROUNDS):
        so_far = model.with_frames(true_noise=_with_sigmas(noises, model, 0))
        squares = Squares(
            *np.concatenate(backend.map(partial(_squares, reader, so_far, backend, number), parts), axis=1)
        )
        if len(squares.real) < KNOTS**2:
            raise ValueError("too few pixels count to measure the noise: check the masks and the region")
        noises = _refitted(noises, squares)
    own = squares.frame.astype(int)
    sky = float(np.median((squares.brightness - model.offsets[own]) / model.gains[own]))
    return _with_sigmas(noises, model, sky)


def _with_sigmas(noises: list[Noise], model: Model, sky: float) -> list[Noise]:
    """`sky` is the brightness of a typical place, at the reference's exposure."""
    levels = model.gains * sky + model.offsets
    return [noise.with_sigma_at(level) for noise, level in zip(noises, levels, strict=True)]


def _for_every_frame(model: Model, parts: list[Window]) -> list[Window]:
    whole = Window.whole(model.motion.output_shape)
    parts = list(parts)
    seen = {each for part in parts for each in model.motion.touching(part.middle(1))}
    for number, edge in enumerate(model.outlines):
        if number not in seen:
            x, y = apply(model.motion.to_output, edge).mean(axis=0).astype(int).tolist()
            parts.append(Window(x, y, 0, 0).grown(PATCH_SIDE * ZOOM // 2).moved_into(whole))
            seen.update(model.motion.touching(parts[-1].middle(1)))
    return parts


def _squares(reader: Reader, model: Model, backend: Backend, seed: int, part: Window) -> HostArray:
    with Cutout.of(reader, model, part, every_frame=False).on(backend) as problem:
        xp = problem.projector.xp
        shares = problem.model.noise_weights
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
        solved_probe = solved(probe)
        real = (problem.data - predicted) ** 2 / variances
        simulated = (probe - problem.predicted(solved_probe)) ** 2 / variances
        simulated *= counted
        # The gradient of the noise must not pass for the scene's, or the quietest places would decide.
        energy, noisy = (
            gradient_energy(smooth(each, gaussian(ZOOM / 2)), ZOOM) for each in (image, solved_probe)
        )
        known = np.broadcast_to(to_host(counted > 0), real.shape)
        if not known.any():
            return np.empty((len(Squares._fields), 0), np.float32)
        scale = np.median(to_host(real)[known]) / (np.median(to_host(simulated)[known]) + 1e-30)
        energy = xp.maximum(energy - NOISE_ENERGY * float(scale) * smooth(noisy, gaussian(4 * ZOOM)), 0)
        usual = smooth(simulated, box(9)) / xp.maximum(smooth(counted.astype(np.float32), box(9)), 1e-6)
        gains, offsets = (per_plane(image, each) for each in (problem.model.gains, problem.model.offsets))
        own = gains * predicted + offsets
        own = (
            own
            if problem.samples.flat is None
            else (own - reader.black) * problem.samples.flat + reader.black
        )
        maps = [
            per_plane(image, np.searchsorted(model.used, problem.model.used)),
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
        self._problem = problem
        self._weights = weights
        self._normal = problem.projector.normal(weights, 2 * STEPS)
        self._density = problem.density(weights)

    def __call__(self, data: Array) -> Array:
        problem = self._problem.with_data(data)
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


def _refitted(noises: list[Noise], squares: Squares) -> list[Noise]:
    """Robust gamma regression for the function, in turn with a factor for each frame and each plane."""
    frame = squares.frame.astype(int)
    plane = squares.plane.astype(int)
    low, high = np.quantile(squares.brightness, [0.005, 0.9999])
    levels = low + max(high - low, 1e-3) * np.linspace(0, 1, KNOTS) ** 2
    factors = np.array([np.mean(each.variances) for each in noises])
    channels = np.array(noises[0].channels)
    shape = np.array(noises[0].variances) / factors[0]
    before = interpolation_matrix(squares.brightness, np.array(noises[0].levels)) @ shape
    hats = interpolation_matrix(squares.brightness, levels)
    values = interpolation_matrix(levels, np.array(noises[0].levels)) @ shape
    hats *= (squares.usual / before)[:, None]
    # The probe shows by how much the cut lowers a mean.
    kept = squares.simulated < LIMIT * squares.usual
    bias = np.sum(squares.simulated[kept] / squares.usual[kept]) / kept.sum()
    values *= np.median(squares.real) / np.median(squares.simulated) + LEAST_VARIANCE_MEASURED
    bends = (
        np.diff(np.diff(np.eye(KNOTS), axis=0) / np.diff(levels)[:, None], axis=0)
        * np.diff(levels)[:-1, None]
    )
    by_frame = np.ones(len(factors))
    by_plane = np.ones(len(channels))
    roughness = np.sum(squares.real) / (np.sum(squares.energy) + 1e-30) / 10
    # Where the solve leaves little of a sample's noise, the scene dominates its residual. Where it seems to
    # leave more than all, the neighbours' noise does.
    reliability = np.minimum(squares.usual, 1 / squares.usual)
    for _ in range(8):
        design = np.column_stack([hats * (by_frame[frame] * by_plane[plane])[:, None], squares.energy])
        expected = np.maximum(design @ [*values, roughness], 1e-30)
        weights = (squares.real < LIMIT * expected) * reliability / reliability.mean()
        # The scene's share is only roughly modelled, so where it dominates, a sample says little of the
        # noise.
        weights *= (1 - roughness * squares.energy / expected) ** 2
        penalty = np.pad(bends / values[1:-1, None], ((0, 0), (0, 1)))
        fitted = gamma_step(
            design, squares.real / bias, expected, weights, STRAIGHTNESS * penalty.T @ penalty
        )
        values = np.maximum(fitted[:-1], values / 10)
        roughness = fitted[-1]
        expected = np.maximum(design @ [*values, roughness], 1e-30)
        # Each group gets a few samples' worth of the typical noise, in case it has none.
        for groups, own in ((frame, by_frame), (plane, by_plane)):
            ratios = (np.bincount(groups, weights * squares.real / bias / expected, len(own)) + 3) / (
                np.bincount(groups, weights, len(own)) + 3
            )
            own *= ratios
            expected *= ratios[groups]
    variances = np.maximum(np.outer(factors * by_frame, values), LEAST_VARIANCE_MEASURED)
    channels = channels * by_plane
    return [Noise(levels.tolist(), own.tolist(), 0, channels=channels.tolist()) for own in variances]
