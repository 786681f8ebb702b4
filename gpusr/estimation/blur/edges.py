"""How sharp a picture's edges and stars are, each as a signed variance: above 0 for blur, below for a halo.

An unsharp mask of amount a and radius s has the second moment −a s², so one axis holds both.
"""

from functools import cache
from typing import NamedTuple

import cv2
import numpy as np
from scipy import ndimage, special

from ...runtime.arrays import HostArray
from ...runtime.filters import blurred, greatest_nearby, least_nearby
from ...solvers.sharpening import MASK_SIGMA

# In frame pixels: where a profile is sampled.
STEPS = np.arange(-12, 13) / 4
# In frame pixels, (shifts, 1, m): the same places, from a template whose middle lies up to 0.75 px off.
OFFSETS = STEPS - np.linspace(-3, 3, 19)[:, None, None] / 4
# Things beside an edge should not count, so its profile is weighted toward the middle.
STEP_WINDOW = np.exp(-(STEPS**2) / 2)
# In frame pixels: the σ of the sharpest edge that a reconstruction holds. Variances count from there.
FINEST = 0.2
# In frame pixels: the σ of the halos that a scene has of its own, in print, on a screen or along a lit edge.
OWN_HALO_SIGMA = 0.6
# In frame pixels: the widest σ that a profile can tell. A wider edge counts as this.
WIDEST = 2
# The share of a profile's power that even a perfect edge leaves unexplained.
LEAST_MISFIT = 0.004
# In square frame pixels: a star's variance through a perfect lens, as no grid can hold a point. Only half of
# what it has beyond this is taken for blur, since to undo too much draws a dark ring around a star.
LEAST_STAR = 0.3
# In frame pixels: the side of a place. The edges within one are likely to be those of one thing.
PLACE = 8
# In square frame pixels: the typical edge of a photograph that is sharp by nature has no stronger halo.
NATURAL_HALO = -0.21
# As a share of a step. No camera's halo is so high, so beyond it the edges are those of stripes or letters.
STRIPED = 0.25
# The mean of |∇x|⁴ over the squared mean of |∇x|²: clouds have 2, and the densest real textures 2.5.
KURTOSES = 2.15, 2.5
# A star cannot be soft by nature. So the count of places grows by up to this many times itself, with the
# stars' share of the weight.
STAR_PLACES = 4


class Edges(NamedTuple):
    variances: HostArray  # in square frame pixels
    weights: HostArray  # high for an edge that is strong and clean
    places: float  # the effective number of places that they come from
    cores: HostArray  # in square frame pixels: the variance of each one's slope, with any halo set aside
    overshoot: float = 0.0  # of a typical edge, on its lesser side, as a share of its step

    @classmethod
    def of(cls, images: list[HostArray], zoom: float, trusts: list[HostArray] | None = None) -> "Edges":
        """From grey pictures at this zoom. `trusts` are like them, and scale each edge's weight."""
        trusts = trusts or [np.ones_like(each) for each in images]
        # No burst resolves more, so finer images are reduced.
        shrink = min(1, 4 / zoom)
        zoom = min(zoom, 4)
        sizes = [[max(round(side * shrink), 1) for side in each.shape[::-1]] for each in images]
        images = [cv2.resize(*pair, interpolation=cv2.INTER_AREA) for pair in zip(images, sizes, strict=True)]
        steps = []
        stars = []
        places = []
        overshoots = []
        cores = []
        for image, trust in zip(images, trusts, strict=True):
            across = across_edges(image, zoom)
            steps.append(step_fits(profiles := sampled(image, across)))
            steps[-1][1] *= sampled(trust, across[..., len(STEPS) // 2] / shrink)
            cores.append(_fit(profiles, STEP_WINDOW, _core_templates())[0])
            overshoots.append(_overshoots(profiles))
            stars.append(_star_fits(sampled(image, through_peaks(image, zoom))))
            y, x = (across[..., len(STEPS) // 2] / (PLACE * zoom)).astype(int)
            places.append(np.bincount(y * image.shape[1] + x, np.sqrt(steps[-1][1])))
        variances, weights = np.hstack(steps + stars)
        starry = np.hstack(stars)[1].sum() / (weights.sum() + 1e-30)
        number = _effective_number(np.concatenate(places)) * (1 + STAR_PLACES * float(starry))
        overshoot = weighted_quantile(np.concatenate(overshoots), np.hstack(steps)[1], 0.5) * (1 - starry)
        cores.append(np.hstack(stars)[0])  # A star has no halo.
        return cls(
            variances, weights, number * _sparseness(images, zoom), np.concatenate(cores), float(overshoot)
        )

    def quantile(self, share: float) -> float:
        return weighted_quantile(self.variances, self.weights, share)

    def core_quantile(self, share: float) -> float:
        return weighted_quantile(self.cores, self.weights, share)

    @property
    def sharpened(self) -> float:
        """From 0 to 1: how far the halos exceed any that a scene has by nature."""
        excess = np.clip(2 * (self.quantile(0.5) / NATURAL_HALO - 1), 0, 1)
        return float(excess * np.exp(-((self.overshoot / STRIPED) ** 4)))


def weighted_quantile(values: HostArray, weights: HostArray, share: float) -> float:
    """It is 0 if nothing has weight."""
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return float(np.interp(share * totals[-1], totals, values[order])) if weights.any() else 0.0


def across_edges(image: HostArray, zoom: float) -> HostArray:
    """(2, n, m): y and x at STEPS across the steepest edges: at most one for every 8 frame pixels of area."""
    if not (ridge := _inner(image.shape, zoom)).any():
        return np.zeros((2, 0, len(STEPS)))
    dy, dx = np.gradient(blurred(image, zoom / 2))
    gradient = np.hypot(dx, dy) + 1e-12
    rows, columns = np.indices(image.shape, np.float32)
    dy = dy / gradient
    dx = dx / gradient
    for side in (-1, 1):
        ridge &= gradient >= cv2.remap(gradient, columns + side * dx, rows + side * dy, cv2.INTER_LINEAR)
    steepest = np.argsort(-gradient[ridge])[: int(image.size / (8 * zoom**2))]
    y, x = (each[steepest, None] for each in np.nonzero(ridge))
    return np.array([y + dy[y, x] * STEPS * zoom, x + dx[y, x] * STEPS * zoom])


def through_peaks(image: HostArray, zoom: float) -> HostArray:
    """(2, 4, n, m): y and x at STEPS through each local maximum, in four directions."""
    soft = blurred(image, zoom / 2)
    peaks = (soft == greatest_nearby(soft, round(STEPS[-1] * zoom))) & (soft > least_nearby(soft, 1))
    y, x = (each[:, None] for each in np.nonzero(peaks & _inner(image.shape, zoom)))
    turns = np.arange(4)[:, None, None] * np.pi / 4
    return np.array([y + np.sin(turns) * STEPS * zoom, x + np.cos(turns) * STEPS * zoom])


def sampled(image: HostArray, places: HostArray) -> HostArray:
    return np.asarray(ndimage.map_coordinates(image, places, mode="mirror"), np.float64)


def step_fits(profiles: HostArray) -> HostArray:
    """(2, n): the variances and the weights of the profiles (n, m) of edges."""
    variances, misfits = _fit(profiles, STEP_WINDOW, _templates(star=False))
    heights = 2 * np.abs(profiles @ (STEP_WINDOW * STEPS)) / (STEP_WINDOW @ np.abs(STEPS))
    # Strong edges are the least harmed by noise and by the prior, so the weight rises steeply with height.
    return np.array([variances, heights**3 / misfits])


def _overshoots(profiles: HostArray) -> HostArray:
    """A halo lies on both sides of an edge, and a neighbouring thing mostly on one."""
    dark, bright = np.array_split(profiles, 2, axis=1)
    beyond = np.minimum(
        bright.max(axis=1) - bright[:, -2:].mean(axis=1), dark[:, :2].mean(axis=1) - dark.min(axis=1)
    )
    return np.asarray(beyond / (np.ptp(profiles, axis=1) + 1e-20))


def _sparseness(images: list[HostArray], zoom: float) -> float:
    """From 0 to 1. Edges give gradients heavy tails. Clouds have only slopes, which tell no blur."""
    inner = [each for each in images if _inner(each.shape, zoom).any()]
    squares = [
        np.square(np.gradient(blurred(each, zoom / 2)), dtype=float).sum(axis=0)[_inner(each.shape, zoom)]
        for each in inner
    ]
    energy = np.concatenate([*squares, [1e-30]])
    return float(np.interp(np.mean(energy**2) / np.mean(energy) ** 2, KURTOSES, (0, 1)))


def _star_fits(profiles: HostArray) -> HostArray:
    """Like `step_fits`, for peaks (4, n, m), which count as far as they are Gaussian in every direction."""
    variances, misfits = (
        each.reshape(profiles.shape[:2])
        for each in _fit(profiles.reshape(-1, len(STEPS)), np.ones(len(STEPS)), _templates(star=True))
    )
    heights = (profiles[..., len(STEPS) // 2] - profiles[..., [0, -1]].max(axis=2)).min(axis=0).clip(0)
    return np.array([(variances.min(axis=0) - LEAST_STAR) / 2, 4 * heights**3 / misfits.max(axis=0)])


def _fit(
    profiles: HostArray, window: HostArray, models: tuple[HostArray, HostArray]
) -> tuple[HostArray, HostArray]:
    """Each profile's variance, as a posterior mean over the templates, and the share that they miss."""
    variances, templates = models
    matches = _normalised(profiles, window) @ _normalised(templates, window).swapaxes(1, 2)
    misfits = 1 - matches.max(axis=0).clip(0, 1) ** 2 + LEAST_MISFIT / 4
    least = misfits.min(axis=1)
    # This is the likelihood of about 16 independent samples whose noise is unknown.
    posterior = (least[:, None] / misfits) ** 8
    return posterior @ variances / posterior.sum(axis=1), least + LEAST_MISFIT


@cache
def _templates(star: bool) -> tuple[HostArray, HostArray]:
    """The variances (n,), and the profiles (shifts, n, m) of a step or of a point that has each."""
    roots = np.linspace(0 if star else -1, WIDEST, 61)
    variances = roots * np.abs(roots)
    widths = np.sqrt(FINEST**2 + variances.clip(0))[:, None]
    if star:
        return variances + FINEST**2, np.exp(-((OFFSETS / widths) ** 2) / 2)
    return variances, _sharpened_steps(widths, -variances.clip(None, 0)[:, None] / MASK_SIGMA**2, MASK_SIGMA)


@cache
def _core_templates() -> tuple[HostArray, HostArray]:
    """Like `_templates`, for steps of every width with several halos. The variance is the width's alone."""
    widths = np.linspace(0.05, WIDEST, 50)[:, None]
    profiles = [_sharpened_steps(widths, amount, OWN_HALO_SIGMA) for amount in (0, 0.5, 1)]
    return np.tile(widths[:, 0] ** 2 - FINEST**2, len(profiles)), np.concatenate(profiles, axis=1)


def _sharpened_steps(widths: HostArray, amount: HostArray | float, radius: float) -> HostArray:
    """(shifts, n, m): steps of these σ (n, 1), under an unsharp mask."""
    step = special.ndtr(OFFSETS / widths)
    wide = special.ndtr(OFFSETS / np.hypot(widths, radius))
    return np.asarray(step + amount * (step - wide))


def _normalised(rows: HostArray, window: HostArray) -> HostArray:
    """The product of two such rows is their correlation, under a window."""
    rows = (rows - (rows @ window / window.sum())[..., None]) * np.sqrt(window)
    return np.asarray(rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-20), np.float32)


def _effective_number(weights: HostArray) -> float:
    """By Kish's formula."""
    return float(weights.sum() ** 2 / (np.sum(weights**2) + 1e-30))


def _inner(shape: tuple[int, ...], zoom: float) -> HostArray:
    """Where a profile stays clear of the border, which few frames cover."""
    inner = np.zeros(shape, bool)
    border = round((STEPS[-1] + 2) * zoom)
    inner[border:-border, border:-border] = True
    return inner
