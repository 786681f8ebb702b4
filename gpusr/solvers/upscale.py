"""One frame, enlarged."""

import cv2
import numpy as np

from ..camera.colour import demosaic
from ..runtime.arrays import HostArray
from .problem import Problem, fill_gaps


def lanczos(problem: Problem) -> tuple[HostArray, HostArray]:
    """The reference frame alone, upscaled; and where it has data."""
    index = problem.reference
    return upscaled(problem, index, problem.data[:, index], problem.weights[0, index] > 0)


def upscaled(
    problem: Problem, index: int, planes: HostArray, known: HostArray
) -> tuple[HostArray, HostArray]:
    """Samples in the place of one frame's, brought to the output by Lanczos; and where they are known."""
    planes = fill_gaps(demosaic(planes[0], known, problem.cfa) if problem.cfa else planes, known)
    image, coverage = (
        np.empty((len(planes), *problem.part.shape), np.float32),
        np.empty(problem.part.shape, np.float32),
    )
    for top in range(0, problem.part.height, 128):
        rows = slice(top, top + 128)
        grid = np.stack(
            np.meshgrid(np.arange(problem.part.width), np.arange(problem.part.height)[rows]), axis=-1
        )
        points = problem.motion.frame_points(index, grid.astype(np.float64) + problem.part[:2])
        points = (points - problem.windows[0][index]).clip(-8, 30_000).astype(np.float32)
        for plane, target in zip(planes, image, strict=True):
            target[rows] = cv2.remap(plane, points, None, cv2.INTER_LANCZOS4, borderMode=cv2.BORDER_REPLICATE)
        coverage[rows] = cv2.remap(known.astype(np.float32), points, None, cv2.INTER_NEAREST)
    return image, coverage
