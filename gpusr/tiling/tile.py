"""Solves one tile, here or on a worker."""

from typing import NamedTuple

import numpy as np

from ..geometry.window import Window
from ..operators.backend import Backend
from ..runtime.arrays import Array, HostArray, to_host
from ..solvers.methods import Method
from ..solvers.problem import Problem, Watcher


class Tile(NamedTuple):
    core: Window  # the part of the output that is kept; its problem has a margin around it
    image: HostArray  # (h, w, c), in working units
    coverage: HostArray
    rejected: HostArray
    history: list[float]


def core_of(planes: Array, core: Window, problem: Problem) -> HostArray:
    """The output's pixels, from planes over a problem's part. They are binned if the solve was finer."""
    factor = problem.binning
    kept = planes[..., *core.scaled(factor).relative_to(problem.part).slices]
    if factor > 1:
        kept = kept.reshape(*kept.shape[:-2], core.height, factor, core.width, factor).mean(axis=(-3, -1))
    return to_host(kept)


def solve_tile(
    core: Window, problem: Problem, method: Method, backend: Backend, watch: Watcher = lambda *_: None
) -> Tile:
    if problem.footprints is None:
        problem = method.prepared(problem, backend)

    def solve() -> Tile:
        *maps, history = method.solve(problem, backend, watch)
        image, coverage, rejected = (core_of(each, core, problem) for each in maps)
        return Tile(core, np.moveaxis(image, 0, -1), coverage, rejected, history)

    return backend.run(solve)
