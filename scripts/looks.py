"""Measures that tell how sharp a picture looks from how much it knows. docs/quality.md defines them."""

import cv2
import numpy as np
from numpy.typing import NDArray

# In frame pixels: the σ of the unsharp masks that a picture may be equalised with.
MASK_SIGMAS = (0.25, 0.45, 0.8, 1.5)
# The share of the pixels that count as strong edges.
STRONG = 0.05


def blurred(picture: NDArray, sigma: float) -> NDArray:
    return cv2.GaussianBlur(picture.astype(np.float32), (0, 0), sigma)


def brightness(picture: NDArray) -> NDArray:
    return np.atleast_3d(picture).mean(axis=2, dtype=np.float32)


def equalised(picture: NDArray, truth: NDArray, zoom: float, border: int) -> NDArray:
    """A picture of 0..1, under the mix of unsharp masks that takes it nearest to the truth."""
    grey = brightness(picture)
    inner = np.s_[border:-border, border:-border]
    masks = np.stack([grey - blurred(grey, sigma * zoom) for sigma in MASK_SIGMAS], axis=-1)
    missing = brightness(truth) - grey
    amounts = np.linalg.lstsq(masks[inner].reshape(-1, len(MASK_SIGMAS)), missing[inner].ravel())[0]
    adjusted = np.atleast_3d(picture) + (masks @ amounts)[..., None]
    return adjusted.reshape(picture.shape).clip(0, 1)


def crispness(picture: NDArray, frame: NDArray, stack: NDArray, zoom: float, border: int) -> float:
    """The RMS slope on the stack's strongest edges, over that of one enlarged frame."""

    def slopes(image: NDArray, sigma: float) -> NDArray:
        down, across = np.gradient(blurred(brightness(image), sigma))
        return np.hypot(down, across)[border:-border, border:-border]

    guide = slopes(stack, zoom / 2)
    strong = guide > np.quantile(guide, 1 - STRONG)
    ours, theirs = (np.linalg.norm(slopes(each, 0.5)[strong]) for each in (picture, frame))
    return float(ours / theirs)


def ring_resolution(picture: NDArray, truth: NDArray, zoom: float, border: int) -> float:
    """In cycles per frame pixel: where the picture's correlation with the truth falls to a half."""
    greys = [brightness(each)[border:-border, border:-border] for each in (picture, truth)]
    window = np.outer(*map(np.hanning, greys[0].shape))
    ours, theirs = (np.fft.fft2(cv2.Laplacian(each, -1) * window) for each in greys)
    radii = zoom * np.hypot(np.fft.fftfreq(len(window))[:, None], np.fft.fftfreq(window.shape[1]))
    for frequency in np.arange(0.1, zoom / 2, 0.01):
        ring = np.abs(radii - frequency) < 0.03
        shared = np.vdot(ours[ring], theirs[ring]).real
        if shared < np.linalg.norm(ours[ring]) * np.linalg.norm(theirs[ring]) / 2:
            return float(frequency)
    return zoom / 2
