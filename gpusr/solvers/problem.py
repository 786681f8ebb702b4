"""The inverse problem of one part of the output: its samples, their operator, and their plain average."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar

import numpy as np

from ..camera.burst import FILLED
from ..camera.readout import Readout, read_all
from ..geometry.footprints import Footprints
from ..geometry.homography import Shape
from ..geometry.motion import Motion
from ..geometry.patchwork import Patchwork
from ..operators.backend import Backend
from ..operators.camera import Operators, Optics
from ..operators.projector import Projector
from ..operators.shake import Kernels
from ..runtime.arena import empty_like
from ..runtime.arrays import Array, ArrayModule, HostArray, on_device
from ..runtime.filters import central_differences, gaussian, smooth
from ..runtime.fusion import fused, per_plane
from ..runtime.gaps import fill_gaps
from ..runtime.threads import BAND_VALUES, parallel_map
from .sample_noise import SampleNoise

# Called with the fraction done, and a function that gives the image so far.
Watcher: TypeAlias = Callable[[float, Callable[[], Array]], None]
# In frames. Less is rounding, or the sliver of a pixel.
LEAST_COVERAGE = 1e-4
# The weight of a sample that should count only where no other does.
SLIGHT = 0.01
# In frame pixels: the width over which a frame fades in, which is more than a star's.
FEATHER = 8
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Problem:
    """Plain arrays and numbers, which can travel to another machine, until it is put `on` a back end."""

    motion: Motion
    patches: Patchwork  # the part of the output, or a few
    readouts: list[Readout]  # of each frame's windows, or one for them all
    reference: int
    cfa: str | None
    psf: HostArray | None
    exposures: tuple[list[float], list[float]]  # each frame's gain and offset, which the data are free of
    binning: int  # the part's pixels across one of the output's
    is_weighted: bool  # whether the masks are weight maps, which say more than which samples count
    frames: list[int]  # which of the job's frames it has
    depth: int  # how many frames show a typical place, in the whole job
    exposure_weights: list[float]  # the factor that each frame's gain puts on its inverse variance
    kernels: Kernels | None = None  # each frame's own blur, on top of the shared `psf`
    noise: SampleNoise | None = None
    # (2, k, 2): the x and y of each window's origin, and its frame's size, where frames end inside the
    # output.
    bounds: HostArray | None = None
    is_bracket: bool = False
    # The next five are there once it is `converted`.
    data: Array = None  # y: (planes, k, h, w)
    weights: Array = None  # (1, k, h, w): the masks, and on a back end 0 for empty rows
    clipped: Array | None = None  # like the data: samples that only give a lower bound
    stuck: Array | None = None  # like the weights: hot pixels and overlays, which were masked
    flat: Array | None = None  # like the data: what the samples were divided by, if their noise is wanted
    footprints: tuple[Footprints, HostArray | None] | None = None  # the patchwork's, if they were made ahead
    operators: Operators | None = None

    def prepared(self, backend: Backend) -> "Problem":
        """The same, with the host's part of `on` done."""
        if self.footprints:
            return self
        footprints = self.patches.footprints(self.motion)
        backend.prepare(footprints[0])
        readouts = self.readouts if backend.xp is np else [Readout.joined(self.readouts)]
        return replace(self, footprints=footprints, readouts=readouts)

    def converted(self, xp: ArrayModule) -> "Problem":
        """The same, with its samples in working units. They reach a device as they are stored."""
        reading = read_all(self.readouts, xp, with_flat=self.noise is not None)
        shape = (
            -1,
            len(self.motion.transforms),
            len(self.patches) * self.patches.frame_shape[0],
            self.patches.frame_shape[1],
        )
        data, weights, clipped, stuck, flat = (
            None if each is None else each.reshape(shape) for each in reading
        )
        clipped = clipped if clipped is not None and clipped.any() else None
        return replace(self, data=data, weights=weights, clipped=clipped, stuck=stuck, flat=flat)

    @contextmanager
    def on(self, backend: Backend) -> Iterator["Problem"]:
        """The same, with its operator built and its arrays on that back end's device."""
        problem = self.prepared(backend)
        assert problem.footprints
        optics = Optics(self.psf, self.kernels, self.patches.colour_matrices(self.motion), self.cfa)
        with closing(
            Operators(backend, problem.footprints[0], optics, len(self.patches), problem.footprints[1])
        ) as operators:
            problem = problem.converted(backend.xp)
            if self.motion.flow:
                operators.masks = problem.weights.copy()
            operators.weights = problem.weights
            operators.weights *= operators.valid
            yield replace(problem, readouts=[], footprints=None, operators=operators)

    @property
    def shape(self) -> Shape:
        """Of its image."""
        return self.patches.shape

    @property
    def valid(self) -> Array:
        """(k, h, w): the samples whose rows are not empty."""
        return self._built.valid

    @property
    def shifts(self) -> Array | None:
        """The local motion of each window, as `Footprints` has it."""
        return self._built.shifts

    def counted(self, frames: slice) -> Array:
        """(n, h, w): 1 for the samples that were measured, and 0 for the rest."""
        weights = self.weights[0, frames]
        return self.projector.xp.greater(weights, FILLED, out=empty_like(weights))

    @property
    def variance_scale(self) -> Array:
        """(H, W), or 1: by how much weights or a bracket's exposures raise a typical frame's variance."""
        operators, xp = self._built, self.projector.xp
        if not self.is_weighted and not self.is_bracket:
            return 1
        if operators.variance_scale is None:
            counted = self.density(self.counted(slice(None))[None])
            density = self.density(self._by_exposure() if self.is_bracket else self.weights)
            if self.is_bracket:
                # At the rim of a place that all frames clip, the few sound samples must not escape the prior.
                counted, density = (smooth(each, gaussian(self.zoom)) for each in (counted, density))
                density = xp.maximum(density, min(self.exposure_weights) / self.depth * counted)
            operators.variance_scale = xp.where(counted > 0, counted / (density + 1e-20), 1)
        return operators.variance_scale

    def relative_weights(self) -> Array:
        """Weights for an average: near 1 even on a bright star, and next to none for a clipped sample."""
        if self.is_bracket:
            return self._by_exposure() * self.sampled(self.variance_scale[None])
        weights = self.weights * self.sampled(self.variance_scale[None]) if self.is_weighted else self.weights
        return weights if self.clipped is None else _slighted(weights, self.clipped.any(axis=0))[0]

    def _by_exposure(self) -> Array:
        """A bracket's weights.

        A clipped sample counts for less than any that is not, however long its exposure.
        """
        weights = self.weights * per_plane(self.weights, self.exposure_weights)
        least = SLIGHT**2 * min(self.exposure_weights) * self.weights
        return (
            weights
            if self.clipped is None
            else self.projector.xp.where(self.clipped.any(axis=0), least, weights)
        )

    def feathered(self, weights: Array) -> Array:
        """The weights, fading toward the edge of each frame. A star across a sharp edge would lose flux."""
        if self.bounds is None:
            return weights
        (origins, sizes), xp = self.bounds, self.projector.xp
        for axis, side in enumerate(self.patches.frame_shape[::-1]):
            places = origins[:, axis, None] + np.arange(side) + 0.5
            ramps = (np.minimum(places, sizes[:, axis, None] - places) / FEATHER).clip(0, 1)
            weights = weights * xp.asarray(np.expand_dims(ramps, 1 + axis), np.float32)
        return weights

    def shift(self, shifts: Array) -> None:
        """Change the local motion, for this problem and all that were made from it."""
        self._built.shift(shifts)
        self.projector.xp.multiply(self._built.masks, self.valid, out=self.weights)

    @property
    def backend(self) -> Backend:
        return self._built.backend

    @property
    def upright(self) -> "Problem":
        """The same on a quicker operator that is nearly A, for all that need not be exact.

        It is not moved by `shift`. Where no such operator fits the frames, this has A itself.
        """
        return replace(self, operators=self._built.upright)

    @property
    def is_approximated(self) -> bool:
        """Whether `upright.pooled` differs from A."""
        return self._built.upright.pooled is not self.projector

    @property
    def projector(self) -> Projector:
        """A: the blur, the polygons and the mosaic."""
        return self._built.projector

    @property
    def pooled(self) -> Projector:
        """A, but with an AᵀWA that only approximates the frames' own blurs."""
        return self._built.pooled

    @property
    def parts_channels(self) -> bool:
        """Whether A treats the channels differently."""
        return bool(self.cfa) or self.motion.colours is not None

    @property
    def shaken(self) -> Projector:
        """A without the shared blur."""
        return self._built.shaken

    @property
    def sampler(self) -> Projector:
        """A without any blur."""
        return self._built.sampler

    @property
    def coloured(self) -> Projector:
        """A without the blur and the mosaic."""
        return self._built.coloured

    @property
    def polygons(self) -> Projector:
        """A without the blur and the mosaic, and with all colours in green's place."""
        return self._built.polygons

    @property
    def _built(self) -> Operators:
        assert self.operators, "the problem is on no back end"
        return self.operators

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
        for index in range(count) if only is None else only:
            if runs and runs[-1].stop == index < runs[-1].start + size:
                runs[-1] = slice(runs[-1].start, index + 1)
            else:
                runs.append(slice(index, index + 1))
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
        steady = self._built.upright.steady
        if len(image) == 1 and not self.kernels:  # one sweep measures the overlaps for all three
            return self.predicted(xp.concatenate([image, *gradients]))[:, None]
        return xp.stack([self.predicted(image), *map(steady.project, gradients)], dtype=np.float32)

    def density(self, weights: Array) -> Array:
        """(H, W): the weights that fall on each pixel."""
        own = weights is self._built.weights
        if own and self._built.density is not None:
            return self._built.density
        density = self.polygons.back_project(weights)[0]
        if not self.polygons.keeps_sign:
            density = self.polygons.xp.maximum(density, 0, dtype=np.float32)
        if own:
            self._built.density = density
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
        if self.parts_channels:
            return self.spread(
                self.sampler.back_project(weights if self.cfa else weights.repeat(len(self.data), axis=0))
            )
        return (self.density(weights) if density is None else density)[None]

    def sample_variances(self, values: Array) -> Array:
        """(planes, k, h, w): of samples that have about these values. It is 0 for those that do not count."""
        assert self.noise
        variances = self.noise.of_samples(values, self.exposures, self.flat)
        return variances * self.counted(slice(None)) / self.projector.xp.maximum(self.weights, FILLED)

    def average(self, weights: Array, fallback: Array | None = None, density: Array | None = None) -> Array:
        """The mean of the frames, each upscaled by area. Gaps get `fallback`, or the nearest value."""
        xp = self.sampler.xp
        total = self.spread(self.sampler.back_project(weighted(self.data, weights)[0]))
        weight = self.support(weights, density)
        least = LEAST_COVERAGE / self.zoom**2
        (mean,) = _quotient(total, weight, least, spare=[total])
        if fallback is not None:
            return xp.where(weight > least, mean, fallback)
        return fill_gaps(mean, (weight > least).all(axis=0))


@fused
def _coverage(xp: ArrayModule, density: Array, area: float) -> tuple[Array]:
    frames = density * area
    return (frames * (frames > LEAST_COVERAGE),)


@fused
def _slighted(xp: ArrayModule, weights: Array, clipped: Array) -> tuple[Array]:
    return (weights - (1 - SLIGHT) * weights * clipped,)


@fused
def _quotient(xp: ArrayModule, total: Array, weight: Array, least: float) -> tuple[Array]:
    return (total / xp.maximum(weight, least),)


@fused
def weighted(xp: ArrayModule, values: Array, weights: Array) -> tuple[Array]:
    return (values * weights,)
