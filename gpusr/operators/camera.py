"""Puts the whole operator together: the shared blur, each frame's own, the polygons, and the mosaic."""

from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..geometry.footprints import Footprints
from ..geometry.homography import Floats
from ..runtime.arrays import Array, HostArray, to_host
from .backend import Backend
from .colours import ColourProjector, displaced
from .optics import BlurredProjector, MosaicProjector
from .projector import Projector
from .shake import Kernels, PooledProjector, ShakenProjector
from .stacked import StackedProjector

# As a share of the light. A blur that moves less of it changes no picture, and is not worth a convolution.
LEAST_SPREAD = 1e-3


class Optics(NamedTuple):
    """All that lies between the scene and the polygons, or behind them."""

    psf: HostArray | None
    kernels: Kernels | None
    colours: Floats | None  # (c, k, 3, 3): each channel's matrices, in place of the footprints'
    cfa: str | None


class Operators:
    """A problem's projectors. When its local motion changes, they move, or else are built anew."""

    weights: Array  # the problem's own
    masks: Array  # the same, before empty rows lost theirs

    def __init__(
        self,
        backend: Backend,
        footprints: Footprints,
        optics: Optics,
        windows: int = 1,
        own: HostArray | None = None,
        *,
        averaging: bool = True,
    ) -> None:
        """Each frame has so many `windows` among the footprints. Only the pixels that are `own` count.

        Without `averaging`, only the whole `projector` is used.
        """
        self._averaging = averaging
        self.backend, self._optics, self._windows, self._owned = backend, optics, windows, ExitStack()
        self._own = None if own is None else backend.xp.asarray(own)
        self.variance_scale: Array | None = None
        self._build(footprints)

    @property
    def shifts(self) -> Array | None:
        shifts = self._drawn[0].shifts
        return None if shifts is None else self.polygons.xp.asarray(shifts)

    def shift(self, shifts: Array) -> None:
        if all(each.movable for each in self._drawn):
            for each in self._drawn:
                each.move(shifts)
            self._renew()
        else:
            self._build(replace(self._drawn[0].footprints, shifts=to_host(shifts)))

    def close(self) -> None:
        self._owned.close()

    def _build(self, footprints: Footprints) -> None:
        self.close()
        self._drawn: list[Projector] = []
        psf, kernels, _, cfa = self._optics
        if psf is not None and np.abs(psf).sum() - psf[len(psf) // 2, psf.shape[1] // 2] < LEAST_SPREAD:
            psf = None

        def sensed(projector: Projector) -> Projector:
            return (projector.on_mosaic(cfa) or MosaicProjector(projector, cfa)) if cfa else projector

        def blurred(projector: Projector) -> Projector:
            return projector if psf is None else BlurredProjector(projector, psf)

        with ExitStack() as owned:
            self.polygons, self.coloured = self._polygons(self.backend, footprints, owned)
            self._green, self.sampler = self.polygons, sensed(self.coloured)
            drawn = self.sampler
            # The bilinear operator's four samples would leave holes in an average.
            if self.backend.operator == "bilinear" and self._averaging:
                self.polygons, self.coloured = self._polygons(Backend("cpu"), footprints, owned)
                self.sampler = sensed(self.coloured)
            self.shaken = ShakenProjector(self.sampler, kernels) if kernels else self.sampler
            self.steady = blurred(drawn)
            self.projector = blurred(ShakenProjector(drawn, kernels)) if kernels else self.steady
            self.pooled = blurred(PooledProjector(drawn, kernels)) if kernels else self.steady
            self._renew()
            self._owned = owned.pop_all()

    def _renew(self) -> None:
        self.density: Array | None = None  # of the weights
        self.valid = self.polygons.valid_rows()  # (k, h, w)
        if self._green is not self.polygons:
            self.valid = self.valid & self._green.valid_rows()
        if self._own is not None:
            self.valid = self.valid & self._own

    def _polygons(
        self, backend: Backend, footprints: Footprints, owned: ExitStack
    ) -> tuple[Projector, Projector]:
        """With all colours in one place, and with each in its own."""

        def drawn(footprints: Footprints) -> Projector:
            self._drawn.append(projector := owned.enter_context(backend.projector(footprints)))
            return StackedProjector(projector, self._windows) if self._windows > 1 else projector

        green = drawn(footprints)
        if self._optics.colours is None:
            return green, green
        channels = [
            green if np.array_equal(matrices, footprints.matrices) else drawn(displaced(footprints, matrices))
            for matrices in self._optics.colours
        ]
        return green, ColourProjector(green, channels)
