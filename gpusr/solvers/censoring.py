"""What the methods do about clipped samples.

Such a sample is censored: it only says that the scene is no darker.
"""

import numpy as np

from ..runtime.arrays import Array
from ..runtime.filters import gaussian, greatest_nearby, least_nearby, smooth
from ..runtime.fusion import per_plane
from .problem import SLIGHT, Problem

# In frame pixels: how far around its clipped samples a long exposure gives way, and the σ over which it comes
# back. That holds a star's core. A wider rim would ring each lamp with the short exposures' noise.
RIM = 1
FADE = 2 / 3
# In frame pixels: how far a clipped sample changes `exposure_shares`. A tile needs that much more margin.
REACH_OF_SHARES = RIM + 4 * FADE
# As a share of a clipped sample's value: the error of a gain. If the others show more, the sample is too
# dark.
GAIN_ERROR = 0.02
# After so many rounds, the weights on neighbouring pixels differ by a few percent.
BALANCINGS = 3
# Each round drops at least half of the exposures that are left, so these serve a bracket of eight.
SIFTINGS = 3
# In frame pixels. A wider clipped area looks flat, and not like a ring.
CORE_RADIUS = 4
# As a share of the samples at a place. Where more are clipped, the rest only reach it from the rim.
CORE_SHARE = 3 / 4


def without_underestimates(problem: Problem) -> Array:
    """The masks, without the clipped samples that other frames show to be too dark."""
    if problem.clipped is None:
        return problem.weights
    relative = problem.relative_weights()
    is_kept = problem.weights > 0
    # Where every exposure clips, each round drops the longer ones, until the highest bound is left.
    for _ in range(SIFTINGS if problem.job.mixes_exposures else 1):
        others = problem.sampler.project(problem.average(relative * is_kept))
        is_kept &= ~(problem.clipped & (others > (1 + GAIN_ERROR) * problem.data)).any(axis=0)
    return problem.weights * is_kept


def with_cores_filled(problem: Problem, image: Array) -> Array:
    """Raises the clipped core of a star or a lamp to the level of its rim, by a morphological closing.

    The samples around it lead the rim above the clipping level, but nothing lifts the middle, where any
    higher value fits as well. That would leave a ring.
    """
    if problem.clipped is None:
        return image
    xp = problem.projector.xp
    # What only the longer exposures clip was measured, and stays as it is.
    weights = problem.weights * per_plane(problem.weights, ~problem.model.overexposed)
    shares = problem.with_data(problem.clipped.astype(np.float32)).average(weights, 0 * image)
    reach = round(CORE_RADIUS * problem.zoom)
    return xp.where(shares > CORE_SHARE, least_nearby(greatest_nearby(image, reach), reach), image)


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
