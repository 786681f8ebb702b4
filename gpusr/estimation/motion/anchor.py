"""Chooses the anchor: the frame that shows the scene by definition, and wins where the frames disagree."""

import numpy as np

from ...camera.reader import Reader
from ...model.model import Model
from ...runtime.arrays import HostArray
from ...runtime.filters import gaussian, smooth
from .views import Views

# A frame is alone in its dissent when that has this many times the usual energy.
ALONE = 9
# As a share of the picture. Where the reference differs over less, that is a subject, such as a bird.
LEAST_SPOILED = 0.05


def choose_anchor(reader: Reader, model: Model, budget: int) -> int:
    """The reference, unless a cloud or a glitch spoils it alone; then the most typical frame near it."""
    nearest = sorted(range(len(model.frames)), key=lambda index: abs(index - model.reference))[:6]
    if len(nearest) < 4:
        return model.reference
    views = Views(reader, model, budget, most_pixels=256**2)
    greys, known = map(np.array, zip(*views.map(views.__getitem__, nearest), strict=True))
    return nearest[most_typical(greys, known.min(axis=0) > 0.5)]


def most_typical(greys: HostArray, known: HostArray) -> int:
    """0, unless the first of these aligned pictures (k, h, w) differs alone over a good part of them."""
    # Smoothing keeps a frame's sharpness or noise from passing for dissent.
    squares = smooth((greys - np.median(greys, axis=0)) * known, gaussian(2)) ** 2
    energies = squares.sum(axis=(1, 2))
    own = squares[0]
    if energies[0] <= ALONE * np.median(energies):
        return 0
    # With more than half spoiled, the frames have too little in common to overrule it.
    share = np.mean(16 * own > np.quantile(own, 1 - LEAST_SPOILED / 10))
    return int(np.argmin(energies)) if LEAST_SPOILED < share < 0.5 else 0
