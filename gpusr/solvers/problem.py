"""The inverse problem of one part of the output: its samples, their operator, and their plain average."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from ..camera.burst import FILLED
from ..camera.readout import Reading
from ..geometry.homography import Shape
from ..geometry.motion import Motion
from ..geometry.patchwork import Patchwork
from ..model.model import Model
from ..operators.backend import Backend
from ..operators.camera import Operators
from ..operators.projector import Projector
from ..runtime.arena import empty_like
from ..runtime.arithmetic import quotient
from ..runtime.arrays import Array, ArrayModule, on_device
from ..runtime.filters import central_differences, gaussian, smooth
from ..runtime.fusion import fused, per_plane
from ..runtime.gaps import fill_gaps
from ..runtime.threads import BAND_VALUES, parallel_map

# Called with the fraction done, and a function that gives the image so far.
Watcher: TypeAlias = Callable[[float, Callable[[], Array]], None]
# In frames. Less is rounding, or the sliver of a pixel.
LEAST_COVERAGE = 1e-4
# The weight of a sample that should count only where no other does.
SLIGHT = 0.01
# As a share of a typical weight. A smaller one is lost in the rounding of its neighbours.
LEAST_WEIGHT = 1e-7
Outcome = TypeVar("Outcome")


class WholeJob(NamedTuple):
    """What a tile must take from all of the job's frames, and not from its own, so that tiles agree."""

    depth: int  # how many frames show a typical place
    mixes_exposures: bool  # whether some frames hold a range of the scene that others do not
    has_mean_geometry: bool  # whether the job has no anchor at all
    exposure_weights: list[float]  # for each of the tile's frames: its gain's factor on its inverse variance
    noise_weights: list[float] | None  # the same by its measured noise, if that is known
    least_exposure_weight: float  # that of the job's shortest exposure
    overexposed: list[bool]  # for each of the tile's frames: whether it clips sooner than another of the job


@dataclass(frozen=True)
class Problem:
    """Find the image x with A x ≈ y. It lives on a back end, where `Cutout.on` puts it."""

    model: Model  # of just its frames, so take from `job` whatever compares frames with each other
    patches: Patchwork  # the part of the output, or a few, and the frames' windows
    samples: Reading
    operators: Operators
    job: WholeJob

    @property
    def data(self) -> Array:
        """y: (planes, k, h, w), at the reference's brightness. A mosaic has one plane."""
        return self.samples.values

    @property
    def weights(self) -> Array:
        """(1, k, h, w): the masks, and 0 for the samples whose rows of A are empty."""
        return self.samples.weights

    @property
    def clipped(self) -> Array | None:
        """Like the data: the samples that only give a lower bound. None if there are none."""
        return self.samples.clipped

    def with_data(self, data: Array) -> "Problem":
        return replace(self, samples=self.samples._replace(values=data))

    def with_weights(self, weights: Array) -> "Problem":
        return replace(self, samples=self.samples._replace(weights=weights))

    @property
    def motion(self) -> Motion:
        return self.model.fine_motion

    @property
    def cfa(self) -> str | None:
        return self.model.sensor.layout.cfa

    @property
    def shape(self) -> Shape:
        """Of its image."""
        return self.patches.shape

    @property
    def valid(self) -> Array:
        """(k, h, w): the samples whose rows are not empty."""
        return self.operators.valid

    @property
    def shifts(self) -> Array | None:
        """The local motion of each window, as `Footprints` has it."""
        return self.operators.shifts

    def counted(self, frames: slice) -> Array:
        """(n, h, w): 1 for the samples that were measured, and 0 for the rest."""
        weights = self.weights[0, frames]
        return self.projector.xp.greater(weights, FILLED, out=empty_like(weights))

    @property
    def variance_scale(self) -> Array:
        """(H, W), or 1: by how much weights or mixed exposures raise a typical frame's variance."""
        operators = self.operators
        xp = self.projector.xp
        if not self.model.sensor.layout.is_weighted and not self.job.mixes_exposures:
            return 1
        if operators.variance_scale is None:
            samples = self.density(self.counted(slice(None))[None])
            density = self.density(self._by_exposure() if self.job.mixes_exposures else self.weights)
            if self.job.mixes_exposures:
                # At the rim of a place that all frames clip, the few sound samples must not escape the prior.
                samples, density = (smooth(each, gaussian(self.zoom)) for each in (samples, density))
                density = xp.maximum(density, self.job.least_exposure_weight / self.job.depth * samples)
            operators.variance_scale = xp.where(samples > 0, samples / (density + 1e-20), 1)
        return operators.variance_scale

    def relative_weights(self) -> Array:
        """Weights for an average: near 1 even on a bright star, and next to none for a clipped sample."""
        if self.job.mixes_exposures:
            # They are evened out even where all samples are clipped, or the average would see a gap there.
            weights = self._by_exposure()
            counted, weighed = (
                smooth(self.density(each), gaussian(self.zoom))
                for each in (self.counted(slice(None))[None], weights)
            )
            return weights * self.sampled((counted / (weighed + LEAST_WEIGHT * counted + 1e-20))[None])
        weights = (
            self.weights * self.sampled(self.variance_scale[None])
            if self.model.sensor.layout.is_weighted
            else self.weights
        )
        return weights if self.clipped is None else _downweighted(weights, *self.clipped)[0]

    def _by_exposure(self) -> Array:
        """The weights of frames that differ in exposure.

        A clipped sample counts for less than any that is not, however long its exposure.
        """
        weights = self.weights * per_plane(self.weights, self.job.exposure_weights)
        least = SLIGHT**2 * self.job.least_exposure_weight * self.weights
        return (
            weights
            if self.clipped is None
            else self.projector.xp.where(self.clipped.any(axis=0), least, weights)
        )

    def shift(self, shifts: Array) -> None:
        """Change the local motion, for this problem and all that were made from it."""
        self.operators.shift(shifts)
        self.projector.xp.multiply(self.operators.masks, self.valid, out=self.weights)

    @property
    def backend(self) -> Backend:
        return self.operators.backend

    @property
    def upright(self) -> "Problem":
        """The same on a quicker operator that is nearly A, for all that need not be exact.

        It is not moved by `shift`. Where no such operator fits the frames, this has A itself.
        """
        return replace(self, operators=self.operators.upright)

    @property
    def is_approximated(self) -> bool:
        """Whether `upright.pooled` differs from A."""
        return self.operators.upright.pooled is not self.projector

    @property
    def projector(self) -> Projector:
        """A: the blur, the polygons and the mosaic."""
        return self.operators.projector

    @property
    def pooled(self) -> Projector:
        """A, but with an AᵀWA that only approximates the frames' own blurs."""
        return self.operators.pooled

    @property
    def is_per_channel(self) -> bool:
        """Whether A treats the channels differently."""
        return bool(self.cfa) or self.motion.colours is not None

    @property
    def shaken(self) -> Projector:
        """A without the shared blur."""
        return self.operators.shaken

    @property
    def sampler(self) -> Projector:
        """A without any blur."""
        return self.operators.sampler

    @property
    def coloured(self) -> Projector:
        """A without the blur and the mosaic."""
        return self.operators.coloured

    @property
    def polygons(self) -> Projector:
        """A without the blur and the mosaic, and with all colours in green's place."""
        return self.operators.polygons

    @property
    def zoom(self) -> float:
        return self.motion.zoom

    def map_frames(
        self, work: Callable[[slice], Outcome], only: Iterable[int] | None = None
    ) -> list[Outcome]:
        """Call `work` on runs of frames, which are short on the host's threads, and long on a device."""
        count = self.weights.shape[1]
        size = count if on_device(self.weights) else max(1, BAND_VALUES // 2 // self.weights[0, 0].size)
        runs: list[slice] = []
        for number in range(count) if only is None else only:
            if runs and runs[-1].stop == number < runs[-1].start + size:
                runs[-1] = slice(runs[-1].start, number + 1)
            else:
                runs.append(slice(number, number + 1))
        return parallel_map(work, runs)

    def predicted(self, image: Array) -> Array:
        return self.projector.project(image).astype(np.float32, copy=False)

    def sampled(self, maps: Array) -> Array:
        """(n, k, h, w): smooth positive maps (n, H, W) at each sample, positive despite rounding."""
        return self.viewer(maps)(slice(0, self.weights.shape[1]))

    def viewer(self, maps: Array) -> Callable[[slice], Array]:
        """A function that gives `sampled` for a run of frames, so that not all need be held at once."""
        view = self.upright.polygons.viewer(maps)

        def positive(frames: slice) -> Array:
            samples = view(frames).astype(np.float32, copy=False)
            return self.polygons.xp.maximum(samples, 1e-12, out=samples)

        return positive

    def with_gradients(self, image: Array) -> Array:
        """(3, planes, k, h, w): the frames that an image predicts, and their gradients per frame pixel."""
        xp = self.projector.xp
        gradients = central_differences(image, self.zoom / 2)
        # The gradients only scale a step of the motion, so they are spared the frames' own blurs.
        steady = self.operators.upright.steady
        if len(image) == 1 and not self.model.kernels:  # one sweep measures the overlaps for all three
            return self.predicted(xp.concatenate([image, *gradients]))[:, None]
        return xp.stack([self.predicted(image), *map(steady.project, gradients)], dtype=np.float32)

    def density(self, weights: Array) -> Array:
        """(H, W): the weights that fall on each pixel."""
        own = weights is self.operators.weights
        if own and self.operators.density is not None:
            return self.operators.density
        density = self.polygons.back_project(weights)[0]
        if not self.polygons.keeps_sign:
            density = self.polygons.xp.maximum(density, 0, dtype=np.float32)
        if own:
            self.operators.density = density
        return density

    def coverage(self, weights: Array) -> Array:
        """(H, W): how many frames' worth of measurements fall on each pixel."""
        return _coverage(self.density(weights), self.zoom**2)[0]

    def spread(self, planes: Array) -> Array:
        """Back-projected samples, as an average takes them. One colour's sites leave gaps between them."""
        planes = planes.astype(np.float32, copy=False)
        return smooth(planes, gaussian(0.6 * self.zoom)) if self.cfa else planes

    def support(self, weights: Array, density: Array | None = None) -> Array:
        """(1 or c, H, W): what an average divides by."""
        if self.is_per_channel:
            return self.spread(
                self.sampler.back_project(weights if self.cfa else weights.repeat(len(self.data), axis=0))
            )
        return (self.density(weights) if density is None else density)[None]

    def sample_variances(self, values: Array) -> Array:
        """(planes, k, h, w): of samples that have about these values. It is 0 for those that do not count."""
        xp = self.projector.xp
        black = self.model.sensor.layout.black
        variances = empty_like(values)
        for number, frame in enumerate(self.model.frames):
            noise = frame.true_noise
            assert noise
            gain = float(self.model.gains[number])
            flat = 1 if self.samples.flat is None else self.samples.flat[:, number]
            # The noise is that of the value which the sensor read, before the gain and the flat were undone.
            exposed = gain * values[:, number] + float(self.model.offsets[number])
            variance = noise.extrapolated().variance(exposed, flat, black * (1 - flat))
            variances[:, number] = variance * per_plane(variance, noise.channels) / (gain * flat) ** 2
        return variances * self.counted(slice(None)) / xp.maximum(self.weights, FILLED)

    def average(self, weights: Array, fallback: Array | None = None, density: Array | None = None) -> Array:
        """The mean of the frames, each upscaled by area. Gaps get `fallback`, or the nearest value."""
        xp = self.sampler.xp
        total = self.spread(self.sampler.back_project(weighted(self.data, weights)[0]))
        weight = self.support(weights, density)
        least = LEAST_COVERAGE / self.zoom**2
        (mean,) = quotient(total, weight, least, spare=[total])
        if fallback is not None:
            return xp.where(weight > least, mean, fallback)
        return fill_gaps(mean, (weight > least).all(axis=0))


@fused
def _coverage(xp: ArrayModule, density: Array, area: float) -> tuple[Array]:
    frames = density * area
    return (frames * (frames > LEAST_COVERAGE),)


@fused
def _downweighted(xp: ArrayModule, weights: Array, *clipped: Array) -> tuple[Array]:
    """A sample counts slightly if any of its channels is clipped."""
    return (weights - (1 - SLIGHT) * weights * reduce(or_, clipped),)


@fused
def weighted(xp: ArrayModule, values: Array, weights: Array) -> tuple[Array]:
    return (values * weights,)
