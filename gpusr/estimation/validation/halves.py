"""Two halves of the frames, each solved alone. They share the scene, but not the noise.

This is the half-set validation of cryo-electron microscopy (Scheres and Chen, 2012).
"""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...priors.edge_preserving import EdgePreservingPrior
from ...runtime.arrays import Array, HostArray
from ...runtime.filters import gaussian, least_nearby, smooth
from ...runtime.fusion import per_plane
from ...solvers.objective import DataTerm
from ...solvers.reweighted import Estimate, improve
from .single_frame import SingleFrame

# In frame pixels: the rim of a patch, where samples are missing and the prior alone draws the picture.
RIM = 3
# Rounds of the solver for one picture of a half. Its weights are known, so it needs fewer than a tile.
ROUNDS = 2
# The λ of `Half.plain`. Its prior spares no edges, so it needs less than any that is tried for a result.
PLAIN_DAMPING = 0.01
# In the data's range: a scale of gradients so large that the prior takes none for an edge.
NO_EDGES = 1e3


class HalfPictures(NamedTuple):
    """Each pair (c, H, W) starts with the picture of the half that holds the anchor."""

    best: list[Array]  # under the chosen prior, or the nearest that was tried
    plain: list[Array]  # see `Half.plain`
    weight: Array  # (H, W): how well both cover each pixel
    unseen: list[int]  # the frames of the second half, which the first has not seen


def anchors_half(count: int, anchor: int) -> HostArray:
    """(k,): True for the frames of the half that holds the anchor.

    The halves are the earlier and the later frames. Neighbours in a video share their errors, such as a slow
    drift, so odd and even frames would agree on more than is real.
    """
    sides = np.arange(count) * 2 // count
    return np.asarray(sides == sides[anchor])


def first_half(estimate: Estimate) -> HostArray:
    """(k,): True for the half that holds the anchor.

    The gain is measured against the anchor, so the frames that judge it must be the other half.
    """
    return anchors_half(len(estimate.problem.model.frames), SingleFrame(estimate).index)


class Half:
    """Some of the frames, with the motion and the weights that an estimate from all of them ended with."""

    def __init__(self, estimate: Estimate, prior: EdgePreservingPrior, members: HostArray) -> None:
        """`members` (k,) is True for its frames."""
        problem = estimate.problem
        self.count = int(members.sum())
        samples = estimate.weights.samples * per_plane(estimate.image, members)
        self.density = problem.upright.density(samples)
        self._floor = estimate.start.floor
        # To start from the estimate's own image would hand this half the other's noise.
        coarse = smooth(estimate.image, gaussian(problem.zoom))
        self._average = problem.upright.average(samples, coarse, self.density)
        if problem.model.psf is not None:
            # An average shows its frames' pixels. Through a blur the data cannot correct those, so only a
            # great λ would, and it would be chosen for that.
            self._average = smooth(self._average, gaussian(problem.zoom / 2))
        # The haze was measured against all frames, so to take it off would make the halves more alike.
        weights = estimate.weights._replace(samples=samples, density=self.density, haze=None)
        self._term = DataTerm(problem, weights, prior, self._average, problem.predicted(self._average))
        # All trials of a prior go on from this one picture, so that their order does not matter.
        self._start = improve(self._term, prior, self._average, self._floor)[0]
        self._plain_term = copy(self._term)
        self._plain_term.weights = weights._replace(sigma=weights.sigma + NO_EDGES)
        # The data term is exact only where it was expanded. The upright squares stay close further on, but
        # the one blur that stands for all frames' own does not.
        if problem.model.kernels:
            self._term.expand(self._start, problem.predicted(self._start))

    def solved(self, prior: EdgePreservingPrior, rounds: int = ROUNDS) -> Array:
        """Its picture (c, H, W) under a prior."""
        image = self._start
        for _ in range(rounds):
            image = improve(self._term, prior, image, self._floor)[0]
        return image

    def plain(self, prior: EdgePreservingPrior) -> Array:
        """Its picture by nearly plain least squares.

        A prior that keeps edges, or the floor, would draw the same fine detail into both halves, which would
        then seem to agree.
        """
        return improve(self._plain_term, replace(prior, damping=PLAIN_DAMPING), self._average, -np.inf)[0]


def shared_weight(first: Half, second: Half, zoom: float) -> Array:
    """(H, W): how well both halves cover each pixel, by the harmonic mean of their weights."""
    ours = smooth(first.density, gaussian(zoom))
    theirs = smooth(second.density, gaussian(zoom))
    covered = (first.density * second.density > 0).astype(np.float32)
    covered[[0, -1]] = 0
    covered[:, [0, -1]] = 0
    return 2 * ours * theirs / (ours + theirs + 1e-12) * least_nearby(covered, round(RIM * zoom))
