"""Puts the whole operator together: the shared blur, each frame's own, the polygons, and the mosaic."""

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from ..geometry.footprints import Footprints
from ..geometry.homography import Floats
from ..runtime.arrays import Array, HostArray
from .backend import Backend
from .colours import ColourProjector, displaced
from .optics import BlurredProjector, MosaicProjector
from .projector import Projector
from .shake import Kernels, PooledProjector, ShakenProjector


class Optics(NamedTuple):
    """All that lies between the scene and the polygons, or behind them."""

    psf: HostArray | None
    kernels: Kernels | None
    colours: Floats | None  # (c, k, 3, 3): each channel's matrices, in place of the footprints'
    cfa: str | None


class Operators:
    """A problem's projectors, which are built anew when its local motion changes."""

    weights: Array  # the problem's own
    masks: Array  # the same, before empty rows lost theirs

    def __init__(self, backend: Backend, footprints: Footprints, optics: Optics) -> None:
        self.backend, self._optics, self._owned = backend, optics, ExitStack()
        self.variance_scale: Array | None = None
        self.build(footprints)

    def build(self, footprints: Footprints) -> None:
        self.close()
        self.density: Array | None = None  # of the weights
        psf, kernels, _, cfa = self._optics

        def sensed(projector: Projector, psf: HostArray | None = None) -> Projector:
            projector = projector if psf is None else BlurredProjector(projector, psf)
            return MosaicProjector(projector, cfa) if cfa else projector

        with ExitStack() as owned:
            plain = self._drawn(self.backend, footprints, owned)
            drawn = plain[1]
            if self.backend.operator == "bilinear":  # its four samples would leave holes in the average
                plain = self._drawn(Backend("cpu"), footprints, owned)
            self.polygons, self.sampler = plain[0], sensed(plain[1])
            self.shaken = sensed(ShakenProjector(plain[1], kernels)) if kernels else self.sampler
            self.steady = sensed(drawn, psf)
            self.projector = sensed(ShakenProjector(drawn, kernels), psf) if kernels else self.steady
            self.pooled = sensed(PooledProjector(drawn, kernels), psf) if kernels else self.steady
            self._owned = owned.pop_all()

    @property
    def valid(self) -> HostArray:
        return np.asarray(self.projector.valid & self.polygons.valid)

    def close(self) -> None:
        self._owned.close()

    def _drawn(
        self, backend: Backend, footprints: Footprints, owned: ExitStack
    ) -> tuple[Projector, Projector]:
        """The polygons with all colours in one place, and with each in its own."""
        green = owned.enter_context(backend.projector(footprints))
        if self._optics.colours is None:
            return green, green
        channels = [
            green
            if np.array_equal(matrices, footprints.matrices)
            else owned.enter_context(backend.projector(displaced(footprints, matrices)))
            for matrices in self._optics.colours
        ]
        return green, ColourProjector(green, channels)
