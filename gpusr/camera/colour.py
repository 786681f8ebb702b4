"""The sRGB curve, Bayer mosaics, and the development of camera colours."""

import numpy as np

from ..geometry.homography import Shape
from ..runtime.arrays import Array, HostArray, module_of
from ..runtime.filters import smooth
from ..runtime.fusion import per_plane
from .burst import Camera

BINOMIAL = np.array([1, 2, 1], np.float32) / 4


def decode_srgb(values: Array) -> Array:
    """From 0..1 on a display to linear light. Both directions go on beyond 0..1."""
    return np.where(values <= 0.04045, values / 12.92, (np.maximum(values + 0.055, 0) / 1.055) ** 2.4)


def encode_srgb(light: Array) -> Array:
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


def demosaic(mosaic: Array, weights: Array, cfa: str) -> Array:
    """Bilinear planes (3, h, w) from the sites that count."""
    xp, (height, width) = module_of(mosaic), mosaic.shape
    sites = xp.tile(xp.asarray(colour_filter(cfa, (2, 2))), (1, height // 2 + 1, width // 2 + 1))
    seen = sites[:, :height, :width] * weights.astype(np.float32)
    return xp.where(
        seen > 0, mosaic, smooth(mosaic * seen, BINOMIAL) / xp.maximum(smooth(seen, BINOMIAL), 1e-20)
    )


def binomial_blur(plane: HostArray) -> HostArray:
    """[1 2 1] both ways. It cancels a mosaic's pattern exactly, and leaves (R + 2G + B) / 4."""
    import cv2

    return np.asarray(cv2.GaussianBlur(plane, (3, 3), 0))


def camera_to_srgb(light: Array, camera: Camera) -> Array:
    """Linear sRGB (3, h, w) from camera colours with 1 as the sensor's white level."""
    if len(light) != 3:
        return light
    # Clipping at the level where the first channel clips keeps highlights white.
    red, green, blue = np.minimum(light * per_plane(light, camera.balance), 1)
    from_red, from_green, from_blue = (per_plane(light, each) for each in np.transpose(camera.to_srgb))
    return red * from_red + green * from_green + blue * from_blue
