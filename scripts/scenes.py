"""Bursts made from real pictures, whose truth is known. docs/quality.md describes each measure."""

import os
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from bursts import scene
from gpusr.diagnostics.simulation import psnr

MOVING = ("aspen", "calendar", "city", "foliage", "walk")
VID4 = MOVING[1:]
LITTLE_TO_GAIN = ("tripod", "whole-pixel shifts", "two frames", "seven apart", "a cut")
BORDER = 8


class Case(NamedTuple):
    frames: NDArray
    truth: NDArray
    reference: int

    @property
    def zoom(self) -> int:
        return len(self.truth) // self.frames.shape[1]

    def score(self, image: NDArray) -> float:
        return psnr(np.clip(image, 0, 1), self.truth, BORDER)

    def upscaled(self, interpolation: int = cv2.INTER_CUBIC) -> NDArray:
        return cv2.resize(self.frames[self.reference], self.truth.shape[1::-1], interpolation=interpolation)


def data_folder() -> Path:
    return Path(os.environ["GPUSR_TEST_DATA"])


def luma(path: Path) -> NDArray:
    """BT.601's Y, of 16 to 235, over 255."""
    colours = np.asarray(Image.open(path).convert("RGB"), np.float32) / 255
    return (16 + colours @ np.float32([65.481, 128.553, 24.966])) / 255


def in_8_bits(frames: NDArray) -> NDArray:
    return (np.rint(np.clip(frames, 0, 1) * 255) / 255).astype(np.float32)


def halved(originals: NDArray) -> NDArray:
    count, height, width = originals.shape
    return originals.reshape(count, height // 2, 2, width // 2, 2).mean(axis=(2, 4))


def sequence(name: str, side: int | None = None) -> NDArray:
    """The sharp originals, or their middle."""
    originals = np.stack([luma(path) for path in sorted((data_folder() / "moving" / name).glob("*.png"))])
    if side is None:
        return originals
    top, left = ((size - side) // 2 for size in originals.shape[1:])
    return originals[:, top : top + side, left : left + side]


def moving(name: str, side: int = 384) -> Case:
    originals = sequence(name, side)
    return Case(in_8_bits(halved(originals)), originals[len(originals) // 2], len(originals) // 2)


def vid4(name: str) -> Case:
    originals = sequence(name)
    size = originals.shape[2] // 4, originals.shape[1] // 4
    frames = [Image.fromarray(each).resize(size, Image.Resampling.BICUBIC) for each in originals]
    return Case(in_8_bits(np.stack(frames)), originals[len(originals) // 2], len(originals) // 2)


def little_to_gain(kind: str, name: str, side: int = 256, noise: float = 0.002) -> Case:
    """Bursts in which the other frames add next to nothing to the reference, which comes first."""
    originals, random = sequence(name, side + 16), np.random.default_rng(0)
    still = originals[len(originals) // 2]
    if kind == "tripod":
        views = [still] * 8
    elif kind == "whole-pixel shifts":
        views = [still, *(np.roll(still, 2 * shift, (0, 1)) for shift in random.integers(-3, 4, (7, 2)))]
    elif kind == "two frames":
        views = list(originals[7:9])
    elif kind == "seven apart":
        views = list(originals[[7, 0, 14]])
    else:
        views = [*originals[7:9], *(sequence(other, side + 16)[0] for other in MOVING if other != name)]
    sharp = np.stack(views)[:, 8:-8, 8:-8]
    frames = halved(sharp)
    return Case(frames + random.normal(0, noise, frames.shape).astype(np.float32), sharp[0], 0)


def with_depth(count: int = 8, side: int = 160, noise: float = 0.004, *, colour: bool = False) -> Case:
    """A wall that ripples, and a disc before it that drifts. It needs no data folder."""
    random, fine = np.random.default_rng(0), 4 * side
    wall, disc = (scene(name, colour).astype(np.float32) for name in ("astronaut", "coffee"))
    points = (np.moveaxis(np.indices((fine, fine), np.float32)[::-1], 0, -1) + 0.5) / 4 - 0.5

    def view(index: int) -> NDArray:
        shake = random.uniform(-3, 3, 2) * bool(index)
        ripple = 1.5 * bool(index) * np.sin(points[..., ::-1] / 24 + random.uniform(0, 7, 2))
        near = points + shake - index * np.array([1.3, 0.7])
        behind, before = (
            cv2.remap(picture, (each + 100).astype(np.float32), None, cv2.INTER_LANCZOS4)
            for picture, each in ((wall, points + shake + ripple), (disc, near))
        )
        inside = np.linalg.norm(near - 0.4 * side, axis=-1) < side / 5
        return np.where(inside[..., None] if colour else inside, before, behind)

    views = [view(index) for index in range(count)]
    frames = np.stack(
        [cv2.resize(each, (side // 2, side // 2), interpolation=cv2.INTER_AREA) for each in views]
    )
    truth = cv2.resize(views[0], (side, side), interpolation=cv2.INTER_AREA)
    return Case(frames + random.normal(0, noise, frames.shape).astype(np.float32), truth, 0)
