"""Sub-pixel alignment: robust Gauss-Newton on the reference's most telling points, with gain and offset."""

from dataclasses import dataclass

import cv2
import numpy as np

from ..geometry.homography import Floats, apply
from ..geometry.window import Window
from ..runtime.arrays import HostArray
from .models import Steps
from .pyramid import Pyramid

# A bound on the points keeps the cost the same for any size of frame.
FINEST_POINTS, COARSER_POINTS = 20_000, 4_000
SEARCH_SIDE, SMALLEST_SIDE = 400, 12
CLUSTERS_PER_SIDE = 8


@dataclass(frozen=True)
class Points:
    positions: Floats
    values: HostArray
    jacobian: HostArray  # (10, n): offset, gain, then motion
    clusters: HostArray  # neighbours, whose errors are not independent


@dataclass(frozen=True)
class Fit:
    warp: Floats  # from the reference to the frame
    normal: Floats  # JᵀWJ of the motion's parameters
    covariance: Floats  # their real uncertainty, from how the clusters disagree


class Template:
    """The region of the reference frame that the other frames are aligned to."""

    def __init__(self, pyramid: Pyramid, region: Window) -> None:
        self.pyramid, self.region, self.steps = pyramid, region, Steps(region)
        self.top_level = max(0, int(np.log2(min(region.shape) / SMALLEST_SIDE)))
        # The finest level that is cheap to search as a whole.
        self.search_level = min(
            self.top_level, max(0, int(np.ceil(np.log2(np.sqrt(np.prod(region.shape)) / SEARCH_SIDE))))
        )
        self._points = [self._choose_points(level) for level in range(self.top_level + 1)]

    def align(
        self, frame: Pyramid, warp: Floats, level: int, count: int, precision: float = 0.02
    ) -> Fit | None:
        """Improve the first `count` parameters, to `precision` pixels of the level. None if it is lost."""
        points = self._points[level]
        design, weights = points.jacobian[: 2 + count], np.ones(len(points.values), np.float32)
        for _ in range(20):
            values, inside = frame.sample(level, apply(warp, points.positions))
            if inside.sum() < 4 * len(design):
                return None
            residual = _levelled(values, points.values, weights * inside) - points.values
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
        pulls = np.array([np.bincount(points.clusters, row) for row in weighted * (residual - step @ design)])
        covariance = (inverse @ pulls @ pulls.T @ inverse)[2:, 2:]
        return Fit(warp, normal[2:, 2:], covariance + 1e-6 * np.eye(count))

    def simplified(self, fit: Fit, count: int) -> Floats:
        """The motion of `count` parameters that moves the reference's edges most nearly as the fit does."""
        simple = self.steps.restricted(fit.warp, count)
        rest = self.steps.parameters(np.linalg.inv(simple) @ fit.warp)
        step = np.linalg.lstsq(fit.normal[:count, :count], fit.normal[:count] @ rest)[0]
        return self.steps.restricted(simple @ self.steps.matrix(step), count)

    def descend(
        self, frame: Pyramid, warp: Floats, first_level: int, last_level: int, most: int
    ) -> Floats | None:
        """Align level by level, with no more parameters than each can bear."""
        for level in range(min(first_level, self.top_level), last_level - 1, -1):
            side = np.sqrt(np.prod(self.region.shape)) / 2**level
            fit = self.align(
                frame, warp, level, min(most, 2 if side < 24 else 4 if side < 64 else 6 if side < 160 else 8)
            )
            if fit is None:
                return None
            warp = fit.warp
        return warp

    def match(self, frame: Pyramid, warp: Floats, level: int) -> tuple[float, float, float]:
        """The correlation of fine detail, what chance alone could reach, and the share of the region seen."""
        positions = self._points[level].positions
        theirs, inside = frame.sample(level, apply(warp, positions), detail=True)
        if inside.sum() < 16:
            return 0.0, 1.0, 0.0
        ours = self.pyramid.sample(level, positions, detail=True)[0]
        # Saturating keeps one bright intruder from deciding.
        first, second = (
            np.tanh(each / (np.percentile(np.abs(each), 95) + 1e-6))
            for each in (ours[inside], theirs[inside])
        )
        correlation = float(first @ second / np.sqrt((first @ first) * (second @ second) + 1e-20))
        independent = min(inside.sum() / 2, inside.mean() * np.prod(self.region.shape) / 4**level / 12)
        return correlation, float(np.clip(7 / np.sqrt(independent), 0.2, 0.7)), float(inside.mean())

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
            rows, columns = len(strip) // cell, strip.shape[1] // cell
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
        gradients = [
            (
                self.pyramid.sample(level, positions + step)[0]
                - self.pyramid.sample(level, positions - step)[0]
            )
            / 2**level
            * 2
            for step in np.eye(2) * 2**level / 4
        ]
        photometric = [np.ones_like(values), values - values.mean()]
        jacobian = np.concatenate([photometric, self.steps.jacobian(positions, *gradients)])
        clusters = (chosen * CLUSTERS_PER_SIDE // box[2:]) @ [1, CLUSTERS_PER_SIDE]
        return Points(
            positions[known], values[known], np.ascontiguousarray(jacobian[:, known]), clusters[known]
        )


def _levelled(values: HostArray, target: HostArray, weights: HostArray) -> HostArray:
    """The values, with the target's weighted mean and spread."""
    weights = weights / (weights.sum() + 1e-20)
    centred, target_mean = values - weights @ values, weights @ target
    gain = np.sqrt((weights @ (target - target_mean) ** 2 + 1e-20) / (weights @ centred**2 + 1e-20))
    return np.asarray(gain * centred + target_mean)


def _robust_weights(residual: HostArray, steepness: HostArray, inside: HostArray) -> HostArray:
    """They fall steeply. An edge may differ more than a flat area, or aliasing would reject all edges."""
    # The lower quartile still speaks for the part that fits when half of the frame does not.
    tolerance = (7 * np.percentile(np.abs(residual[inside]), 25) + 1e-6) ** 2 + (0.35 * steepness) ** 2
    return np.asarray(inside / (1 + residual**2 / tolerance) ** 3)
