"""The standard bursts, which docs/quality.md describes."""

from typing import NamedTuple

import cv2
import numpy as np
import skimage
from numpy.typing import NDArray

import gpusr
from gpusr.diagnostics.simulation import photograph, shaky_motion
from gpusr.geometry.homography import apply, spread_points

STANDARD = ("camera", "astronaut", "coffee")
MARGIN = 24


class Simulated(NamedTuple):
    frames: NDArray
    transforms: NDArray
    truth: NDArray


def scene(name: str, colour: bool = False) -> NDArray:
    image = skimage.util.img_as_float(getattr(skimage.data, name)())
    if colour:
        return image if image.ndim == 3 else skimage.color.gray2rgb(image)
    return image if image.ndim == 2 else skimage.color.rgb2gray(image)


def simulate(
    picture: str | NDArray,
    count: int = 16,
    zoom: int = 2,
    *,
    noise: float = 0.01,
    size: int = 252,
    colour: bool = False,
    lens: "gpusr.Lens | None" = None,
    seed: int = 0,
) -> Simulated:
    image = scene(picture, colour) if isinstance(picture, str) else picture
    random = np.random.default_rng(seed)
    shape = (size // zoom, size // zoom)
    transforms = shaky_motion(count, shape, random)
    frames = photograph(image, transforms, shape, zoom, MARGIN, lens)
    frames += random.normal(0, noise, frames.shape).astype(np.float32)
    return Simulated(frames, transforms, image[MARGIN : MARGIN + size, MARGIN : MARGIN + size])


def mosaic(frames: NDArray, pattern: str = "RGGB") -> NDArray:
    sampled = np.empty(frames.shape[:3], frames.dtype)
    for letter, (row, column) in zip(pattern, np.ndindex(2, 2), strict=True):
        sampled[:, row::2, column::2] = frames[:, row::2, column::2, "RGB".index(letter)]
    return sampled


def demosaicked(mosaics: NDArray) -> NDArray:
    """RGGB frames of 0..1 through OpenCV's edge-aware method, which takes integers."""
    counts = np.rint(np.clip(mosaics + 0.5, 0, 2) * 32767).astype(np.uint16)
    return (
        np.stack([cv2.cvtColor(frame, cv2.COLOR_BayerRGGB2RGB_EA) for frame in counts]) / np.float32(32767)
        - 0.5
    )


def barrel_lens(frame_shape: tuple[int, int], k1: float = -0.12) -> gpusr.Lens:
    height, width = frame_shape
    matrix = [[0.9 * width, 0, (width - 1) / 2], [0, 0.9 * width, (height - 1) / 2], [0, 0, 1]]
    return gpusr.Lens(matrix, [k1, 0, 0, 0])


def spoil(frames: NDArray, seed: int = 0) -> NDArray:
    """Add an object that crosses all frames but the reference, 0.2 % hot pixels, and one foreign frame."""
    random = np.random.default_rng(seed)
    spoiled = frames.copy()
    count, height, width = frames.shape
    side = height // 8
    for index in range(1, count):
        top = height // 3 + index
        left = side + index * (width - 3 * side) // count
        spoiled[index, top : top + side, left : left + side] = (
            scene("text")[60 : 60 + side, 100 : 100 + side] * 1.5
        )
    spoiled[count // 2] = scene("gravel")[:height, :width]
    spoiled[random.random(frames.shape) < 0.002] = 1
    return spoiled


def motion_error(found: NDArray, true: NDArray, frame_shape: tuple[int, int]) -> float:
    """The mean distance over all frames but the first, in frame pixels."""
    points = spread_points(frame_shape, 17)
    return float(np.linalg.norm(apply(found[1:], points) - apply(true[1:], points), axis=-1).mean())
