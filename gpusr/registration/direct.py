"""Sub-pixel alignment: robust Gauss-Newton on the reference's most telling points, with gain and offset.

Each frame also has a smooth background, so that vignetting, flicker and haze do not pull the motion.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from ..geometry.homography import Floats, apply
from ..geometry.window import Window
from ..runtime.arrays import HostArray
from ..runtime.filters import gaussian, smooth
from ..runtime.quantiles import median, quantile
from .models import Steps
from .pyramid import Pyramid
from .sources import cored, count_sources, near_sources, spread

# A bound on the points keeps the cost the same for any size of frame.
FINEST_POINTS = 20_000
COARSER_POINTS = 4_000
SEARCH_SIDE = 400
SMALLEST_SIDE = 12
CLUSTERS_PER_SIDE = 8
# Below this correlation a level is mostly noise, and a coarser one may still show the scene.
NOISY = 0.6
NOISY_LEVEL_RATIO = 0.85  # from one level to the next, noise falls by more, and scenes do not
SPARSE_CHANCE = 0.4
# Smoothing makes so many neighbours share their noise.
SHARING = 8
# In cells of the points' grid. What differs more smoothly than this σ between frames is their background.
BACKGROUND_SIGMA = 1.3
# As a share of the rest of a residual: the smooth part that noise and aliasing alone may leave.
CHANCE_BACKGROUND = 0.75
LEAST_FIRMNESS = 0.03  # as a share of what the fit seems to have


@dataclass(frozen=True)
class Points:
    positions: Floats
    values: HostArray
    jacobian: HostArray  # (10, n): offset, gain, then motion
    clusters: HostArray  # neighbours, whose errors are not independent
    cells: HostArray  # (2, n): the row and column of each in the grid from whose cells they were chosen

    @cached_property
    def _grid(self) -> tuple[tuple[int, ...], HostArray]:
        """Its shape, and each point's flat index in it."""
        shape = tuple(self.cells.max(axis=1) + 1)
        return shape, np.ravel_multi_index(tuple(self.cells), shape)

    def background(self, rows: HostArray, weights: HostArray) -> HostArray:
        """The weighted local mean of values (m, n) at the points."""
        shape, places = self._grid
        grid = np.zeros((len(rows) + 1, *shape), np.float32)
        for plane, values in zip(grid, (*rows * weights, weights), strict=True):
            plane.reshape(-1)[places] = values
        sums = smooth(grid, gaussian(BACKGROUND_SIGMA)).reshape(len(grid), -1).take(places, axis=1)
        return np.asarray(sums[:-1] / (sums[-1] + 1e-6))

    def residual(
        self, values: HostArray, weights: HostArray, inside: HostArray
    ) -> tuple[HostArray, np.float32]:
        """A frame's normalised values less the reference's, and the share of background that is taken out.

        That share is a Wiener gain, which is 0 while the residual's smooth part is no more than noise's.
        """
        pair = np.stack([_normalised(values, self.values, weights), self.values])
        backgrounds = self.background(pair, weights)
        broad, fine = (
            float(median(np.abs(each[0] - each[1])[inside])) for each in (backgrounds, pair - backgrounds)
        )
        share = np.float32(max(1 - (CHANCE_BACKGROUND * fine / (broad + 1e-12)) ** 2, 0))
        theirs, ours = pair - share * backgrounds
        return _normalised(theirs, ours, weights) - ours, share


@dataclass(frozen=True)
class Fit:
    warp: Floats  # from the reference to the frame
    normal: Floats  # JᵀWJ of the motion's parameters
    covariance: Floats  # their real uncertainty, from how the clusters disagree
    uncertainty: float  # in pixels, of the place of the reference's edges


class Likeness(NamedTuple):
    score: float  # the correlation of fine detail
    chance: float  # what unrelated pictures could reach
    overlap: float  # the share of the region that the frame shows
    level: int  # at which it was judged


class Template:
    """The region of the reference frame that the other frames are aligned to."""

    def __init__(self, pyramid: Pyramid, region: Window) -> None:
        self.pyramid = pyramid
        self.region = region
        self.steps = Steps(region)
        self.top_level = max(0, int(np.log2(min(region.shape) / SMALLEST_SIDE)))
        # The finest level that is cheap to search as a whole.
        self.search_level = min(
            self.top_level, max(0, int(np.ceil(np.log2(np.sqrt(np.prod(region.shape)) / SEARCH_SIDE))))
        )
        self._everywhere = self._points = [self._choose_points(level) for level in range(self.top_level + 1)]
        self.sources = count_sources(pyramid, self.search_level)
        self.most = 8
        finer, coarser = (spread(pyramid.detail(self.search_level + step)) for step in (0, 1))
        self._noisy = not self.sources and coarser < NOISY_LEVEL_RATIO * finer
        if self.sources:
            # A lone source shows no turn, and a few show no shear.
            self.most = 2 if self.sources < 2 else 4 if self.sources < 6 else 8
            self._points = [self._at_sources(points) for points in self._everywhere]

    @property
    def subject(self) -> Floats:
        """Where the detail is."""
        points = self._points[self.search_level]
        return np.asarray(np.average(points.positions, 0, (points.jacobian[2:4] ** 2).sum(axis=0) + 1e-20))

    def align(
        self,
        frame: Pyramid,
        warp: Floats,
        level: int,
        count: int,
        precision: float = 0.02,
        *,
        noisy: bool = False,
    ) -> Fit | None:
        """Improve the first `count` parameters, to `precision` pixels of the level. None if it is lost."""
        points = self._points[level]
        design = points.jacobian[: 2 + count]
        weights = np.ones(len(points.values), np.float32)
        for number in range(20):
            values, inside = frame.sample(level, apply(warp, points.positions))
            if inside.sum() < 4 * len(design):
                return None
            if not number:
                smooth_design = np.vstack([0 * design[:1], points.background(design[1:], inside)])
            residual, share = points.residual(values, weights * inside, inside)
            design = points.jacobian[: 2 + count] - share * smooth_design
            weights = _robust_weights(residual, np.hypot(*points.jacobian[2:4]) * 2**level, inside)
            weighted = design * weights
            normal = (weighted @ design.T).astype(np.float64)
            if not np.trace(normal[2:, 2:]) > 0:
                return None
            # Damping holds still what the picture does not show, such as motion along stripes.
            inverse = np.linalg.inv(normal + np.diag([1e-9] * 2 + [1e-6 * np.trace(normal[2:, 2:])] * count))
            step = inverse @ (weighted @ residual)
            if np.abs(step[4:]).max(initial=0) > self.steps.radius / 4:
                return None
            warp = warp @ np.linalg.inv(self.steps.matrix(step[2:]))
            if np.abs(step[2:]).max() < precision * 2**level:
                break
        scores = np.array(
            [np.bincount(points.clusters, row) for row in weighted * (residual - step @ design)]
        )
        scatter = scores @ scores.T
        if self.sources:  # there are too few clusters to disagree
            scatter += SHARING * np.average(residual**2, weights=weights) * normal
        shift = np.linalg.pinv(normal[2:4, 2:4], 1e-4) @ normal[2:4]
        shift[:, :4] = np.eye(4)[2:]
        uncertainty = float(np.sqrt(np.trace(shift @ inverse @ scatter @ inverse @ shift.T)))
        if noisy:
            # This is the sandwich covariance of an M-estimator. Noise in the reference's gradients inflates
            # JᵀWJ, so they are crossed with the frame's, whose noise is independent. The factor 6∛w − 5 is
            # ψ′ / w for the robust weight w = (1 + r² / t)⁻³.
            theirs = _jacobian(self.steps, frame, level, points.positions, warp)[: 2 + count]
            theirs[1:] -= share * points.background(theirs[1:], inside)
            theirs[1:] *= _gain(values, points.values, weights)
            crossed = (design * (weights * (6 * np.cbrt(weights) - 5)) @ theirs.T).astype(np.float64)
            sizes, axes = np.linalg.eigh((crossed + crossed.T) / 2)
            normal = axes * sizes.clip(0) @ axes.T + LEAST_FIRMNESS * np.linalg.inv(inverse)
            inverse = np.linalg.inv(normal)
        return Fit(
            warp, normal[2:, 2:], (inverse @ scatter @ inverse)[2:, 2:] + 1e-6 * np.eye(count), uncertainty
        )

    def simplified(self, fit: Fit, count: int) -> Floats:
        """The motion of `count` parameters that moves the reference's edges most nearly as the fit does."""
        simple = self.steps.restricted(fit.warp, count)
        rest = self.steps.parameters(np.linalg.inv(simple) @ fit.warp)[: len(fit.normal)]
        step = np.linalg.lstsq(fit.normal[:count, :count], fit.normal[:count] @ rest)[0]
        return self.steps.restricted(simple @ self.steps.matrix(step), count)

    def descend(
        self, frame: Pyramid, warp: Floats, first_level: int, last_level: int, most: int
    ) -> Floats | None:
        """Align level by level, with no more parameters than each can bear."""
        for level in range(min(first_level, self.top_level), last_level - 1, -1):
            side = np.sqrt(np.prod(self.region.shape)) / 2**level
            fit = self.align(
                frame,
                warp,
                level,
                min(most, self.most, 2 if side < 24 else 4 if side < 64 else 6 if side < 160 else 8),
            )
            if fit is None:
                return None
            warp = fit.warp
        return warp

    def match(self, frame: Pyramid, warp: Floats) -> Likeness:
        """At the search level; or, where noise or shake hides the likeness there, at one of the next two."""
        first = likeness = self._likeness(frame, warp, self.search_level)
        while likeness.score < (NOISY if self._noisy else likeness.chance):
            if likeness.level >= min(self.search_level + 2, self.top_level - 1):
                break
            likeness = self._likeness(frame, warp, likeness.level + 1)
        return likeness if likeness.score - likeness.chance > max(first.score - first.chance, 0) else first

    def _likeness(self, frame: Pyramid, warp: Floats, level: int) -> Likeness:
        positions = self._everywhere[level].positions
        reference, frame = (self.pyramid.solid, frame.solid) if self.sources else (self.pyramid, frame)
        theirs, inside = frame.sample(level, apply(warp, positions), detail=True)
        if inside.sum() < 16:
            return Likeness(0.0, 1.0, 0.0, level)
        ours = reference.sample(level, positions, detail=True)[0][inside]
        theirs = theirs[inside]
        if self.sources:
            first = cored(ours, reference.detail(level))
            second = cored(theirs, frame.detail(level))
            return Likeness(_correlation(first, second), SPARSE_CHANCE, float(inside.mean()), level)
        # Saturating keeps one bright intruder from deciding.
        first, second = (np.tanh(each / (np.percentile(np.abs(each), 95) + 1e-6)) for each in (ours, theirs))
        independent = min(inside.sum() / 2, inside.mean() * np.prod(self.region.shape) / 4**level / 12)
        chance = float(np.clip(7 / np.sqrt(independent), 0.2, 0.7))
        if self._noisy and level > self.search_level:  # noise bounds what even a true match can reach
            noise = spread(reference.detail(self.search_level)) / 1.9 ** (level - self.search_level)
            chance *= max(1 - noise**2 / np.mean(ours**2 + 1e-20), 0.65)
        return Likeness(_correlation(first, second), chance, float(inside.mean()), level)

    def _at_sources(self, points: Points) -> Points:
        near = near_sources(self.pyramid.solid.detail(self.search_level))
        pixels = np.rint(self.pyramid.pixels_of(self.search_level, points.positions)).astype(int)
        kept = near[*np.clip(pixels[:, ::-1], 0, np.array(near.shape) - 1).T]
        if kept.sum() < 48:
            return points
        return Points(
            points.positions[kept],
            points.values[kept],
            points.jacobian[:, kept],
            points.clusters[kept],
            points.cells[:, kept],
        )

    def _choose_points(self, level: int) -> Points:
        """The steepest pixel in each cell of a grid over the region."""
        box = np.array(self.region.relative_to(self.pyramid.window)) >> level
        image = self.pyramid.image(level)[Window(*box).slices]
        most = FINEST_POINTS if level == 0 else COARSER_POINTS
        cell = int(np.clip(np.ceil(np.sqrt(image.size / most)), 1, min(image.shape)))
        pixels = []
        for top in range(0, len(image) - cell + 1, 32 * cell):
            strip = image[top : top + 32 * cell]
            steepness = cv2.magnitude(cv2.Sobel(strip, -1, 1, 0), cv2.Sobel(strip, -1, 0, 1))
            rows = len(strip) // cell
            columns = strip.shape[1] // cell
            cells = (
                steepness[: rows * cell, : columns * cell].reshape(rows, cell, columns, cell).swapaxes(1, 2)
            )
            y, x = np.indices((rows, columns)) * cell + np.divmod(
                cells.reshape(rows, columns, -1).argmax(axis=2), cell
            )
            pixels.append(np.stack([x.ravel(), top + y.ravel()], axis=-1))
        chosen = np.concatenate(pixels)
        positions = self.pyramid.points_of(level, chosen + box[:2])
        values, known = self.pyramid.sample(level, positions)
        jacobian = _jacobian(self.steps, self.pyramid, level, positions, np.eye(3))
        clusters = (chosen * CLUSTERS_PER_SIDE // box[2:]) @ [1, CLUSTERS_PER_SIDE]
        return Points(
            positions[known],
            values[known],
            np.ascontiguousarray(jacobian[:, known]),
            clusters[known],
            (chosen // cell)[known, ::-1].T,
        )


def _jacobian(steps: Steps, pyramid: Pyramid, level: int, positions: Floats, warp: Floats) -> HostArray:
    values, *nudged = (
        pyramid.sample(level, apply(warp, positions + np.array(step) * 2**level / 4))[0]
        for step in ((0, 0), (1, 0), (0, 1), (-1, 0), (0, -1))
    )
    gradients = ((nudged[axis] - nudged[axis + 2]) * 2 / 2**level for axis in (0, 1))
    return np.concatenate(
        [[np.ones_like(values), values - values.mean()], steps.jacobian(positions, *gradients)]
    )


def _correlation(first: HostArray, second: HostArray) -> float:
    return float(first @ second / np.sqrt((first @ first) * (second @ second) + 1e-20))


def _gain(values: HostArray, target: HostArray, weights: HostArray) -> float:
    """That gives the values the target's weighted spread."""
    ours, theirs = (
        weights @ (each - weights @ each / (weights.sum() + 1e-20)) ** 2 + 1e-20 for each in (values, target)
    )
    return float(np.sqrt(theirs / ours))


def _normalised(values: HostArray, target: HostArray, weights: HostArray) -> HostArray:
    """The values, with the target's weighted mean and spread."""
    weights = weights / (weights.sum() + 1e-20)
    return np.asarray(_gain(values, target, weights) * (values - weights @ values) + weights @ target)


def _robust_weights(residual: HostArray, steepness: HostArray, inside: HostArray) -> HostArray:
    """They fall steeply. An edge may differ more than a flat area, or aliasing would reject all edges."""
    # The lower quartile still measures the part that fits, even when half of the frame does not.
    tolerance = (7 * quantile(np.abs(residual[inside]), 1 / 4) + 1e-6) ** 2 + (0.35 * steepness) ** 2
    share = tolerance / (tolerance + residual**2)
    return np.asarray(inside * share * share * share)
