"""What the methods do about clipped samples.

Such a sample is censored: it only says that the scene is no darker.
"""

import numpy as np

from ..runtime.arrays import Array, ArrayModule, module_of
from ..runtime.filters import gaussian, greatest_nearby, least_nearby, smooth
from ..runtime.fusion import fused, per_plane
from .problem import LEAST_COVERAGE, SLIGHT, Problem

# In frame pixels: how far around its clipped samples a long exposure gives way, and the σ over which it comes
# back. That holds a star's core. A wider rim would ring each lamp with the short exposures' noise.
RIM = 1
FADE = 2 / 3
# In frame pixels: how far a clipped sample changes `exposure_shares`. A tile needs that much more margin.
REACH_OF_SHARES = RIM + 4 * FADE
# As a share of a clipped sample's value: the error of a gain. If the average shows more, it is too dark.
GAIN_ERROR = 0.02
# After so many rounds, the weights on neighbouring pixels differ by a few percent.
BALANCINGS = 3
# Each round drops at least half of the exposures that are left, so these serve a bracket of eight.
SIFTINGS = 3
# In frame pixels. A wider clipped area looks flat, and not like a ring.
CORE_RADIUS = 4
# As a share of the samples at a place. The rest may be rays, or lie on the rim of a highlight.
NEARLY_ALL = 0.9
# As a share of its mask: what a clipped sample keeps if it is too dark, so that its pixels stay covered.
LAST_RESORT = 10 * LEAST_COVERAGE


def underestimates(problem: Problem, relative: Array) -> Array:
    """(1, k, h, w): True for the clipped samples that the frames' average shows to be too dark.

    `relative` are the problem's `relative_weights`.
    """
    found = problem.projector.xp.zeros(relative.shape, bool)
    if problem.clipped is None:
        return found
    # Where every exposure clips, each round drops the longer ones, until the highest bound is left.
    for _ in range(SIFTINGS if problem.job.mixes_exposures else 1):
        predicted = problem.sampler.project(problem.average(relative * ~found))
        found |= (problem.clipped & (predicted > (1 + GAIN_ERROR) * problem.data)).any(axis=0)
    return found


def without_underestimates(problem: Problem) -> Array:
    """The masks, in which the `underestimates` count only where no other does.

    At the edge of a shorter exposure they can be all that a pixel has, and a weight of 0 would leave a hole.
    """
    if problem.clipped is None:
        return problem.weights
    is_too_dark = underestimates(problem, problem.relative_weights())
    return problem.projector.xp.where(is_too_dark, LAST_RESORT * problem.weights, problem.weights)


def unmeasured_highlights(problem: Problem) -> Array | None:
    """(c, H, W): True where nearly every sample is clipped. None if no sample is.

    A longer exposure's clipped samples hardly count, since a shorter one may have measured that light.
    """
    if problem.clipped is None:
        return None
    says = per_plane(problem.weights, np.where(problem.job.overexposed, SLIGHT, 1))
    (votes,) = _votes(problem.clipped, problem.weights, says)
    return problem.spread(problem.sampler.back_project(votes)) > LEAST_COVERAGE / problem.zoom**2


@fused
def _votes(xp: ArrayModule, clipped: Array, weights: Array, says: Array) -> tuple[Array]:
    """Their sum is positive where the clipped samples have nearly all of the weight."""
    in_favour = weights * clipped
    against = weights - in_favour
    return ((1 - NEARLY_ALL) * says * in_favour - NEARLY_ALL * against,)


def with_cores_filled(image: Array, highlights: Array | None, zoom: float) -> Array:
    """Raises the clipped core of a star or a lamp to the level of its rim, by a morphological closing.

    The samples around it lead the rim above the clipping level, but nothing lifts the middle, where any
    higher value fits as well. That would leave a ring.
    """
    if highlights is None:
        return image
    reach = round(CORE_RADIUS * zoom)
    return module_of(image).where(highlights, least_nearby(greatest_nearby(image, reach), reach), image)


def exposure_shares(problem: Problem) -> Array:
    """Like the masks: a factor on each, for frames that differ in exposure. It is about 1 in the mean.

    The shorter exposures take over the whole of a highlight. Were they to fill in only its clipped middle,
    the average would spread that light outward, where the longer ones outweigh it, and a star would lose
    flux.
    """
    xp = problem.projector.xp
    shares = problem.relative_weights() / (problem.weights + 1e-30)
    if problem.clipped is None:
        return shares
    clipped = problem.clipped.any(axis=0, keepdims=True).astype(np.float32)
    near = smooth(greatest_nearby(clipped, RIM), gaussian(FADE))
    shares *= xp.maximum(1 - near, SLIGHT) ** 2
    # The dark side of an edge must not outweigh the bright one, so the weights are evened out over the image,
    # by iterative proportional fitting.
    counted = problem.density(problem.weights)
    for _ in range(BALANCINGS):
        shares /= problem.sampled((problem.density(problem.weights * shares) / (counted + 1e-20))[None])
    return shares
