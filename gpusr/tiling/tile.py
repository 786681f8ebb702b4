"""Solves one tile, here or on a worker."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..camera.development import Development
from ..geometry.window import Window
from ..operators.backend import Backend
from ..runtime.arrays import Array, HostArray, binned, from_planes, on_device, to_host
from ..runtime.threads import in_bands
from ..solvers.cutout import Cutout
from ..solvers.methods import Method
from ..solvers.problem import Watcher


class Tile(NamedTuple):
    core: Window  # the part of the output that is kept; its problem has a margin around it
    picture: HostArray  # (h, w, c), in the result's units
    coverage: HostArray
    rejected: HostArray
    history: list[float]
    variance: HostArray | None = None  # like the picture
    aperture_factor: float = 1.0
    light: HostArray | None = None  # like the picture, in a raw camera's own colours


class Workers(NamedTuple):
    """What a cluster's workers have said of themselves."""

    backends: dict[str, str]  # each that solved a tile, with the reason for it
    warnings: dict[str, None]  # each once, in order


class Delivery(NamedTuple):
    """What is made of a solution."""

    development: Development
    variance: bool = False
    marks_gaps: bool = False  # whether what no frame covers is NaN
    light: bool = False


def core_of(planes: Array, core: Window, cutout: Cutout) -> Array:
    """The output's pixels, from planes over a problem's part. They are binned if the solve was finer."""
    factor = cutout.model.binning
    return binned(planes[..., *core.scaled(factor).relative_to(cutout.patches.parts[0]).slices], factor)


def developed(planes: Array, development: Development | Callable[[Array], Array]) -> HostArray:
    """(h, w, c) on the host, from planes in working units. A device sends nothing but the finished pixels."""
    if on_device(planes):
        return to_host(from_planes(development(planes), colour=True))
    picture = np.empty((*planes.shape[1:], len(planes)), np.float32)

    def band(top: int, bottom: int) -> None:
        for channel, plane in enumerate(development(planes[:, top:bottom])):
            picture[top:bottom, :, channel] = plane

    in_bands(band, *planes.shape[1:])
    return picture


def solve_tile(
    core: Window,
    cutout: Cutout,
    method: Method,
    delivery: Delivery,
    backend: Backend,
    watch: Watcher = lambda *_: None,
) -> Tile:
    def finish(planes: Array) -> Array:
        return delivery.development(binned(planes, cutout.model.binning))

    def solve() -> Tile:
        *maps, history, errors = method.solve(cutout, backend, watch, finish if delivery.variance else None)
        image, coverage, rejected = (core_of(each, core, cutout) for each in maps)
        tile = Tile(
            core, developed(image, delivery.development), to_host(coverage), to_host(rejected), history
        )
        if delivery.light:
            tile = tile._replace(light=developed(image, delivery.development.light))
        for each in (tile.picture, tile.light) if delivery.marks_gaps else ():
            if each is not None:
                each[tile.coverage == 0] = np.nan
        if errors is None:
            return tile
        x, y = (each // cutout.model.binning for each in cutout.patches.parts[0][:2])
        variance = to_host(
            from_planes(errors.variance[:, *core.relative_to(Window(x, y, 0, 0)).slices], colour=True)
        )
        variance[tile.coverage == 0] = np.nan
        return tile._replace(variance=variance, aperture_factor=errors.aperture_factor)

    return backend.run(solve)
