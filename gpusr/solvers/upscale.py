"""One frame, enlarged."""

from functools import partial

import cv2
import numpy as np

from ..camera.colour import demosaic
from ..geometry.homography import apply
from ..runtime.arrays import HostArray
from ..runtime.filters import least_nearby
from ..runtime.threads import in_bands
from .problem import Problem, fill_gaps


def lanczos(problem: Problem) -> tuple[HostArray, HostArray]:
    """The reference frame alone, upscaled; and where it has data."""
    index = problem.reference
    return upscaled(problem, index, problem.data[:, index], problem.weights[0, index] > 0)


def upscaled(
    problem: Problem,
    index: int,
    planes: HostArray,
    known: HostArray,
    *,
    flow: bool = False,
    ringing: bool = True,
) -> tuple[HostArray, HostArray]:
    """Samples in the place of one frame's, brought to the output by Lanczos; and where they are known.

    With `flow`, the frame's first local motion is undone as well. Without `ringing`, nothing comes out darker
    than the samples around it.
    """
    planes = fill_gaps(demosaic(planes[0], known, problem.cfa) if problem.cfa else planes, known)
    image, coverage = (
        np.empty((len(planes), *problem.part.shape), np.float32),
        np.empty(problem.part.shape, np.float32),
    )
    mask, darkest = known.astype(np.float32), None if ringing else least_nearby(planes, 1)

    def band(top: int, bottom: int) -> None:
        grid = np.stack(np.meshgrid(np.arange(problem.part.width), np.arange(top, bottom)), axis=-1)
        points, motion = grid.astype(np.float64) + problem.part[:2], problem.motion
        if flow and motion.flow:
            x, y = np.moveaxis(apply(np.linalg.inv(motion.to_output), points), -1, 0)
            points -= motion.zoom * np.moveaxis(motion.flow.at(index, x, y), 0, -1)
        points = motion.frame_points(index, points)

        def in_window(points: HostArray) -> HostArray:
            return np.asarray((points - problem.windows[0][index]).clip(-8, 30_000), np.float32)

        green = in_window(points)
        for channel, target in enumerate(image[:, top:bottom]):
            own = (
                green
                if motion.colours is None
                else in_window(apply(np.linalg.inv(motion.colours[channel]), points))
            )
            resampled = partial(cv2.remap, map1=own, map2=None, borderMode=cv2.BORDER_REPLICATE)
            target[:] = resampled(planes[channel], interpolation=cv2.INTER_LANCZOS4)
            if darkest is not None:
                np.maximum(target, resampled(darkest[channel], interpolation=cv2.INTER_NEAREST), out=target)
        coverage[top:bottom] = cv2.remap(mask, green, None, cv2.INTER_NEAREST)

    in_bands(band, *problem.part.shape)
    return image, coverage
