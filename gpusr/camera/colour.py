"""The sRGB curve, Bayer mosaics, and the development of camera colours."""

import numpy as np

from ..geometry.homography import Shape
from ..runtime.arrays import HostArray
from .burst import Camera


def decode_srgb(values: HostArray) -> HostArray:
    """From 0..1 on a display to linear light. Both directions go on beyond 0..1."""
    return np.where(values <= 0.04045, values / 12.92, (np.maximum(values + 0.055, 0) / 1.055) ** 2.4)


def encode_srgb(light: HostArray) -> HostArray:
    return np.where(light <= 0.0031308, light * 12.92, 1.055 * np.maximum(light, 0) ** (1 / 2.4) - 0.055)


def tiled(sites: HostArray, shape: Shape, origin: tuple[int, int] = (0, 0)) -> HostArray:
    """A 2×2 pattern repeated over a window whose corner is at (x, y)."""
    repeats = shape[0] // 2 + 2, shape[1] // 2 + 2
    return np.tile(np.reshape(sites, (2, 2)), repeats)[origin[1] % 2 :, origin[0] % 2 :][
        : shape[0], : shape[1]
    ]


def colour_filter(cfa: str, shape: Shape) -> HostArray:
    """(3, h, w): which of R, G and B each site sees."""
    return np.stack([tiled(np.array(list(cfa)) == letter, shape) for letter in "RGB"])


def sample_channels(cfa: str | None, channels: int, shape: Shape) -> HostArray:
    """The channel of each sample in a frame's planes, broadcastable to them."""
    return colour_filter(cfa, shape).argmax(axis=0)[None] if cfa else np.arange(channels)[:, None, None]


def demosaic(mosaic: HostArray, weights: HostArray, cfa: str) -> HostArray:
    """Bilinear planes (3, h, w) from the sites that count."""
    seen = colour_filter(cfa, mosaic.shape) * weights.astype(np.float32)
    guessed = [binomial_blur(mosaic * plane) / np.maximum(binomial_blur(plane), 1e-20) for plane in seen]
    return np.where(seen > 0, mosaic, guessed)


def binomial_blur(plane: HostArray) -> HostArray:
    """[1 2 1] both ways. It cancels a mosaic's pattern exactly, and leaves (R + 2G + B) / 4."""
    import cv2

    return np.asarray(cv2.GaussianBlur(plane, (3, 3), 0))


def camera_to_srgb(light: HostArray, camera: Camera) -> HostArray:
    """Linear sRGB (h, w, 3) from camera colours with 1 as the sensor's white level."""
    if light.shape[2] != 3:
        return light
    # Clipping at the level where the first channel clips keeps highlights white.
    balanced = np.minimum(light * np.array(camera.balance, np.float32), 1)
    return np.asarray(balanced @ np.array(camera.to_srgb, np.float32).T)
