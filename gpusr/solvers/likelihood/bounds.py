"""The least light that each pixel of the image can have, in any scene."""

import numpy as np

from ...runtime.arrays import Array, ArrayModule, module_of
from ...runtime.filters import gaussian, greatest_nearby, least_nearby, smooth
from ...runtime.fusion import fused
from ..problem import Problem
from .enlarging import enlarged

# In frame pixels: how far the pit or the ring beside a bright thing reaches.
REACH = 5
# A thin dark feature may be so many times deeper than it is in the average.
DEEPENING = 12
# As a share of the ground's light: how much darker a pixel may be, if the frames differ in exposure.
DEEPEST_PIT = 1 / 3
# As a share of the anchor's clipped value: a floor that leaves room for an error of its gain.
NEARLY_WHITE = 0.9


def least_light(problem: Problem, average: Array, highlights: Array | None) -> Array:
    """(c, H, W), from an `average` with the anchor's dark things, and the `unmeasured_highlights`."""
    noise = problem.model.sensor.noise.sigma / np.sqrt(problem.job.depth, dtype=np.float32)
    floor = no_undershoot(average, problem.zoom, noise, shares_dips=bool(problem.cfa))
    if problem.job.mixes_exposures:
        # Their shadows are lifted for the screen, where a pit would be a black speck.
        ground = least_nearby(average, round(problem.zoom))
        floor = module_of(floor).maximum(floor, ground - DEEPEST_PIT * abs(ground) - noise)
    # Where nearly every sample is clipped, the scene is no darker than they are.
    return floor if highlights is None else module_of(floor).where(highlights, average, floor)


def raised_to_anchors_white(problem: Problem, anchor: int, floor: Array, average: Array) -> Array:
    """Where the anchor clips, it still shows that a dark thing in a shorter exposure is not there."""
    if problem.clipped is None:
        return floor
    xp = problem.projector.xp
    clipped = problem.clipped[:, anchor].max(axis=0, keepdims=True).astype(np.float32)
    # A dilation by one pixel closes the gaps that noise leaves, and an erosion by two then drops the rim.
    inner = least_nearby(greatest_nearby(clipped, 1), 2)
    is_inside = problem.polygons.back_project_frame(inner, anchor) * problem.zoom**2 > 1 / 2
    white = NEARLY_WHITE * enlarged(problem, anchor, problem.data[:, anchor], average)
    return xp.where(is_inside, xp.maximum(floor, white), floor)


def no_undershoot(average: Array, zoom: float, noise: float, *, shares_dips: bool = False) -> Array:
    """Blur never darkens the ground beside a bright thing, so what is darker there must show in the average.

    The image may go below the ground by a multiple of the deepest dip in the average nearby. That allowance
    fades where something far brighter is near, since there an undershoot is likelier to be its ringing.
    A mosaic's red and blue miss fine dips that its green shows, so with `shares_dips` the deepest counts.
    """
    reach = round(REACH * zoom)
    ground = least_nearby(smooth(average, gaussian(zoom)), reach)
    least = least_nearby(average, reach)
    if shares_dips:
        least = ground - (ground - least).max(axis=0)
    return _below_ground(ground, least, greatest_nearby(average, reach), noise)[0]


@fused
def _below_ground(xp: ArrayModule, ground: Array, least: Array, most: Array, noise: float) -> tuple[Array]:
    depth = xp.maximum(ground - least, 0) + noise
    return (ground - DEEPENING * depth * depth / (depth + xp.abs(most - ground) / DEEPENING),)
