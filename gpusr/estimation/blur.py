"""The blur that all frames share, from the sharpest edges and the stars of a first reconstruction.

Predicting left-out frames cannot see it. Too wide a blur rings, so every doubt lowers the answer.
"""

from collections.abc import Callable

import cv2
import numpy as np
from scipy import ndimage, special

from ..geometry.motion import Motion
from ..registration.sampling import distinct_positions
from ..runtime.arrays import HostArray
from ..runtime.filters import blurred
from ..solvers.tuning import Tuning

# In output pixels: up to the first width edges are as sharp as a photograph's, and from the second blurred.
SHARP_WIDTH, BLURRED_WIDTH = 0.57, 0.64
# The prior makes edges narrower, by so much in quadrature.
STEEPENING = 0.35
# No burst resolves more, so finer images are reduced.
LARGEST_ZOOM = 4
# A picture with fewer edge points may hold nothing but one soft thing.
EDGE_SHARE, LEAST_EDGES, LEAST_STARS = 0.01, 200, 5
LEAST_PATCH_EDGES = 60
# In units of the noise.
LEAST_STEP = 8
# As shares of an edge's step: between these overshoots, the camera is taken to have sharpened.
SLIGHT_HALO, PLAIN_HALO = 0.06, 0.12
# Stars are points, and undoing all their blur would ask for more than the output's grid can hold.
STAR_SHARE, NARROWEST_STAR = 0.7, 0.55  # the second is a σ in frame pixels
_PROFILE = np.arange(-12, 12.1, 0.5)  # where an edge is sampled, along its normal


def _unresolved_width(motion: Motion) -> float:
    """In frame pixels: how wide an edge comes out for want of frames, or of variety in their positions."""
    # Three positions each way resolve all that a pixel's own area lets through.
    count, steps = len(motion.transforms), min(int(np.ceil(motion.zoom)), 3)
    positions = count if motion.flow else distinct_positions(motion.transforms, motion.region, steps)
    sameness = 1 - _ramp(positions, 1, max(steps**2, 2))
    return float(np.sqrt(0.09**2 + 0.25**2 * sameness + 0.3**2 * (1 - _ramp(count, 2, 8))))


def measure_blur(images: list[HostArray], averages: list[HostArray], motion: Motion, tuning: Tuning) -> float:
    """σ in frame pixels, from grey patches of the reconstruction, and of the frames' average."""
    shrink, zoom, noise = min(1, LARGEST_ZOOM / motion.zoom), min(motion.zoom, LARGEST_ZOOM), tuning.noise
    images, averages = (
        [cv2.resize(each, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA) for each in patches]
        for patches in (images, averages)
    )
    unresolved = (_unresolved_width(motion) * zoom) ** 2
    stars = np.concatenate([_star_widths(image, zoom, noise) for image in images])
    width, halo = _edges(images, noise)
    width = _less(width, unresolved)
    if tuning.scene == "moving":  # the motion's own errors, and its blur, widen edges as well
        sigma = _less(width, BLURRED_WIDTH**2) * 1.05
    else:
        # The prior breaks a very wide edge into steps. The average does not, but adds a pixel's blur twice.
        plain, its_halo = _edges(averages, noise)
        if width < (plain := _less(plain, zoom**2 / 6)) / 2 and plain > zoom:
            width, halo = 0.8 * plain, its_halo
        sigma = np.hypot(width, STEEPENING) * _ramp(width, SHARP_WIDTH, BLURRED_WIDTH)
    sigma *= (1 - _ramp(halo, SLIGHT_HALO, PLAIN_HALO)) * _ramp(max(map(_sparseness, images)), 2.8, 3.4)
    if len(stars) >= LEAST_STARS:
        point = _less(float(np.percentile(stars, 25)), unresolved)
        sigma = min(STAR_SHARE * point, _less(point, (NARROWEST_STAR * max(zoom, 2)) ** 2))
    # The output's grid cannot hold a narrower kernel.
    return round(float(sigma) / zoom, 2) if sigma > 0.3 else 0.0


def starriness(images: list[HostArray], zoom: float) -> float:
    """1 if the strong detail is all bright points, and 0 if it is edges, which have a dark side as well."""
    details = np.concatenate([(image - blurred(image, 1.5 * zoom)).ravel() for image in images])
    cubes = details.astype(np.float64) ** 3
    return _ramp(cubes.sum() / (np.abs(cubes).sum() + 1e-30), 0.8, 0.92)


def _edges(images: list[HostArray], noise: float) -> tuple[float, float]:
    """The width of the strong edges, as a Gaussian's σ, and their overshoot; 0 if there are too few."""
    scale = 1.0
    for _ in range(4):
        profiles = [_edge_profiles(image, scale, noise) for image in images]
        if sum(map(len, profiles)) < LEAST_EDGES:
            return 0.0, 0.0
        middle = np.abs(_PROFILE) <= 3
        widths = [_fit(each[:, middle], _PROFILE[middle], special.ndtr)[0] for each in profiles]
        # Sharp patches, or a tenth of the edges, show that the rest is soft by nature or out of focus.
        every = np.concatenate(widths)
        medians = [np.median(each) for each in (every, *widths) if len(each) >= LEAST_PATCH_EDGES]
        second = sorted(medians)[:2][-1]
        width = float(min(medians[0], second, 1.15 * min(medians), 1.55 * np.percentile(every, 10)))
        if width < 1.5:
            break
        scale *= 1.5
    return width * scale, _overshoot(np.concatenate(profiles), width)


def _edge_profiles(image: HostArray, scale: float, noise: float) -> HostArray:
    """(n, m): across the steepest edges, from dark to bright, at `scale` times the steps of _PROFILE."""
    down, across = np.gradient(blurred(image, scale))
    slope = np.hypot(across, down) + 1e-12
    rows, columns = np.indices(image.shape, np.float32)
    down, across = down / slope, across / slope
    ridge = _inner(image.shape, 6 * scale + 2) & (slope > LEAST_STEP * noise / (4 * scale))
    for side in (-1, 1):
        ridge &= slope >= cv2.remap(slope, columns + side * across, rows + side * down, cv2.INTER_LINEAR)
    y, x = (
        each[np.argsort(-slope[ridge])[: int(EDGE_SHARE * image.size)], None] for each in np.nonzero(ridge)
    )
    steps = scale * _PROFILE
    return np.asarray(
        ndimage.map_coordinates(image, [y + down[y, x] * steps, x + across[y, x] * steps], mode="mirror")
    )


def _overshoot(profiles: HostArray, width: float) -> float:
    """Sharpening leaves one on both sides of a step, with level ground beyond. Lines and stripes do not."""
    near, far = (width <= _PROFILE) & (2.5 * width + 0.5 >= _PROFILE), min(3 * width + 3, 9) <= _PROFILE
    sides = np.stack([profiles, -profiles[:, ::-1]]) / np.ptp(profiles, axis=1, keepdims=True)
    level = np.ptp(sides[..., far], axis=2).max(axis=0) < 0.2
    overshoots = (sides[..., near].max(axis=2) - sides[..., far].mean(axis=2)).min(axis=0)
    return float(np.median(overshoots[level])) if level.sum() >= LEAST_PATCH_EDGES / 4 else 0.0


def _sparseness(image: HostArray) -> float:
    """The steepest slopes over the usual. Clouds and noise give 2.6, and scenes with edges far more."""
    usual, steep = np.percentile(np.hypot(*np.gradient(blurred(image, 1))), [50, 99])
    return float(steep / (usual + 1e-12))


def _star_widths(image: HostArray, zoom: float, noise: float) -> HostArray:
    """Of the peaks that are round, Gaussian and alone."""
    reach = round(4 * zoom)
    soft = blurred(image, zoom / 2)
    square = np.ones((2 * reach + 1,) * 2, np.uint8)
    peaks = (soft == cv2.dilate(soft, square)) & (soft - cv2.erode(soft, square) > 2 * LEAST_STEP * noise)
    y, x = (each[:, None] for each in np.nonzero(peaks & _inner(image.shape, reach)))
    steps = np.arange(-reach, reach + 1)
    fits = [
        _fit(image[y + down * steps, x + across * steps], steps * 2 / zoom, lambda u: np.exp(-u * u / 2))
        for down, across in ((1, 0), (0, 1))
    ]
    (tall, its_misfit), (wide, misfit) = fits
    starlike = (np.maximum(misfit, its_misfit) < 0.2) & (np.abs(tall - wide) < 0.3 * wide)
    # Among many other peaks, a few round ones are mere spots.
    return np.asarray(np.minimum(tall, wide)[starlike & (starlike.sum() > len(starlike) / 2)] * zoom / 2)


def _fit(
    profiles: HostArray, steps: HostArray, shape: Callable[[HostArray], HostArray]
) -> tuple[HostArray, HostArray]:
    """The width of the shape that matches each profile best, and the share of the profile that it misses."""
    widths, centres = (
        each.reshape(-1, 1) for each in np.meshgrid(np.geomspace(0.3, 4, 100), np.linspace(-0.7, 0.7, 15))
    )
    templates, profiles = (
        each - each.mean(axis=1, keepdims=True) for each in (shape((steps - centres) / widths), profiles)
    )
    templates, profiles = (
        each / (np.linalg.norm(each, axis=1, keepdims=True) + 1e-20) for each in (templates, profiles)
    )
    matches = profiles @ templates.T
    return widths[matches.argmax(axis=1), 0], np.sqrt(1 - matches.max(axis=1).clip(0, 1) ** 2)


def _inner(shape: tuple[int, ...], border: float) -> HostArray:
    inner, border = np.zeros(shape, bool), int(np.ceil(border))
    inner[border:-border, border:-border] = True
    return inner


def _less(width: float, variance: float) -> float:
    return float(np.sqrt(max(width**2 - variance, 0)))


def _ramp(value: float, low: float, high: float) -> float:
    return float(np.clip((value - low) / (high - low), 0, 1))
