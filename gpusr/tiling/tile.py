"""Solves one tile, here or on a worker."""

from typing import NamedTuple

import numpy as np

from ..camera.development import Development
from ..geometry.window import Window
from ..operators.backend import Backend
from ..runtime.arrays import Array, HostArray, from_planes, on_device, to_host
from ..runtime.threads import in_bands
from ..solvers.methods import Method
from ..solvers.problem import Problem, Watcher


class Tile(NamedTuple):
    core: Window  # the part of the output that is kept; its problem has a margin around it
    picture: HostArray  # (h, w, c), in the result's units
    coverage: HostArray
    rejected: HostArray
    history: list[float]


class Workers(NamedTuple):
    """What a cluster's workers have said of themselves."""

    backends: dict[str, str]  # each that solved a tile, with the reason for it
    warnings: dict[str, None]  # each once, in order


def core_of(planes: Array, core: Window, problem: Problem) -> Array:
    """The output's pixels, from planes over a problem's part. They are binned if the solve was finer."""
    factor = problem.binning
    kept = planes[..., *core.scaled(factor).relative_to(problem.patches.parts[0]).slices]
    if factor > 1:
        kept = kept.reshape(*kept.shape[:-2], core.height, factor, core.width, factor).mean(axis=(-3, -1))
    return kept


def developed(planes: Array, development: Development) -> HostArray:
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
    problem: Problem,
    method: Method,
    development: Development,
    backend: Backend,
    watch: Watcher = lambda *_: None,
) -> Tile:
    def solve() -> Tile:
        *maps, history = method.solve(problem, backend, watch)
        image, coverage, rejected = (core_of(each, core, problem) for each in maps)
        return Tile(core, developed(image, development), to_host(coverage), to_host(rejected), history)

    return backend.run(solve)
