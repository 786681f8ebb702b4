"""What lens and camera did to all frames alike, as one signed variance: blur above 0, sharpening below.

Predicting left-out frames cannot see it, and a soft scene looks like a soft lens. Undoing too wide a blur
draws halos, so each doubt lowers the estimate.
"""

import math
from typing import NamedTuple

from ..solvers.sharpening import MASK_SIGMA
from .edges import WIDEST, Edges

# The quantile of the edges that speaks for the lens. The others may be soft by nature, or out of focus.
SHARPEST = 0.12
# A lens piles its edges up at one width. So much of their spread, up to the median, counts against it.
SPREAD_DOUBT = 0.55
# In square frame pixels. Edges spread by up to so much through any lens, and that hardly counts.
USUAL_SPREAD = 0.11
# That usual spread grows by this share of the blur's own variance.
SPREAD_GROWTH = 0.4
# In square frame pixels: the variance that one frame's edges have for want of other frames.
UNRESOLVED = 0.2
# As a share of a step. Wide edges that overshoot by so much were sharpened already, and get no more of it.
SHARPENED = 0.065
# In square frame pixels: the prior narrows wide edges by so much.
STEEPENING = 0.23
# In square frame pixels: it narrows an edge of this variance by half as much.
HALF_STEEPENED = 0.2
# In square frame pixels: the usual response of a camera that has processed its frames, and sharpened them.
PROCESSED = -0.26
# Edges in fewer places may all belong to one soft thing. With this many, half of their variance is believed.
FEW_PLACES = 15
# Scenes have halos too, so the edges move that response only this share of the way.
EDGE_SHARE = 0.15
# In square frame pixels: the variance of a sharp scene's sharpest edges, with its doubt taken off.
SHARP_SCENE = -0.02


class Response(NamedTuple):
    variance: float  # in square frame pixels
    widest: float | None  # in frame pixels: the σ that the edges would allow, or None if there are too few

    @property
    def blur(self) -> float:
        """The σ of the Gaussian that is undone, in frame pixels."""
        return round(math.sqrt(max(self.variance, 0)), 2)

    @property
    def sharpening(self) -> float:
        """The amount of the unsharp mask that is undone."""
        return round(max(0, -self.variance) / MASK_SIGMA**2, 2)


def measure_response(edges: Edges, support: float, processed: float) -> Response:
    """From the edges of a first reconstruction, on which `support` frames' worth of samples fell.

    `processed` is from 0 to 1. In frames that no camera has processed, a halo belongs to the scene.
    """
    sharpest, typical = edges.quantile(SHARPEST), edges.quantile(0.5)
    spread, usual = typical - sharpest, USUAL_SPREAD + SPREAD_GROWTH * max(sharpest, 0)
    doubt = SPREAD_DOUBT * spread * math.tanh((spread / usual) ** 2) + UNRESOLVED / max(support, 1)
    # Toward the width of the profiles, an edge can no longer be told from a slope.
    doubt += max(sharpest, 0) ** 3 / WIDEST**4
    doubt += max(sharpest, 0) * (edges.overshoot / SHARPENED) ** 4
    variance = _before_steepening(sharpest - doubt + processed * PROCESSED)
    variance *= edges.places**8 / (edges.places**8 + FEW_PLACES**8)
    variance += processed * min(PROCESSED + EDGE_SHARE * sharpest, 0)
    return Response(
        variance, round(_before_steepening(sharpest) ** 0.5, 2) if edges.places > FEW_PLACES else None
    )


def _before_steepening(variance: float) -> float:
    """The variance of the blur that leaves edges of this variance in a reconstruction."""
    variance = max(variance - SHARP_SCENE, 0)
    return variance * (1 + STEEPENING / (variance + HALF_STEEPENED))
