"""Chooses the anchor: the frame that shows the scene by definition, and wins where the frames disagree."""

import numpy as np

from ...camera.reader import Reader
from ...model.model import Model
from ...runtime.arrays import HostArray
from ...runtime.filters import gaussian, smooth
from .views import Views

# The reference is compared with so many frames next to it, and with so many more from all over the burst.
NEAR_FRAMES = 5
FAR_FRAMES = 4
# A frame is an outlier if its difference from the others has this many times the usual energy.
OUTLIER_RATIO = 9
# As a share of the picture. Where the reference differs over less, that is a subject, such as a bird.
LEAST_SPOILED = 0.05
# In pixels of a view: the σ that keeps a frame's sharpness or noise from passing for a difference; and the σ
# that leaves little but clouds.
FINE_SIGMA = 2
BROAD_SIGMA = 6
# In working units. A fainter cloud does no harm.
FAINTEST_CLOUD = 0.002


def choose_anchor(reader: Reader, model: Model, budget: int) -> int:
    """The reference, unless a cloud or a glitch spoils it; then a frame that is like the others."""
    by_distance = sorted(range(len(model.frames)), key=lambda number: abs(number - model.reference))
    if len(by_distance) < 4:
        return model.reference
    near = by_distance[: NEAR_FRAMES + 1]
    far = by_distance[len(near) :]
    numbers = near + far[:: -max(1, len(far) // FAR_FRAMES)][:FAR_FRAMES]
    views = Views(reader, model, budget, most_pixels=256**2)
    greys, known = map(np.array, zip(*views.map(views.__getitem__, numbers), strict=True))
    typical = most_typical(greys[: len(near)], known[: len(near)].min(axis=0) > 0.5)
    return numbers[clearest(greys, known.min(axis=0) > 0.5) or typical]


def most_typical(greys: HostArray, known: HostArray) -> int:
    """0, unless the first of these aligned pictures (k, h, w) differs alone over a good part of them."""
    squares = smooth((greys - np.median(greys, axis=0)) * known, gaussian(FINE_SIGMA)) ** 2
    energies = squares.sum(axis=(1, 2))
    own = squares[0]
    if energies[0] <= OUTLIER_RATIO * np.median(energies):
        return 0
    # With more than half spoiled, the frames have too little in common to overrule it.
    share = np.mean(16 * own > np.quantile(own, 1 - LEAST_SPOILED / 10))
    return int(np.argmin(energies)) if LEAST_SPOILED < share < 0.5 else 0


def clearest(greys: HostArray, known: HostArray) -> int:
    """0, unless the first of these aligned pictures (k, h, w) is under patchy cloud; then a clear one.

    No two clouds are alike, so three frames that agree all over are clear, even if most others are not.
    """
    if known.mean() < 1 / 4:
        return 0
    usual = np.median(greys, axis=0)
    # The differences are winsorised, or the fits below would spread a bird or a wild pixel over the picture.
    differences = greys - usual
    most = 2 * np.quantile(np.abs(differences[:, known]), 1 - LEAST_SPOILED, axis=1)[:, None, None]
    greys = usual + differences.clip(-most, most)
    # What follows the scene's brightness is another exposure, under a camera's tone curve.
    tones = np.stack([usual, *(usual.clip(0, 1) ** power for power in range(4))])
    curves = np.linalg.lstsq(tones[:, known][:, ::5].T, greys[:, known][:, ::5].T)[0]
    rest = (greys - np.tensordot(curves.T, tones, 1)) * known
    # What whole rows and columns share is flicker or a sloping sky, which a shading takes out.
    for axis in (1, 2):
        rest -= (
            known
            * rest.sum(axis=axis, keepdims=True)
            / np.maximum(known[None].sum(axis=axis, keepdims=True), 1)
        )
    some = known[::4, ::4]
    fine, broad = (
        smooth(np.float32(rest), gaussian(sigma))[:, ::4, ::4][:, some] for sigma in (FINE_SIGMA, BROAD_SIGMA)
    )
    # The median leaves out the things that move.
    distances = np.median((broad[:, None] - broad) ** 2, axis=2)
    to_second_nearest = np.sort(distances, axis=1)[:, 2]
    best = int(np.argmin(to_second_nearest))
    is_alone = to_second_nearest[0] > OUTLIER_RATIO * to_second_nearest[best] + FAINTEST_CLOUD**2
    # Parallax also makes a frame differ all over, but in its detail.
    is_broad = distances[0, best] > np.median((fine[0] - fine[best]) ** 2) / 3
    return best if is_alone and is_broad else 0
