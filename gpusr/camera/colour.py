"""The sRGB curve, Bayer mosaics, and the development of camera colours."""

import numpy as np

from ..geometry.homography import Shape
from ..geometry.window import Window
from ..runtime.arrays import Array, ArrayModule, HostArray, module_of
from ..runtime.filters import smooth
from ..runtime.fusion import fused, per_plane
from .burst import Camera

BINOMIAL = np.array([1, 2, 1], np.float32) / 4
# As shares of the level at which a sensor clips: from where a highlight is taken to be blown, to where it is.
BLOWN = 0.9, 0.97
# As a share of white, in linear light: where highlights begin to roll off.
SHOULDER = 0.7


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


def site_channels(cfa: str) -> tuple[int, ...]:
    """The channel that each of a mosaic's 2×2 sites sees, row by row."""
    return tuple("RGB".index(letter) for letter in cfa)


def colour_filter(cfa: str, shape: Shape) -> HostArray:
    """(3, h, w): which of R, G and B each site sees."""
    return np.stack([tiled(np.array(list(cfa)) == letter, shape) for letter in "RGB"])


def looks_like_mosaic(frame: HostArray) -> bool:
    """Whether neighbours differ far more than pixels that are two apart, both ways.

    In a picture they differ less.
    """
    part = frame[Window.whole(frame.shape).middle(1024).slices].astype(np.float32)
    part = np.nan_to_num(part if part.ndim == 2 else part.mean(axis=2), posinf=0, neginf=0)
    return min(part.shape) >= 16 and all(
        np.median(np.abs(each[1:] - each[:-1])) > 1.5 * np.quantile(np.abs(each[2:] - each[:-2]), 0.6)
        for each in (part, part.T)
    )


def demosaic(mosaic: Array, weights: Array, cfa: str) -> Array:
    """Bilinear planes (3, h, w) from the sites that count."""
    xp = module_of(mosaic)
    height, width = mosaic.shape
    sites = xp.asarray(colour_filter(cfa, (2, width)), np.float32)
    seen = xp.tile(sites, (1, height // 2 + 1, 1))[:, :height] * weights.astype(np.float32, copy=False)
    return _interpolated(smooth(mosaic * seen, BINOMIAL), smooth(seen, BINOMIAL), seen, mosaic)[0]


@fused
def _interpolated(xp: ArrayModule, total: Array, weight: Array, seen: Array, mosaic: Array) -> tuple[Array]:
    return ((seen > 0) * mosaic + (seen <= 0) * total / xp.maximum(weight, 1e-20),)


def binomial_blur(plane: HostArray) -> HostArray:
    """[1 2 1] both ways. It cancels a mosaic's pattern exactly, and leaves (R + 2G + B) / 4."""
    import cv2

    return np.asarray(cv2.GaussianBlur(plane, (3, 3), 0))


def camera_to_srgb(light: Array, camera: Camera, ceiling: float = 1) -> Array:
    """Linear sRGB (3, h, w) from camera colours, which the sensor clipped at `ceiling`.

    Where the most sensitive channel is clipped, the others are cut to its level, which keeps white white.
    """
    if len(light) != 3:
        return light
    first = light[int(np.argmin(camera.balance))]
    balanced = light * per_plane(light, camera.balance)
    blown = np.clip((first / ceiling - BLOWN[0]) / (BLOWN[1] - BLOWN[0]), 0, 1)
    red, green, blue = balanced - blown * np.maximum(balanced - first, 0)
    from_red, from_green, from_blue = (per_plane(light, each) for each in np.transpose(camera.to_srgb))
    return red * from_red + green * from_green + blue * from_blue


def rolled_off(light: HostArray) -> HostArray:
    """Linear light (h, w, c) brought within 0..1, by a shoulder that keeps each pixel's hue."""
    light = np.maximum(light, 0)
    peak = np.maximum(light.max(axis=2, keepdims=True), SHOULDER)
    shown = SHOULDER + (1 - SHOULDER) * np.tanh((peak - SHOULDER) / (1 - SHOULDER))
    # What is far too bright turns white, as it does on film.
    return np.asarray((light + (peak - light) * (1 - shown / peak) ** 2) * shown / peak)
