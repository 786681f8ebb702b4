"""Chooses the prior's weight λ: it is the one under which each half of the frames best predicts the other.

A half's witness is its picture at the least λ, which keeps all that its frames show. The other half's trials
are compared with it. Its noise is independent of theirs, and adds nearly the same to every distance. The
nearest trial is thus also nearest to the scene, as in Noise2Noise (Lehtinen and others, 2018).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ...model.noise import Noise
from ...priors.edge_preserving import EdgePreservingPrior
from ...registration.sampling import phase_variety
from ...runtime.arithmetic import mean_product
from ...runtime.arrays import Array, module_of
from ...runtime.filters import gaussian, smooth
from ...solvers.gradients import gradient_energy
from ...solvers.likelihood.weights import OUTLIER_LIMIT
from ...solvers.reweighted import Estimate
from .halves import Half

# The factor from one λ to the next. A parabola finds what lies between.
STEP = 3.0
# The values of λ that are tried. The first is so slight that it keeps all that a half shows, noise included.
DAMPINGS = 0.02 * STEP ** np.arange(9)
# The search starts from this one of them, which suits a typical burst.
TYPICAL = 3
# Twice the frames double the data term. Independent noise averages out, so against it λ can stay. Shared
# errors do not, so against them λ must double. Real frames have both, and get the geometric mean.
WHOLE_OVER_HALF = 2**0.5
# Meshes are fitted to the image of all frames, so both halves share their errors and agree on too much.
# Where all samples lie under a mesh, λ is greater by this share. So it is where a mesh is called for
# but turned off.
UNDER_MESHES = 0.5
# In frame pixels: the model's own error in the bursts that the typical λ suits.
TYPICAL_ROUGHNESS = 0.03
# The squared gradient at which a place counts half, in units of the prior's σ² over the number of frames.
FAINT = 25


def unchecked_prior(prior: EdgePreservingPrior, noise: Noise) -> EdgePreservingPrior:
    """For frames that have no equal halves: the typical λ, raised by the variance of the model's own error.

    Wind, glare and a camera's sharpening make exposures differ along edges, and a weak prior would explain
    that by speckle. λ is the noise's variance over the scene's, so it grows as that error's square.
    """
    return replace(prior, damping=round(prior.damping * max(noise.roughness / TYPICAL_ROUGHNESS, 1) ** 2, 3))


def best_prior(
    estimate: Estimate, halves: Sequence[Half], prior: EdgePreservingPrior, weight: Array, haze: float
) -> tuple[EdgePreservingPrior, list[Array]]:
    """The prior for all frames, and the best picture of each of the two halves.

    `prior` has the first guess of λ, and `weight` (H, W) is how well both cover each pixel. `haze` is from
    0 to 1, as `haze_share` gives it.
    """
    weight = weight * _interest(estimate)
    if not weight.any():
        return prior, pictures_for(estimate, halves, prior)
    backend = estimate.problem.backend
    witnesses = backend.map(lambda half: half.solved(replace(prior, damping=float(DAMPINGS[0]))), halves)
    least = np.inf
    best = witnesses

    @cache
    def distance(index: int) -> float:
        nonlocal least, best
        trial = replace(prior, damping=float(DAMPINGS[index]))
        pictures = backend.map(lambda half: half.solved(trial), halves) if index else witnesses
        pairs = zip(pictures, reversed(witnesses), strict=True)
        value = sum(_distance(*pair, weight, estimate.weights.sigma) for pair in pairs)
        if value < least:
            least = value
            best = pictures
        return value

    index = _downhill(distance, TYPICAL, len(DAMPINGS) - 1)
    found = WHOLE_OVER_HALF * float(DAMPINGS[0]) * STEP**index
    damping = found * (1 + UNDER_MESHES * float(estimate.moved.mean()))
    if min(half.count for half in halves) == 1:
        # One frame cannot tell its aliasing from noise, so its choice counts no more than the first guess.
        damping = math.sqrt(damping * prior.damping)
    # Frames from one position share their aliasing, so their halves agree on more than is real.
    # The stripes that haze draws grow too slowly to show in a half's short solve.
    least_damping = prior.damping * max((1 - phase_variety(estimate.problem.motion)) ** 2, haze)
    # More digits would mean nothing. With fewer, back ends that round it either way differ in their pictures.
    chosen = replace(prior, damping=float(f"{max(damping, least_damping):.3g}"))
    # The best trial stands for the chosen λ, unless that has moved by more than half a step.
    if abs(math.log(chosen.damping / found, STEP)) > 1 / 2:
        best = pictures_for(estimate, halves, chosen)
    return chosen, best


def pictures_for(estimate: Estimate, halves: Sequence[Half], prior: EdgePreservingPrior) -> list[Array]:
    """The halves' pictures that stand for a result from all frames under this prior."""
    own = replace(prior, damping=prior.damping / WHOLE_OVER_HALF)
    return estimate.problem.backend.map(lambda half: half.solved(own), halves)


def _downhill(function: Callable[[int], float], start: int, last: int) -> float:
    """Where a function of 0, 1, … `last` is least, refined by a parabola through the best three.

    The witnesses give its value at 0 with no further solve, and that often shows which way to go.
    """
    here = start
    direction = 1 if function(0) > function(here) > function(here + 1) else -1
    while 0 <= here + direction <= last and function(here + direction) < function(here):
        here += direction
    if function(0) <= function(here):  # The least λ may beat that local minimum.
        here = 0
    if not 0 < here < last:
        return here
    below, middle, above = (function(here + each) for each in (-1, 0, 1))
    return here + float(np.clip((below - above) / (2 * max(below - 2 * middle + above, 1e-30)), -1, 1))


def _interest(estimate: Estimate) -> Array:
    """(H, W), from 0 to 1: how clearly each place shows anything.

    An empty sky is best predicted by the greatest λ, and would otherwise outvote the faint stars in it.
    """
    zoom = estimate.problem.zoom
    energy = gradient_energy(smooth(estimate.image, gaussian(zoom)), zoom)
    variance = estimate.weights.sigma**2 / (estimate.weights.density * zoom**2 + 1)
    return energy / (energy + FAINT * variance)


def _distance(picture: Array, witness: Array, weight: Array, sigma: Array) -> float:
    """Cauchy's loss, in units of the prior's scale. It keeps a few bright stars from ruling."""
    difference = picture - witness
    ratio = mean_product(difference, difference) / (OUTLIER_LIMIT * sigma * sigma)
    return float((weight * module_of(ratio).log1p(ratio)).sum(dtype=np.float64))
