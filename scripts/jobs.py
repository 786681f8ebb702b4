"""The bursts that whole jobs are timed on. docs/performance.md describes them."""

import os
from collections.abc import Iterator

import cv2
import numpy as np
from numpy.typing import NDArray

from bursts import scene
from gpusr.diagnostics.simulation import shaky_motion
from gpusr.geometry.homography import apply, resizing, translation
from gpusr.operators.shake import gaussian_kernel
from scenes import data_folder

MARGIN = 64
# In frame pixels: how far the nearest things move against the farthest, at most.
PARALLAX = 3.0


def photograph(shape: tuple[int, int]) -> NDArray:
    """A phone's picture where the data folder has one, mirrored where it is too small."""
    if os.environ.get("GPUSR_TEST_DATA"):
        picture = cv2.imread(str(data_folder() / "phone" / "0.jpg"))[..., ::-1]
    else:
        picture = np.uint8(255 * scene("astronaut", colour=True))
    missing = [(0, max(0, size - own)) for size, own in zip(shape, picture.shape, strict=False)]
    return np.pad(picture, [*missing, (0, 0)], "reflect")[: shape[0], : shape[1]]


def handheld(
    count: int = 16, shape: tuple[int, int] = (768, 1024), *, parallax: bool = False
) -> tuple[NDArray, NDArray]:
    """Colour frames of 8 bits with the standard motion, and their transforms."""
    random = np.random.default_rng(0)
    (height, width) = shape
    picture = photograph((2 * height + 2 * MARGIN, 2 * width + 2 * MARGIN)).astype(np.float32)
    transforms = shaky_motion(count, shape, random)
    frames = np.empty((count, *shape, 3), np.uint8)
    fine = np.moveaxis(np.indices((2 * height, 2 * width), np.float32)[::-1], 0, -1)
    for index, transform in enumerate(transforms):
        points = apply(translation(MARGIN, MARGIN) @ resizing(2) @ transform @ resizing(0.5), fine)
        if parallax and index:
            nearness = np.sin(points[..., :1] / 170) * np.cos(points[..., 1:] / 230)
            points += nearness * random.uniform(-PARALLAX, PARALLAX, 2)
        view = cv2.remap(picture, points.astype(np.float32), None, cv2.INTER_CUBIC, None, cv2.BORDER_REFLECT)
        frame = cv2.resize(view, (width, height), interpolation=cv2.INTER_AREA)
        frames[index] = np.clip(frame + 0.5 + 2.55 * random.standard_normal(frame.shape, np.float32), 0, 255)
    return frames, transforms


def shaken(frames: NDArray) -> NDArray:
    """Every second frame is smeared along a line of its own, by a σ of 0.7 to 1.8 px, and gets new noise."""
    random = np.random.default_rng(0)
    frames = frames.copy()
    for frame in frames[1::2]:
        angle = random.uniform(0, np.pi)
        trail = np.array([np.cos(angle), np.sin(angle)]) * random.uniform(0.7, 1.8)
        kernel = gaussian_kernel(np.outer(trail, trail) + 0.01 * np.eye(2))
        smeared = cv2.filter2D(frame.astype(np.float32), -1, kernel)
        frame[:] = np.clip(smeared + 0.5 + random.normal(0, 2.2, frame.shape), 0, 255)
    return frames


def large_frames(count: int, shape: tuple[int, int], *, parallax: bool) -> Iterator[NDArray]:
    """The same motion, quickly: the frames are warped at their own size, and so hold no finer detail."""
    random = np.random.default_rng(0)
    picture = photograph((shape[0] + 2 * MARGIN, shape[1] + 2 * MARGIN))
    grid = np.moveaxis(np.indices(shape, np.float32)[::-1], 0, -1).copy()
    nearness = np.sin(grid[..., :1] / 340) * np.cos(grid[..., 1:] / 460)
    noise = random.integers(0, 8, (shape[0] + count, shape[1] + count, 3), np.uint8)
    for index, transform in enumerate(shaky_motion(count, shape, random)):
        points = cv2.perspectiveTransform(grid, translation(MARGIN, MARGIN) @ transform)
        if parallax and index:
            points += nearness * np.float32(random.uniform(-PARALLAX, PARALLAX, 2))
        frame = cv2.remap(picture, points, None, cv2.INTER_LINEAR, None, cv2.BORDER_REFLECT)
        yield cv2.add(frame, random.permutation(noise)[: shape[0], index:][:, : shape[1]])
