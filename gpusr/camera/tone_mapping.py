"""Shows a bracket's whole range on a screen, by Durand and Dorsey's method on a bilateral grid.

The broad brightness of each place is compressed, and its detail is kept. The grid is small, so any part of a
large picture can be mapped alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..runtime.arrays import HostArray
from ..runtime.spill import thumbnail
from .colour import encode_srgb, rolled_off

# Across the picture's longer side. The base is smooth over about two of them.
CELLS = 32
# In stops: the σ of the filter's range. A greater step is an edge, which gets no halo.
EDGE_STOPS = 1.7
# In stops: how far the darkest broad part ends below the brightest.
SHOWN_STOPS = 3.0
# As a share of white: the brightest broad part. Its detail needs room above it.
BRIGHTEST = 0.6
# As a share of white, before the shoulder rolls it off: what nearly all detail stays below.
BRIGHTEST_DETAIL = 1.2
# In stops: the most that the picture is dimmed for that. What is brighter still is a lamp, and may be white.
MOST_DIMMING = 0.5
# The factor on the detail, in stops. A camera's curve adds about as much, and linear light looks flat.
CONTRAST = 1.1
# In stops below the brightest part. What is darker counts as black.
DEEPEST = 16
# Colours fade by this power toward white. Else the fringes that only the shortest exposure shows would glare.
FADING = 0.5
# In cells: the σ of the surroundings that share in choosing a pixel's gain.
SURROUND = 0.2
OVERVIEW_SIDE = 1024  # in pixels


@dataclass(frozen=True)
class ToneMap:
    gains: HostArray  # (rows, columns, stops), in stops
    cell: float  # in pixels
    floor: float  # the light of the first stop
    surround: HostArray  # a small, soft picture, in stops
    step: int  # between its pixels

    @classmethod
    def of(cls, light: HostArray) -> "ToneMap":
        """For a picture (H, W, c) in linear light."""
        some = _luminance(thumbnail(light, OVERVIEW_SIDE))
        step = -(-max(light.shape[:2]) // OVERVIEW_SIDE) | 1
        cell = max(light.shape[:2]) / CELLS
        known = np.isfinite(some)
        floor = max(float(np.percentile(some[known], 99.9)), 1e-20) / 2**DEEPEST
        stops = np.log2(np.maximum(some[known] / floor, 1))
        places = [*(each * step / cell for each in np.nonzero(known)), stops]
        cells = tuple(np.rint(places).astype(int))
        sums = np.zeros((2, *(each.max() + 2 for each in cells)))
        np.add.at(sums[0], cells, 1)
        np.add.at(sums[1], cells, stops)
        count, total = ndimage.gaussian_filter(sums, (0, 2, 2, EDGE_STOPS), mode="constant")
        # A brightness that a place does not have is its own base.
        base = (total + 1e-3 * np.arange(count.shape[2])) / (count + 1e-3)
        low, high = np.percentile(ndimage.map_coordinates(base, places, order=1, mode="nearest"), [3, 98])
        kept = min(SHOWN_STOPS / max(high - low, 1e-6), 1)
        gains = np.log2(BRIGHTEST / floor) - high + (1 - kept) * (high - base.clip(low - 1, None))
        gains += (CONTRAST - 1) * (np.arange(count.shape[2]) - base)
        peaks = stops + np.log2(floor) + ndimage.map_coordinates(gains, places, order=1, mode="nearest")
        gains -= np.clip(np.percentile(peaks, 99.5) - np.log2(BRIGHTEST_DETAIL), 0, MOST_DIMMING)
        surround = np.zeros(some.shape, np.float32)
        surround[known] = stops
        total, count = ndimage.gaussian_filter(
            [surround, known], (0, *[SURROUND * cell / step] * 2), output=np.float32
        )
        return cls(gains.astype(np.float32), cell, floor, total / (count + 1e-6), step)

    def __call__(self, light: HostArray, x: int, y: int) -> HostArray:
        """A part (h, w, c) whose corner is at x and y, as sRGB of 0..1."""
        luminance = np.fmax(_luminance(light), self.floor)
        rows, columns = np.indices(luminance.shape, np.float32)
        around = ndimage.map_coordinates(
            self.surround, [(rows + y) / self.step, (columns + x) / self.step], order=1, mode="nearest"
        )
        # By its own brightness alone, a twig against the sky would be lifted until it was lost.
        places = [
            (rows + y) / self.cell,
            (columns + x) / self.cell,
            (np.log2(luminance / self.floor) + around) / 2,
        ]
        shown = luminance * 2 ** ndimage.map_coordinates(self.gains, places, order=1, mode="nearest")
        colours = (
            np.maximum(light / luminance[..., None], 0) ** (1 - FADING * np.minimum(shown, 1))[..., None]
        )
        return np.asarray(encode_srgb(rolled_off(colours * shown[..., None])))


def _luminance(light: HostArray) -> HostArray:
    return np.asarray(
        light @ np.array([0.25, 0.6, 0.15], np.float32) if light.shape[2] == 3 else light.mean(axis=2)
    )
