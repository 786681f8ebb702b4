"""STScI's drizzle, as the tests, the benchmark and the quality table call it."""

import numpy as np
from drizzle.resample import Drizzle
from numpy.typing import NDArray

from gpusr.diagnostics.simulation import psnr


def pixel_maps(transforms: NDArray, frame_shape: tuple[int, int], zoom: float) -> list[NDArray]:
    """For each frame, the output (x, y) of each pixel's centre."""
    rows, columns = np.indices(frame_shape)
    points = np.stack([columns, rows, np.ones(frame_shape)], axis=-1)
    mapped = [points @ matrix.T for matrix in transforms]
    return [zoom * (plane[..., :2] / plane[..., 2:] + 0.5) - 0.5 for plane in mapped]


def drizzle(
    frames: NDArray, maps: list[NDArray], output_shape: tuple[int, int], pixfrac: float = 1.0
) -> NDArray:
    """One pass with the square kernel and no context image. NaN where nothing fell."""
    canvas = Drizzle(kernel="square", out_shape=output_shape, disable_ctx=True)
    for frame, pixel_map in zip(frames, maps, strict=True):
        canvas.add_image(frame, exptime=1.0, pixmap=pixel_map, pixfrac=pixfrac)
    return canvas.out_img


def best_drizzle_psnr(frames: NDArray, transforms: NDArray, truth: NDArray) -> float:
    """Given the true motion, at the best pixfrac of 0.3, 0.5 and 0.7. One that leaves holes is out."""
    maps = pixel_maps(transforms, frames.shape[1:], len(truth) / frames.shape[1])
    return float(
        np.nanmax([psnr(drizzle(frames, maps, truth.shape, each), truth) for each in (0.3, 0.5, 0.7)])
    )
