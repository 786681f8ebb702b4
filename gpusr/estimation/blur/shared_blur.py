"""The blur that lens and camera gave all frames alike.

Frames cannot check each other for it, and a soft scene looks like a soft lens. So it is read from the
sharpest edges. Undoing too wide a blur draws halos, so each uncertainty lowers the estimate. The constants
were fitted on simulated bursts of photographs, through known blurs.
"""

import math
from typing import NamedTuple

from .edges import WIDEST, Edges

# The quantile of edge widths that is taken as the lens's blur. Wider edges may be soft by nature, or out of
# focus.
SHARPEST = 0.12
# Under a lens's blur most edges have one width, so a wide spread of widths means a soft scene. This share of
# the spread, from the sharpest edges to the median, is taken off the estimate.
SPREAD_PENALTY = 0.55
# In square frame pixels. Edges spread by up to so much through any lens, and that hardly counts.
USUAL_SPREAD = 0.11
# That usual spread grows by this share of the blur's own variance.
SPREAD_GROWTH = 0.4
# In square frame pixels: the edge variance of a single enlarged frame, which more frames take away.
UNRESOLVED = 0.2
# In square frame pixels: the part of that which remains if all frames have one sub-pixel position.
UNSHIFTED = 0.04
# As a share of a step. Wide edges that overshoot by so much were sharpened already, and get no more of it.
SHARPENED = 0.065
# In square frame pixels: the variance of those wide edges. Narrower ones may overshoot more by nature.
WIDE = 0.15
# In square frame pixels: the prior narrows wide edges by so much.
STEEPENING = 0.16
# In square frame pixels: it narrows an edge of this variance by half as much.
HALF_STEEPENED = 0.2
# In cells that hold an edge. Few edges may all belong to one soft thing, so the estimated variance is shrunk
# toward 0, and halved at this count.
FEW_PLACES = 15
# In square frame pixels: the edge variance that is measured in a scene without blur.
SHARP_SCENE = -0.02
# A halo makes a whole edge seem sharper than its core. The core's variance is capped at so many times the
# whole edge's variance, so that a soft photograph that was sharpened to look right is left alone.
MOST_HIDDEN = 4
# In frame pixels. A smaller σ changes nothing that can be seen, and would only cost a convolution.
LEAST_BLUR = 0.1


class SharedBlur(NamedTuple):
    variance: float  # in square frame pixels
    widest: float | None  # in frame pixels: the σ that the edges would allow, or None if there are too few

    @property
    def blur(self) -> float:
        """The σ of the Gaussian that is undone, in frame pixels."""
        return round(math.sqrt(self.variance), 2) if self.variance > LEAST_BLUR**2 else 0.0


def shared_blur_from(edges: Edges, support: float, processed: float, variety: float = 1) -> SharedBlur:
    """From the edges of a first reconstruction, on which `support` frames' worth of samples fell.

    `processed`, from 0 to 1, is how surely a camera has sharpened the frames. It has then chosen how sharp
    they look, and to undo more would raise its halos. `variety` is 0 for frames from one position, and 1 for
    evenly spread ones.
    """
    whole = edges.quantile(SHARPEST) - SHARP_SCENE
    core = edges.core_quantile(SHARPEST)
    margin = _soft_by_nature(edges) + UNRESOLVED / max(support, 1) + UNSHIFTED * (1 - variety) ** 2
    variance = min(core - margin, MOST_HIDDEN * (whole - margin))
    # Toward the width of the profiles, an edge can no longer be told from a slope. This caps σ at 1.3 px.
    variance -= max(core, 0) ** 3 / WIDEST**4
    variance = _before_steepening(variance)
    # The 8th powers make soft switches: at an overshoot of SHARPENED, and at FEW_PLACES.
    variance *= max(1 - (whole / WIDE) ** 2 * (edges.overshoot / SHARPENED) ** 8, 0)
    variance *= edges.places**8 / (edges.places**8 + FEW_PLACES**8)
    variance *= 1 - processed
    widest = round(math.sqrt(max(_before_steepening(whole), variance)), 2)
    return SharedBlur(variance, widest if edges.places > FEW_PLACES else None)


def _soft_by_nature(edges: Edges) -> float:
    """In square frame pixels: how much of the sharpest edges' variance may be the scene's own."""
    sharpest = edges.quantile(SHARPEST)
    spread = edges.quantile(0.5) - sharpest
    usual_spread = USUAL_SPREAD + SPREAD_GROWTH * max(sharpest, 0)
    return SPREAD_PENALTY * spread * math.tanh((spread / usual_spread) ** 2)


def _before_steepening(variance: float) -> float:
    """The variance of the blur that leaves edges of this variance in a reconstruction."""
    variance = max(variance, 0)
    return variance * (1 + STEEPENING / (variance + HALF_STEEPENED))
