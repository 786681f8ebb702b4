"""The output's grid: the reference frame, all that the frames show, what they share, or a FITS file's."""

import numpy as np

from ..geometry.extent import common_of, edge_of, shares_within, union_of
from ..geometry.grid import Grid
from ..model.model import Model
from ..registration.outcome import Registration
from ..registration.sky import OUTSIDE, Sky

REFERENCE = "reference"
UNION = "union"
COMMON = "common"
EXTENTS = REFERENCE, UNION, COMMON
MOST_OUTPUT_PIXELS = 2**33
# As a share of all that the frames show. If more is lost, the run says so.
MOST_LOST = 0.25


def grid_of(extent: object, model: Model, sky: Sky | None) -> Grid:
    """From a model that is still on the reference's grid."""
    grid = model.motion.grid
    if sky and sky.grid:
        grid = sky.grid
    elif extent == UNION:
        grid = Grid.over(union_of(model.outlines), grid.zoom)
    elif extent == COMMON:
        grid = Grid.over(common_of(model.outlines), grid.zoom)
        if not min(grid.region.shape):
            raise ValueError('no place is common to all the frames: leave some out, or use extent="union"')
    if (size := grid.shape[0] * grid.shape[1]) > MOST_OUTPUT_PIXELS:
        raise ValueError(
            f"the output would have {size:,} pixels, over the limit of {MOST_OUTPUT_PIXELS:,}: "
            "lower the zoom, take fewer frames, or choose a smaller extent"
        )
    return grid


def lost_outside(model: Model, registration: Registration) -> list[str]:
    """The warning for an output that is the reference frame, and leaves out much of the others."""
    shares = shares_within(model.outlines, edge_of(model.motion.region))
    lost = 1 - np.sum(shares) / (len(shares) + sum(each.reason == OUTSIDE for each in registration.verdicts))
    message = f"{lost:.0%} of what the frames show lies outside the reference frame; --extent union keeps it"
    return [message] if lost > MOST_LOST else []
