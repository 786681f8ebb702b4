"""Bursts made from real pictures, whose truth is known. docs/quality.md describes each measure."""

import os
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from bursts import MARGIN, scene, simulate
from gpusr.diagnostics.simulation import psnr

MOVING = ("aspen", "calendar", "city", "foliage", "walk")
VID4 = MOVING[1:]
LITTLE_TO_GAIN = ("tripod", "whole-pixel shifts", "two frames", "seven apart", "a cut")
BORDER = 8


class Case(NamedTuple):
    frames: NDArray
    truth: NDArray
    reference: int
    border: int = BORDER

    @property
    def zoom(self) -> int:
        return len(self.truth) // self.frames.shape[1]

    def score(self, image: NDArray) -> float:
        return psnr(np.clip(image, 0, 1), self.truth, self.border)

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
    originals = sequence(name, side + 16)
    random = np.random.default_rng(0)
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
    random = np.random.default_rng(0)
    fine = 4 * side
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


def still(number: int) -> NDArray:
    return (
        np.asarray(Image.open(data_folder() / "stills" / f"{number:02}.png").convert("L"), np.float32) / 255
    )


def blurred(picture: NDArray, sigma: float, count: int = 16, size: int = 252) -> Case:
    """A standard burst through a lens that blurs by `sigma` frame pixels."""
    frames = simulate(
        cv2.GaussianBlur(picture, (0, 0), 2 * sigma) if sigma else picture, count, size=size
    ).frames
    return Case(frames, picture[MARGIN : MARGIN + size, MARGIN : MARGIN + size], 0, MARGIN)


def through_seeing(picture: NDArray, count: int = 40, size: int = 252) -> Case:
    """Each frame has its own warp, shift and blur. The warps average to nothing."""
    random = np.random.default_rng(0)
    sigmas = np.linspace(0.3, 1.5, 7)

    def smooth_noise(sigma: float) -> NDArray:
        field = cv2.GaussianBlur(random.normal(size=(2 * size, 2 * size)), (0, 0), 2 * sigma)[
            size // 2 :, size // 2 :
        ]
        return field[:size, :size] / field.std()

    warps = np.array([[1.4 * smooth_noise(12) for _ in range(2)] for _ in range(count)])
    warps += random.uniform(-4, 4, (count, 2, 1, 1)) * (np.arange(count) > 0)[
        :, None, None, None
    ] - warps.mean(axis=0)
    frames = []
    for warp in warps:
        x, y = (np.indices((size, size))[::-1] + warp + MARGIN).astype(np.float32)
        view = cv2.remap(picture.astype(np.float32), x, y, cv2.INTER_LANCZOS4, borderMode=cv2.BORDER_REFLECT)
        blur = np.clip(random.normal(0.9, 0.2) + 0.2 * smooth_noise(10), sigmas[0], sigmas[-1])
        shares = np.maximum(1 - np.abs(blur - sigmas[:, None, None]) / (sigmas[1] - sigmas[0]), 0)
        frames.append(
            sum(
                share * cv2.GaussianBlur(view, (0, 0), 2 * each)
                for share, each in zip(shares, sigmas, strict=True)
            )
        )
    noisy = halved(np.stack(frames)) + random.normal(0, 0.01, (count, size // 2, size // 2))
    return Case(noisy.astype(np.float32), picture[MARGIN : MARGIN + size, MARGIN : MARGIN + size], 0, MARGIN)


def unwarped_score(case: Case, image: NDArray) -> float:
    """After the smooth warp that best fits the truth."""
    truth = case.truth.astype(np.float32)
    image = image.astype(np.float32)
    points = np.indices(truth.shape, np.float32)[::-1].copy()
    down, across = np.gradient(cv2.GaussianBlur(truth, (0, 0), 1.5))

    def local(values: NDArray) -> NDArray:
        return cv2.GaussianBlur(values, (0, 0), 12)

    xx = local(across**2) + 1e-6
    xy = local(across * down)
    yy = local(down**2) + 1e-6
    for _ in range(12):
        moved = cv2.remap(image, *points, cv2.INTER_LANCZOS4, borderMode=cv2.BORDER_REFLECT)
        misfit = cv2.GaussianBlur(truth - moved, (0, 0), 1.5)
        x = local(across * misfit)
        y = local(down * misfit)
        points += [local(each / (xx * yy - xy**2)) for each in (yy * x - xy * y, xx * y - xy * x)]
    return case.score(moved)


class Satellite(NamedTuple):
    """A scene of PROBA-V."""

    frames: NDArray
    masks: NDArray
    truth: NDArray
    clear: NDArray
    baseline: float

    @classmethod
    def read(cls, folder: Path) -> "Satellite":
        def pictures(pattern: str) -> NDArray:
            return np.stack([np.asarray(Image.open(path)) for path in sorted(folder.glob(pattern))])

        norms = dict(line.split() for line in (folder.parent / "norm.csv").read_text().splitlines())
        truth = pictures("HR.png")[0] / 65535
        clear = pictures("SM.png")[0] > 0
        return cls(pictures("LR*.png"), pictures("QM*.png") > 0, truth, clear, float(norms[folder.name]))

    @property
    def clearest(self) -> int:
        return int(self.masks.sum(axis=(1, 2)).argmax())

    def score(self, image: NDArray) -> float:
        """ESA's: lower is better, and their bicubic baseline is 1."""
        inner = image[3:-3, 3:-3] / 65535
        windows = (np.s_[y : y + len(inner), x : x + len(inner)] for y, x in np.ndindex(7, 7))
        least = min(np.var((self.truth[each] - inner)[self.clear[each]]) for each in windows)
        return float(self.baseline / (-10 * np.log10(least)))
