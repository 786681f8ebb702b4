"""Solves one tile, here or on a worker."""

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from ..arrays import HostArray, to_host
from ..colour import demosaic
from ..geometry.window import Window
from ..observations import Piece
from ..operators.backend import Backend
from ..options import Options
from ..solvers.paper import PAPER_DAMPING, solve_paper
from ..solvers.problem import Watcher, fill_gaps
from ..solvers.reweighted import solve_auto
from ..solvers.robust import rejected_share
from ..solvers.tuning import Tuning


@dataclass(frozen=True)
class Task:
    core: Window  # the part of the output that is kept; the piece has a margin around it
    piece: Piece
    options: Options
    tuning: Tuning | None


class Tile(NamedTuple):
    core: Window
    image: HostArray  # (h, w, c), in working units
    coverage: HostArray
    rejected: HostArray
    history: list[float]


def solve_tile(task: Task, backend: Backend, watch: Watcher = lambda *_: None) -> Tile:
    piece, options = task.piece, task.options
    history: list[float] = []
    rejected = np.zeros(piece.part.shape, np.float32)
    if options.method == "lanczos":
        image, coverage = _lanczos(piece)
    else:
        with piece.problem(backend) as problem:
            coverage = to_host(problem.coverage(problem.weights))
            if task.tuning:
                image, trust, history = solve_auto(problem, task.tuning, watch)[1:]
                rejected = to_host(rejected_share(problem, trust.weights, task.tuning))
            elif options.method == "paper":
                damping = PAPER_DAMPING if options.damping is None else options.damping
                image, history = solve_paper(
                    problem, damping, options.solver, options.tolerance, options.iterations, watch
                )
            else:
                image = problem.average(problem.weights)
    kept = task.core.relative_to(piece.part).slices
    return Tile(task.core, np.moveaxis(to_host(image), 0, -1)[kept], coverage[kept], rejected[kept], history)


def _lanczos(piece: Piece) -> tuple[HostArray, HostArray]:
    """The reference frame alone, upscaled; and where it has data."""
    planes, known = piece.data[:, piece.reference], piece.weights[0, piece.reference] > 0
    planes = fill_gaps(demosaic(planes[0], known, piece.cfa) if piece.cfa else planes, known)
    image, coverage = (
        np.empty((len(planes), *piece.part.shape), np.float32),
        np.empty(piece.part.shape, np.float32),
    )
    for top in range(0, piece.part.height, 128):
        rows = slice(top, top + 128)
        grid = np.stack(np.meshgrid(np.arange(piece.part.width), np.arange(piece.part.height)[rows]), axis=-1)
        points = piece.motion.frame_points(piece.reference, grid.astype(np.float64) + piece.part[:2])
        points = (points - piece.windows[0][piece.reference]).clip(-8, 30_000).astype(np.float32)
        for plane, target in zip(planes, image, strict=True):
            target[rows] = cv2.remap(plane, points, None, cv2.INTER_LANCZOS4, borderMode=cv2.BORDER_REPLICATE)
        coverage[rows] = cv2.remap(known.astype(np.float32), points, None, cv2.INTER_NEAREST)
    return image, coverage
