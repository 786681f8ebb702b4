"""What lens and camera did to all frames alike, from the edges and the stars of a first reconstruction.

Predicting left-out frames cannot see it, and a soft scene looks like a soft lens. Undoing too wide a blur
draws halos, so the estimate errs low.
"""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np
from scipy import ndimage, special

from ..runtime.arrays import HostArray
from ..runtime.filters import blurred, greatest_nearby, least_nearby
from ..solvers.sharpening import MASK_SIGMA

# In output pixels. Edges up to this σ are as sharp as a photograph's, and no blur is undone.
SHARP_WIDTH = 0.55
# In output pixels. From this σ on, all of an edge's width is taken for blur.
BLURRED_WIDTH = 0.62
# In output pixels: the prior narrows edges by so much, in quadrature.
STEEPENING = 0.4
# In frame pixels: the σ that one frame's edges have for want of other frames.
UNRESOLVED_WIDTH = 0.3
# In standard deviations of the noise: the least step of an edge, and half the least height of a star.
LEAST_STEP = 8
# With fewer edge points, a picture may hold nothing but one soft thing.
LEAST_EDGES = 200
# A star is a point, and to undo more than this share of its width would ask for more than a grid can hold.
STAR_SHARE = 0.7
# The halo, as `_halo` measures it, that photographs have by nature.
NATURAL_HALO = 0.3


class Response(NamedTuple):
    blur: float  # a Gaussian's σ, in frame pixels
    sharpening: float  # the amount of the camera's unsharp mask that is undone


def measure_response(
    images: list[HostArray], zoom: float, noise: float, unresolved: float, processed: bool
) -> Response:
    """From grey patches of a reconstruction.

    `unresolved` is the σ in frame pixels that the reconstruction itself adds. `processed` frames have been
    through a camera's own processing, which sharpens. In other frames a halo belongs to the scene.
    """
    shrink, zoom = min(1, 4 / zoom), min(zoom, 4)  # No burst resolves more, so finer images are reduced.
    images = [cv2.resize(each, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA) for each in images]
    width, halo = _less(_edge_width(images, noise), unresolved * zoom), _halo(images, zoom, noise)
    sigma = np.hypot(width, STEEPENING) * _ramp(width, SHARP_WIDTH, BLURRED_WIDTH)
    # A halo shows that the camera has made up for the blur already, and most surely in processed frames.
    sigma *= 1 - _ramp(halo * (1 + 2 * processed), NATURAL_HALO, 1.5 * NATURAL_HALO)
    if len(stars := np.concatenate([_star_widths(image, zoom, noise) for image in images])) > 4:
        point = _less(float(np.percentile(stars, 25)), unresolved * zoom)
        sigma = min(STAR_SHARE * point, _less(point, SHARP_WIDTH * max(zoom, 2)))
    # The output's grid cannot hold a narrower kernel. A scene has halos of its own, so not all is undone.
    blur = round(float(sigma) / zoom, 2) if 3 * sigma > 1 else 0.0
    return Response(blur, round(processed * float(np.sqrt(halo / 2)), 2))


def _edge_width(images: list[HostArray], noise: float) -> float:
    """The width of the strong edges, as a Gaussian's σ in pixels; 0 if there are too few."""
    steps, scale = np.arange(-6, 7) / 2, 1
    while True:
        profiles = np.concatenate(
            [_edge_profiles(image, scale, scale * steps, noise, 100) for image in images]
        )
        if len(profiles) < LEAST_EDGES or scale > 4:
            return 0.0
        # If a tenth of the edges are sharp, the rest is soft by nature or out of focus.
        sharpest, typical = np.percentile(_fit(profiles, steps, special.ndtr)[0], [10, 50])
        if (width := min(typical, 1.5 * sharpest)) < 2:
            return float(width * scale * _ramp(max(map(_sparseness, images)), 2.8, 3.4))
        scale *= 2


def _halo(images: list[HostArray], zoom: float, noise: float) -> float:
    """The log ratio by which an unsharp mask improves the fit of a blurred step to the cleanest edges."""
    steps = np.arange(-16, 17) / 4
    profiles = np.concatenate(
        [_edge_profiles(image, zoom / 2, zoom * steps, noise, 16 * zoom) for image in images]
    )
    if len(profiles) < LEAST_EDGES:
        return 0.0
    grid = np.meshgrid(np.geomspace(1 / 8, 2, 24), np.linspace(-1, 1, 9) / 3)
    width, centre = (each.reshape(-1, 1) for each in grid)
    step, wide = (special.ndtr((steps - centre) / each) for each in (width, np.hypot(width, MASK_SIGMA)))
    window, costs = np.exp(-(steps**2) / 6), []
    for amount in np.linspace(0, 2, 5):
        matches = _normalised(profiles, window) @ _normalised(step + amount * (step - wide), window).T
        costs.append(np.log(1 - matches.max(axis=1).clip(0, 1) ** 2 + 1 / 300))
    pooled = np.average(costs, axis=1, weights=np.exp(-2 * np.min(costs, axis=0)))
    return float(pooled[0] - pooled.min())


def _edge_profiles(
    image: HostArray, scale: float, steps: HostArray, noise: float, rarity: float
) -> HostArray:
    """(n, m): the values at `steps` across the steepest edges, of which there is one to `rarity` pixels."""
    dy, dx = np.gradient(blurred(image, scale))
    gradient = np.hypot(dx, dy) + 1e-12
    rows, columns = np.indices(image.shape, np.float32)
    dy, dx = dy / gradient, dx / gradient
    ridge = _inner(image.shape, steps.max() + 2) & (gradient > LEAST_STEP * noise / (4 * scale))
    for side in (-1, 1):
        ridge &= gradient >= cv2.remap(gradient, columns + side * dx, rows + side * dy, cv2.INTER_LINEAR)
    y, x = (
        each[np.argsort(-gradient[ridge])[: int(image.size / rarity)], None] for each in np.nonzero(ridge)
    )
    return np.asarray(
        ndimage.map_coordinates(image, [y + dy[y, x] * steps, x + dx[y, x] * steps], mode="mirror")
    )


def _sparseness(image: HostArray) -> float:
    """The steepest gradients over the usual. Clouds and noise give 2.6, and scenes with edges far more."""
    usual, steep = np.percentile(np.hypot(*np.gradient(blurred(image, 1))), [50, 99])
    return float(steep / (usual + 1e-12))


def _star_widths(image: HostArray, zoom: float, noise: float) -> HostArray:
    """The σ, in pixels, of the peaks that are round, Gaussian and alone."""
    reach, soft = round(4 * zoom), blurred(image, zoom / 2)
    peaks = (soft == greatest_nearby(soft, reach)) & (
        soft - least_nearby(soft, reach) > 2 * LEAST_STEP * noise
    )
    y, x = (each[:, None] for each in np.nonzero(peaks & _inner(image.shape, reach)))
    steps = np.arange(-reach, reach + 1)
    (tall, its_miss), (wide, miss) = (
        _fit(image[y + down * steps, x + right * steps], steps * 2 / zoom, lambda u: np.exp(-u * u / 2))
        for down, right in ((1, 0), (0, 1))
    )
    starlike = np.maximum.reduce([miss, its_miss, np.abs(tall - wide) / (tall + wide)]) < 0.2
    # Among many other peaks, a few round ones are mere spots.
    return np.asarray(np.minimum(tall, wide)[starlike & (starlike.sum() > len(starlike) / 2)] * zoom / 2)


def _fit(
    profiles: HostArray, steps: HostArray, shape: Callable[[HostArray], HostArray]
) -> tuple[HostArray, HostArray]:
    """The width of the shape that matches each profile best, and the share of the profile that it misses."""
    grid = np.meshgrid(np.geomspace(1 / 4, 4, 100), np.linspace(-1, 1, 15))
    widths, centres = (each.reshape(-1, 1) for each in grid)
    window = np.ones(len(steps))
    matches = _normalised(profiles, window) @ _normalised(shape((steps - centres) / widths), window).T
    return widths[matches.argmax(axis=1), 0], np.sqrt(1 - matches.max(axis=1).clip(0, 1) ** 2)


def _normalised(rows: HostArray, window: HostArray) -> HostArray:
    """The product of two such rows is their correlation, under a window."""
    rows = (rows - (rows @ window / window.sum())[:, None]) * np.sqrt(window)
    return np.asarray(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-20), np.float32)


def _inner(shape: tuple[int, ...], border: float) -> HostArray:
    inner, border = np.zeros(shape, bool), int(np.ceil(border))
    inner[border:-border, border:-border] = True
    return inner


def _less(width: float, other: float) -> float:
    """Subtract in quadrature."""
    return float(np.sqrt(max(width**2 - other**2, 0)))


def _ramp(value: float, low: float, high: float) -> float:
    return float(np.clip((value - low) / (high - low), 0, 1))
