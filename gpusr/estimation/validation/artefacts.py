"""Looks for the faults that undoing too much blur draws, by setting a result beside the stack."""

from typing import NamedTuple

import numpy as np

from ...runtime.arrays import HostArray
from ..blur.edges import across_edges, sampled, step_fits, through_peaks, weighted_quantile

# In standard deviations of one frame's noise: the least depth of a pit, and a third of a star's least height.
PIT_DEPTH = 5


class Artefacts(NamedTuple):
    overshoot: float = 0.0  # of a typical clean edge beyond the stack's, as a share of its step
    pits: float = 0.0  # the share of the stars that have one


def find_artefacts(images: list[HostArray], stacks: list[HostArray], zoom: float, noise: float) -> Artefacts:
    """From grey patches of the result and of the stack."""
    pairs = list(zip(images, stacks, strict=True))
    excess, weights = np.hstack([_overshoots(*pair, zoom) for pair in pairs])
    pits = np.concatenate([_pits(*pair, zoom, noise) for pair in pairs])
    overshoot = weighted_quantile(excess, weights, 0.5)
    # One star alone may have a dark neighbour by nature.
    return Artefacts(float(max(overshoot, 0)), float(pits.mean()) if pits.sum() > 1 else 0.0)


def _overshoots(image: HostArray, stack: HostArray, zoom: float) -> HostArray:
    """(2, n): how far the image leaves the stack's range on the worse side of each edge, and its weight."""
    places = across_edges(stack, zoom)
    ours = sampled(image, places)
    theirs = sampled(stack, places)
    # A line or a star grows taller by rights, so only a plain step can overshoot. The others keep their
    # weight, or a few chance steps between beads would decide for the whole picture.
    is_step = np.abs(theirs[:, -1] - theirs[:, 0]) > 0.8 * np.ptp(theirs, axis=1)
    beyond = np.maximum(ours.max(axis=1) - theirs.max(axis=1), theirs.min(axis=1) - ours.min(axis=1))
    return np.array([is_step * beyond / (np.ptp(theirs, axis=1) + 1e-12), step_fits(theirs)[1]])


def _pits(image: HostArray, stack: HostArray, zoom: float, noise: float) -> HostArray:
    """For each peak that stands alone on even ground, whether the image dips below that ground beside it."""
    places = through_peaks(stack, zoom)
    ours = sampled(image, places)
    theirs = sampled(stack, places)
    ground = theirs.min(axis=(0, 2))
    height = np.ptp(theirs, axis=(0, 2))
    unevenness = np.ptp(theirs[..., [0, -1]], axis=(0, 2))
    is_star = height > 3 * PIT_DEPTH * noise + 10 * unevenness
    return np.extract(is_star, ground - ours.min(axis=(0, 2)) > PIT_DEPTH * noise + unevenness)
