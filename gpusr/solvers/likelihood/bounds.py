"""The least light that each pixel of the image can have, in any scene."""

import numpy as np

from ...runtime.arrays import Array, ArrayModule, module_of
from ...runtime.filters import gaussian, greatest_nearby, least_nearby, smooth
from ...runtime.fusion import fused
from ..problem import Problem

# In frame pixels: how far the pit or the ring beside a bright thing reaches.
REACH = 5
# A thin dark feature may be so many times deeper than it is in the average.
DEEPENING = 12


def least_light(problem: Problem, average: Array, cores: Array | None) -> Array:
    """(c, H, W), from an `average` that also has the anchor's dark things, and the `clipped_cores`."""
    noise = problem.model.sensor.noise.sigma / np.sqrt(problem.job.depth, dtype=np.float32)
    floor = no_undershoot(average, problem.zoom, noise, shares_dips=bool(problem.cfa))
    if problem.job.mixes_exposures:
        # Their shadows are lifted for the screen, where a pit would be a black speck.
        ground = least_nearby(average, round(problem.zoom))
        floor = module_of(floor).maximum(floor, ground - abs(ground) / 3 - noise)
    # Where nearly every sample is clipped, the scene is no darker than they are.
    return floor if cores is None else module_of(floor).where(cores, average, floor)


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
