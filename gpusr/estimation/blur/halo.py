"""Keeps a camera's halos from growing.

A camera sharpens its pictures, partly to make up for the area of its pixels. The solve undoes that area once
more, and so would raise the camera's halos. Just enough of it is put back to prevent that, and never so much
that the result is softer than one enlarged frame.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...runtime.arrays import HostArray
from ...runtime.filters import gaussian, smooth
from ...solvers.sharpening import softened
from .edges import across_edges, sampled, step_fits

# In frame pixels: the most blur that is put back. It is a little more than a pixel's own, whose σ is 0.29.
MOST_SIGMA = 1 / 3
# So many blurs from none to that one are tried.
TRIALS = 7
# The result's edges stay so many times as steep as a frame's. The margin is for places off the patches.
LEAST_CRISPNESS = 1.02
# The share of the pixels that count as strong edges.
STRONG = 0.05


def softening_against_halos(
    images: Sequence[HostArray],
    frames: Sequence[HostArray],
    stacks: Sequence[HostArray],
    zoom: float,
    processed: float,
) -> float:
    """The σ, in frame pixels, of the Gaussian blur to put on a result.

    The lists are grey patches of the result, of one enlarged frame, and of the stack. The stack says where
    the edges are, since it favours neither. `processed`, from 0 to 1, is how surely a camera has sharpened
    the frames.
    """
    places = [across_edges(each, zoom) for each in stacks]
    theirs = _profiles(frames, places)
    weights = np.sqrt(step_fits(_profiles(stacks, places))[1])
    if not weights.any():
        return 0.0
    guide = _slopes(stacks, zoom / 2)
    strong = guide >= np.quantile(guide, 1 - STRONG)
    # The blur's variance, and not its σ, is in proportion to `processed`.
    sigmas = np.linspace(0, MOST_SIGMA * processed**0.5, TRIALS)
    heights = []
    slopes = []
    for sigma in sigmas:
        trial = [softened(each, sigma, zoom) for each in images]
        # From the trough on an edge's dark side to the crest on its bright side.
        heights.append(weights @ np.ptp(_profiles(trial, places), axis=1))
        slopes.append(np.linalg.norm(_slopes(trial, 0.5)[strong]))
    frame_height = weights @ np.ptp(theirs, axis=1)
    frame_slope = np.linalg.norm(_slopes(frames, 0.5)[strong])
    needed = _where_it_falls_to(frame_height, heights, sigmas)
    allowed = _where_it_falls_to(LEAST_CRISPNESS * frame_slope, slopes, sigmas)
    return round(min(needed, allowed), 2)


def _where_it_falls_to(level: ArrayLike, values: ArrayLike, sigmas: HostArray) -> float:
    """The σ at which values, one for each of `sigmas`, first fall to a level; or else the last."""
    return float(np.interp(np.negative(level), -np.minimum.accumulate(np.asarray(values)), sigmas))


def _profiles(images: Sequence[HostArray], places: Sequence[HostArray]) -> HostArray:
    return np.concatenate([sampled(*pair) for pair in zip(images, places, strict=True)])


def _slopes(images: Sequence[HostArray], sigma: float) -> HostArray:
    """The gradient's length at all pixels, after a blur of `sigma` of them."""
    return np.concatenate([np.hypot(*np.gradient(smooth(each, gaussian(sigma)))).ravel() for each in images])
