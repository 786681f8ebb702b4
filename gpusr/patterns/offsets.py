"""Offsets of pixels, rows and columns: what each frame has, and the other frames' view of the scene has not.

A real thing can stand still too, while the motion follows another. Only a sensor's pattern lies all over the
picture, so its size is judged by the quietest places, and nothing larger is taken for it.
"""

from typing import NamedTuple

import cv2
import numpy as np

from ..geometry.window import Window
from ..runtime.arrays import HostArray
from ..runtime.filters import gaussian, smooth
from .frames import CELL, Frames, mean, median, spread

# Each frame is compared with the mean view of so many others.
PARTNERS = 3
# As a share of the variance between frames. A smaller pattern of pixels does no harm; one of lines must be
# smaller still, since the eye finds it.
LEAST_PATTERN = 0.25


class Sizes(NamedTuple):
    """Variances, or 0 for a kind that is not there."""

    rows: float
    columns: float
    pixels: float


class Residual(NamedTuple):
    """Each is (planes, h, w)."""

    usual: HostArray  # the median over the frames, without its broad part
    scatter: HostArray  # the variance between frames
    uncertainty: HostArray  # the variance of `usual`

    @classmethod
    def of(cls, frames: Frames, cleaned: Frames, window: Window) -> "Residual":
        """`cleaned` are the same frames, less the pattern as far as it is known."""
        count = len(frames.indices)
        residuals = []
        for number in range(count):
            others = ((number + step * count // (PARTNERS + 1)) % count for step in range(1, PARTNERS + 1))
            views = np.array(
                [
                    np.where(apart, seen, np.float32("nan"))
                    for seen, apart in (cleaned.seen_from(each, number, window) for each in others)
                ]
            )
            residual = frames.own(number, window) - mean(views)
            residuals.append(
                residual - median(residual[:, ::3, ::3].reshape(len(residual), -1).T)[:, None, None]
            )
        stack = np.array(residuals)
        usual = median(stack)
        known = np.count_nonzero(~np.isnan(stack), axis=0)
        enough = known >= max(3, count // 3)
        squares = np.where(enough, mean((stack - usual) ** 2), np.nan)
        limit = 5 * np.nan_to_num(median(np.abs(usual[:, ::3, ::3]).reshape(-1, 1)))
        scatter = _local(squares, 2) * (known + 1) / np.maximum(known, 1) + 1e-12
        return cls(
            np.where(enough, usual - _local(np.clip(usual, -limit, limit), 8), np.nan),
            scatter,
            np.pi / 2 * scatter / np.maximum(known, 1),  # A median has π/2 times the variance of a mean.
        )

    def sizes(self) -> Sizes:
        known = ~np.isnan(self.usual)
        if known.mean() < 0.5 or min(known.shape[1:]) < 3 * CELL:
            return Sizes(0, 0, 0)
        scatter = float(np.median(self.scatter[known]))
        rows, columns, rest = self._split()
        fine, broad = (np.median(np.abs(each[known])) for each in (rest, _local(rest, 1)))
        # Smoothing leaves about a quarter of independent offsets, and over half of a real thing.
        if broad > fine / 2:
            return Sizes(0, 0, 0)
        lines = [spread(each) ** 2 for each in (rows, columns)]
        cells = (known.shape[2] // CELL, known.shape[1] // CELL)
        excess, share, scatters = (
            cv2.resize(
                np.where(known, each, 0).mean(axis=0, dtype=np.float32), cells, interpolation=cv2.INTER_AREA
            )
            for each in (rest**2 - self.uncertainty, 1, self.scatter)
        )
        counted = share > 1 / 3
        everywhere = np.percentile(excess[counted] / scatters[counted], 20) > LEAST_PATTERN
        pixels = float(np.percentile(excess[counted] / share[counted], 35)) * everywhere
        across, down = (each * (each > LEAST_PATTERN / 2 * scatter) for each in lines)
        return Sizes(across, down, pixels)

    def offsets(self, sizes: Sizes) -> HostArray:
        """The Wiener estimate of the pattern, for those variances."""
        rows, columns, rest = self._split()
        offsets = np.zeros_like(rest)
        for lines, size in ((rows, sizes.rows), (columns, sizes.columns)):
            offsets += np.clip(lines, -5 * size**0.5, 5 * size**0.5)
        if sizes.pixels:
            rest = self.usual - offsets
            offsets += np.nan_to_num(rest * sizes.pixels / (sizes.pixels + self.uncertainty)) * (
                _local(np.minimum(rest**2, 50 * sizes.pixels), 3) < 8 * (sizes.pixels + self.uncertainty)
            )
        return offsets

    def _split(self) -> tuple[HostArray, HostArray, HostArray]:
        rows = np.nan_to_num(median(np.moveaxis(self.usual, 2, 0)))[:, :, None]
        columns = np.nan_to_num(median(np.moveaxis(self.usual - rows, 1, 0)))[:, None]
        return rows, columns, self.usual - rows - columns


def _local(planes: HostArray, sigma: float) -> HostArray:
    known = ~np.isnan(planes)
    taps = gaussian(sigma)
    return np.asarray(
        smooth(np.where(known, planes, 0), taps) / (smooth(known.astype(np.float32), taps) + 1e-6)
    )
