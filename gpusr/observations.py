"""The frames that are used, with their motion and brightness, cut to what a part of the output needs."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import HostArray
from .colour import sample_channels
from .geometry.homography import Floats, Shape
from .geometry.lens import Lens
from .geometry.motion import Motion
from .geometry.window import Window
from .operators.backend import Backend
from .operators.optics import BlurredProjector, MosaicProjector
from .registration.outcome import Registration
from .sensor import Sensor
from .solvers.problem import Problem


@dataclass(frozen=True)
class Piece:
    """Plain arrays and numbers, so that it can travel to another machine."""

    motion: Motion
    part: Window  # of the output
    windows: tuple[HostArray, Shape]  # of the frames
    data: HostArray  # (planes, k, h, w), at the reference's brightness
    weights: HostArray  # (1, k, h, w)
    clipped: HostArray | None
    reference: int
    cfa: str | None
    psf: HostArray | None

    @contextmanager
    def problem(self, backend: Backend) -> Iterator[Problem]:
        footprints = self.motion.footprints(self.part, self.windows)
        with ExitStack() as owned:
            projector = polygons = owned.enter_context(backend.projector(footprints))
            if backend.operator == "bilinear":  # its four samples would leave holes in the average
                polygons = owned.enter_context(Backend("cpu").projector(footprints))
            if self.psf is not None:
                projector = BlurredProjector(projector, self.psf)
            sampler = MosaicProjector(polygons, self.cfa) if self.cfa else polygons
            projector = MosaicProjector(projector, self.cfa) if self.cfa else projector
            xp, counted = projector.xp, np.require(self.weights, requirements=["W"])
            for each in {projector, polygons}:
                counted *= each.valid
            data, weights = xp.asarray(self.data), xp.asarray(counted)
            clipped = None if self.clipped is None else xp.asarray(self.clipped)
            yield Problem(
                projector, sampler, polygons, data, weights, clipped, self.reference, self.motion.zoom
            )


@dataclass(frozen=True)
class Observations:
    sensor: Sensor
    used: list[int]  # their indices in the burst
    reference: int  # among the used
    motion: Motion
    gains: Floats  # (k, c): frame = gain · reference + offset
    offsets: Floats
    clipping: float  # the stored value at which samples clip
    psf: HostArray | None

    @classmethod
    def of(
        cls,
        sensor: Sensor,
        found: Registration,
        region: Window,
        zoom: float,
        lens: Lens | None,
        psf: HostArray | None = None,
    ) -> "Observations":
        """The frames that were aligned, all taken to be equally bright."""
        used = np.flatnonzero(found.used).tolist()
        names = [sensor.burst.names[index] for index in used]
        motion = Motion.checked(
            found.transforms[used], sensor.shape, zoom, region=region, lens=lens, names=names
        )
        gains, clipping = np.ones((len(used), sensor.channels)), sensor.clipping_level(used)
        return cls(sensor, used, used.index(found.reference), motion, gains, gains - 1, clipping, psf)

    def reference_alone(self) -> "Observations":
        own = slice(self.reference, self.reference + 1)
        motion = replace(self.motion, transforms=self.motion.transforms[own])
        return replace(
            self,
            used=self.used[own],
            reference=0,
            motion=motion,
            gains=self.gains[own],
            offsets=self.offsets[own],
        )

    @cached_property
    def brightening(self) -> float:
        return self.sensor.brightening(self.used[self.reference])

    def restore(self, image: HostArray, *, develop: bool) -> None:
        """Bring an image (H, W, c) back to the input's units, in place."""
        self.sensor.restore(image, self.used[self.reference], self.brightening if develop else None)

    def cut(self, part: Window) -> Piece:
        cfa = self.sensor.cfa
        # Even origins keep the mosaic's phase.
        origins, shape = windows = self.motion.frame_windows(part, 2 if cfa else 1)
        data = np.empty((1 if cfa else self.sensor.channels, len(self.used), *shape), np.float32)
        weights = np.empty((1, *data.shape[1:]), np.float32)
        overexposed = self._overexposed()
        clipped = np.zeros(data.shape[1:], bool) if overexposed.any() and np.isfinite(self.clipping) else None
        colours = sample_channels(cfa, self.sensor.channels, shape)
        for number, index in enumerate(self.used):
            window = Window.at(origins[number], shape)
            values, weights[0, number] = self.sensor.read(index, window, highlights=not overexposed[number])
            gain, offset = (each[number].astype(np.float32)[colours] for each in (self.gains, self.offsets))
            data[:, number] = (values - offset) / gain
            if clipped is not None and overexposed[number]:
                clipped[number] = self.sensor.clipped(index, window, self.clipping).any(axis=0)
        return Piece(self.motion, part, windows, data, weights, clipped, self.reference, cfa, self.psf)

    def _overexposed(self) -> HostArray:
        """(k,): the frames that clip sooner than another. Where all clip alike, white is the best answer."""
        whites = ((1 - self.offsets) / self.gains).mean(axis=1)
        return np.asarray(whites < 0.85 * whites.max())
