"""Solves one tile, here or on a worker."""

from typing import NamedTuple

import numpy as np

from ..geometry.window import Window
from ..operators.backend import Backend
from ..runtime.arrays import HostArray, to_host
from ..solvers.methods import Method
from ..solvers.problem import Problem, Watcher


class Tile(NamedTuple):
    core: Window  # the part of the output that is kept; its problem has a margin around it
    image: HostArray  # (h, w, c), in working units
    coverage: HostArray
    rejected: HostArray
    history: list[float]


def solve_tile(
    core: Window, problem: Problem, method: Method, backend: Backend, watch: Watcher = lambda *_: None
) -> Tile:
    if problem.footprints is None:
        problem = method.prepared(problem, backend)

    def solve() -> Tile:
        *maps, history = method.solve(problem, backend, watch)
        image, coverage, rejected = (
            to_host(each)[..., *core.relative_to(problem.part).slices] for each in maps
        )
        return Tile(core, np.moveaxis(image, 0, -1), coverage, rejected, history)

    return backend.run(solve)
