"""One frame, enlarged."""

from functools import partial

import cv2
import numpy as np

from ..camera.colour import demosaic
from ..geometry.homography import apply
from ..geometry.patchwork import Patchwork
from ..model.model import Model
from ..runtime.arrays import HostArray
from ..runtime.gaps import fill_gaps
from ..runtime.threads import in_bands
from .cutout import Cutout


def lanczos(cutout: Cutout) -> tuple[HostArray, HostArray]:
    """The reference frame alone, upscaled; and where it has data."""
    index = cutout.model.reference
    samples = cutout.samples(np)
    return upscaled(
        cutout.model, cutout.patches, index, samples.values[:, index], samples.weights[0, index] > 0
    )


def upscaled(
    model: Model, patches: Patchwork, index: int, planes: HostArray, known: HostArray, *, flow: bool = False
) -> tuple[HostArray, HostArray]:
    """Samples in the place of one frame's, brought to the output by Lanczos; and where they are known.

    With `flow`, the frame's first local motion is undone as well.
    """
    motion = model.fine_motion
    cfa = model.sensor.layout.cfa
    planes = fill_gaps(demosaic(planes[0], known, cfa) if cfa else planes, known)
    image = np.zeros((len(planes), *patches.shape), np.float32)
    coverage = np.zeros(patches.shape, np.float32)
    mask = known.astype(np.float32)

    def band(number: int, top: int, bottom: int) -> None:
        part = patches.parts[number]
        place = patches.places[number]
        rows = patches.rows[number]
        points = np.stack(np.meshgrid(np.arange(part.width), np.arange(top, bottom)), axis=-1) + np.array(
            part[:2], float
        )
        if flow and motion.flows:
            x, y = np.moveaxis(apply(np.linalg.inv(motion.to_output), points), -1, 0)
            points -= motion.zoom * np.moveaxis(motion.shifts_at(index, x, y), 0, -1)
        points = motion.frame_points(index, points)
        target = np.s_[place.y + top : place.y + bottom, : part.width]

        def in_window(points: HostArray) -> HostArray:
            return np.asarray((points - patches.origins[number, index]).clip(-8, 30_000), np.float32)

        green = in_window(points)
        for channel, plane in enumerate(planes[:, rows]):
            own = (
                green
                if motion.colours is None
                else in_window(apply(np.linalg.inv(motion.colours[channel]), points))
            )
            image[channel][target] = cv2.remap(
                plane, own, None, cv2.INTER_LANCZOS4, borderMode=cv2.BORDER_REPLICATE
            )
        coverage[target] = cv2.remap(mask[rows], green, None, cv2.INTER_NEAREST)

    for number, part in enumerate(patches.parts):
        in_bands(partial(band, number), *part.shape)
    return image, coverage
