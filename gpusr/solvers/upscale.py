"""One frame, enlarged."""

import cv2
import numpy as np

from ..camera.colour import demosaic
from ..runtime.arrays import HostArray
from ..runtime.threads import in_bands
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
    mask = known.astype(np.float32)

    def band(top: int, bottom: int) -> None:
        grid = np.stack(np.meshgrid(np.arange(problem.part.width), np.arange(top, bottom)), axis=-1)
        points = problem.motion.frame_points(index, grid.astype(np.float64) + problem.part[:2])
        points = (points - problem.windows[0][index]).clip(-8, 30_000).astype(np.float32)
        for plane, target in zip(planes, image, strict=True):
            target[top:bottom] = cv2.remap(
                plane, points, None, cv2.INTER_LANCZOS4, borderMode=cv2.BORDER_REPLICATE
            )
        coverage[top:bottom] = cv2.remap(mask, points, None, cv2.INTER_NEAREST)

    in_bands(band, *problem.part.shape)
    return image, coverage
