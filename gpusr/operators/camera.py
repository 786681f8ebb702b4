"""Puts the whole operator together: the shared blur, each frame's own, the polygons, and the mosaic."""

from contextlib import ExitStack
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..geometry.footprints import Footprints
from ..geometry.homography import Floats
from ..runtime.arrays import Array, HostArray, to_host
from .backend import Backend
from .colours import ColourProjector, displaced
from .optics import MosaicProjector, behind_blur
from .projector import Projector
from .shake import Kernels, PooledProjector, ShakenProjector
from .stacked import StackedProjector
from .upright.projector import UprightProjector, upright_side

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
    _upright: "Operators | None"  # once it has been asked for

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
        self.backend = backend
        self._optics = optics
        self._windows = windows
        self._owned = ExitStack()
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

    @property
    def upright(self) -> "Operators":
        """The same with upright squares for polygons, where those can stand in; or else itself."""
        if self._upright is None and (side := self._upright_side):
            squares = {each: UprightProjector(each, side) for each in self._drawn}
            upright = copy(self)
            upright._upright_side = 0
            upright.density = None
            upright._assemble([squares[each] for each in self._channels])
            self._upright = upright  # Only now, since another thread may be asking.
        return self._upright or self

    def _build(self, footprints: Footprints) -> None:
        self.close()
        self._drawn: list[Projector] = []
        is_bilinear = self.backend.operator == "bilinear"
        self._upright_side = 0 if is_bilinear else upright_side(footprints)
        with ExitStack() as owned:
            self._channels = self._draw(self.backend, footprints, owned)
            # The bilinear operator's four samples would leave holes in an average.
            averaging = (
                self._draw(Backend("cpu"), footprints, owned) if is_bilinear and self._averaging else None
            )
            self._assemble(self._channels, averaging)
            self._renew()
            self._owned = owned.pop_all()

    def _draw(self, backend: Backend, footprints: Footprints, owned: ExitStack) -> list[Projector]:
        """Green's projector; and if the colours have places of their own, then that of each."""

        def drawn(footprints: Footprints) -> Projector:
            self._drawn.append(projector := owned.enter_context(backend.projector(footprints)))
            return projector

        green = drawn(footprints)
        colours = self._optics.colours
        return [green] + [
            green if np.array_equal(matrices, footprints.matrices) else drawn(displaced(footprints, matrices))
            for matrices in (() if colours is None else colours)
        ]

    def _assemble(self, channels: list[Projector], averaging: list[Projector] | None = None) -> None:
        """Wrap what `_draw` gave. Averages take the projectors `averaging`, if there are any."""
        psf, kernels, _, cfa = self._optics
        if psf is not None and np.abs(psf).sum() - psf[len(psf) // 2, psf.shape[1] // 2] < LEAST_SPREAD:
            psf = None

        def wrapped(projectors: list[Projector]) -> tuple[Projector, Projector, Projector]:
            """With all colours in one place, with each in its own, and behind the mosaic."""
            green, *colours = (
                StackedProjector(each, self._windows) if self._windows > 1 else each for each in projectors
            )
            coloured = ColourProjector(green, colours) if colours else green
            return (
                green,
                coloured,
                (coloured.on_mosaic(cfa) or MosaicProjector(coloured, cfa)) if cfa else coloured,
            )

        def blurred(projector: Projector) -> Projector:
            return projector if psf is None else behind_blur(projector, psf)

        self.polygons, self.coloured, self.sampler = wrapped(channels)
        self._green = self.polygons
        drawn = self.sampler
        if averaging:
            self.polygons, self.coloured, self.sampler = wrapped(averaging)
        self.shaken = ShakenProjector(self.sampler, kernels) if kernels else self.sampler
        self.steady = blurred(drawn)
        self.projector = blurred(ShakenProjector(drawn, kernels)) if kernels else self.steady
        self.pooled = blurred(PooledProjector(drawn, kernels)) if kernels else self.steady

    def _renew(self) -> None:
        self._upright = None
        self.density: Array | None = None  # of the weights
        self.valid = self.polygons.valid_rows()  # (k, h, w)
        if self._green is not self.polygons:
            self.valid = self.valid & self._green.valid_rows()
        if self._own is not None:
            self.valid = self.valid & self._own
