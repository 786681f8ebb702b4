"""The frames that are used, with their motion and brightness, cut to what a part of the output needs."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np

from .arrays import HostArray
from .colour import colour_filter
from .geometry.homography import Floats, Shape
from .geometry.motion import Motion
from .geometry.window import Window
from .operators.backend import Backend
from .operators.optics import BlurredProjector, MosaicProjector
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
            projector = sampler = owned.enter_context(backend.projector(footprints))
            if backend.operator == "bilinear":  # its four samples would leave holes in the average
                sampler = owned.enter_context(Backend("cpu").projector(footprints))
            if self.psf is not None:
                projector = BlurredProjector(projector, self.psf)
            if self.cfa:
                projector, sampler = MosaicProjector(projector, self.cfa), MosaicProjector(sampler, self.cfa)
            xp = projector.xp
            data, weights = (
                xp.asarray(self.data),
                xp.asarray(self.weights * (projector.valid & sampler.valid)),
            )
            clipped = None if self.clipped is None else xp.asarray(self.clipped)
            yield Problem(
                projector, sampler, data, weights, clipped, self.reference, self.motion.zoom, bool(self.cfa)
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

    def cut(self, part: Window) -> Piece:
        cfa = self.sensor.cfa
        origins, shape = windows = self.motion.frame_windows(
            part, 2 if cfa else 1
        )  # keeps the mosaic's phase
        data = np.empty((1 if cfa else self.sensor.channels, len(self.used), *shape), np.float32)
        weights = np.empty((1, *data.shape[1:]), np.float32)
        clipped = np.empty(data.shape[1:], bool) if np.isfinite(self.clipping) else None
        colours = colour_filter(cfa, shape).argmax(axis=0) if cfa else np.arange(len(data))[:, None, None]
        for number, index in enumerate(self.used):
            window = Window(*origins[number].tolist(), *shape[::-1])
            values, weights[0, number] = self.sensor.read(index, window)
            gain, offset = (each[number].astype(np.float32)[colours] for each in (self.gains, self.offsets))
            data[:, number] = (values - offset) / gain
            if clipped is not None:
                clipped[number] = self.sensor.clipped(index, window, self.clipping).any(axis=0)
        return Piece(self.motion, part, windows, data, weights, clipped, self.reference, cfa, self.psf)
