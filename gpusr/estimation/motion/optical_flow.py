"""Optical flow from a view to the reference's, by OpenCV's dense inverse search.

Flow between aliased frames is noisier than a good homography, so each place keeps the homography unless the
flow does clearly better. Shifts (h, w, 2) take a view's pixels to where the reference shows the same.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import cv2
import numpy as np

from ...camera.colour import binomial_blur
from ...geometry.homography import grid_points
from ...runtime.arrays import HostArray
from ...runtime.filters import blurred, greatest_nearby
from .views import KNOWN, View

# In pixels: the σ of the neighbourhood over which residuals are compared.
NEIGHBOURHOOD = 2.5
# In pixels. Flow replaces the homography by degrees from this length on, and wholly from twice as much.
LEAST_SHIFT = 0.25
# The share of the squared residual that the flow must explain in order to count in full. A flow fits if
# it leaves less than this share of the detail.
SURE_SHARE = 0.3
# In working units, in which nearly all of a picture lies below 1. A bright star or a lamp glares above this.
GLARE = 2
# In pixels: how far such a thing rules the comparison of residuals around it.
GLARE_REACH = 10
# In pixels. Its outline changes by up to this much with seeing, clipping and bleeding, while it stands still.
GLARE_SHIFT = 2
# In pixels. A larger view is searched at half its size, with patches that lie 4 px apart in place of 3. The
# refits of the mesh find the rest.
LARGE_SIDE = 800


class Match(NamedTuple):
    shifts: HostArray
    detail: HostArray  # the view's
    unmoved: HostArray  # the local mean of its squared residual, without any shift


class Matcher:
    def __init__(self, reference: View) -> None:
        self._reference = reference
        self._detail = _detail(reference.grey)
        self._grid = grid_points(reference.grey.shape, np.float32).copy()

    def best(self, view: View, ways: Sequence[HostArray] = ()) -> Match:
        """At each place the best of no shift, a way through other views, and the direct way.

        `ways` is a chain of flows: from this view to the next, and so on to the reference's.
        """
        detail = _detail(view.grey)
        best = np.zeros_like(self._grid)
        unmoved = self._error(detail, None)
        error = unmoved.copy()

        def consider(shifts: HostArray) -> None:
            its_error = self._error(detail, shifts)
            cv2.copyTo(shifts, (its_error < error).view(np.uint8), best)
            np.minimum(error, its_error, out=error)

        if ways:
            consider(reduce(self._joined, ways))
            guess = blurred(best, 1)
            nearer = View(*(self._moved(each, guess) for each in self._reference))
            consider(self._joined(shifts_between(view, nearer), guess))
        else:
            consider(shifts_between(view, self._reference))
        return Match(best, detail, unmoved)

    def shrunk(self, match: Match) -> HostArray:
        """The shifts, shrunk to 0 where the homography does as well."""
        length = np.clip(blurred(_lengths(match.shifts), 2) / LEAST_SHIFT - 1, 0, 1)
        share = _explained(match.unmoved, self._error(match.detail, match.shifts), 50)
        return np.asarray(match.shifts * (length * np.clip(share / SURE_SHARE, 0, 1))[..., None])

    def moving(self, view: View) -> HostArray:
        """(h, w): where the flow fits well, and surely better than the homography."""
        shifts, detail, unmoved = self.best(view)
        shifts = blurred(shifts, 2)
        error = self._error(detail, shifts)
        known = _shading(view.known * self._moved(self._reference.known, shifts)) > KNOWN
        # Any flow lessens the residual of a thing that only one frame shows, but none makes it fit.
        fits = error < SURE_SHARE * blurred(detail**2, NEIGHBOURHOOD)
        # What another homography explains is left to the refinement of this one.
        lengths = np.minimum(_lengths(shifts), 2 * _lengths(shifts - self._homography_of(shifts)))
        glaring = greatest_nearby(view.grey, GLARE_REACH) > GLARE
        local = (lengths > GLARE_SHIFT) | ((lengths > LEAST_SHIFT) & ~glaring)
        # Compression's errors lie on the edges of its blocks, so the noise is taken from above the median.
        return np.asarray(known & fits & local & (_explained(unmoved, error, 75) > SURE_SHARE))

    def _homography_of(self, shifts: HostArray) -> HostArray:
        """The shifts of the one that fits most places, by the least median of squares."""
        stride = max(1, int(np.sqrt(shifts[..., 0].size / 1000)))
        points, moves = (each[::stride, ::stride].reshape(-1, 2) for each in (self._grid, shifts))
        matrix = cv2.findHomography(points, points + moves, cv2.LMEDS)[0]
        return np.asarray(
            cv2.perspectiveTransform(self._grid, np.eye(3) if matrix is None else matrix) - self._grid
        )

    def _joined(self, first: HostArray, then: HostArray) -> HostArray:
        return np.asarray(first + self._moved(then, first))

    def _error(self, detail: HostArray, shifts: HostArray | None) -> HostArray:
        theirs = self._detail if shifts is None else self._moved(self._detail, shifts)
        return blurred((theirs - detail) ** 2, NEIGHBOURHOOD)

    def _moved(self, picture: HostArray, shifts: HostArray) -> HostArray:
        kind = cv2.INTER_CUBIC if picture.ndim == 2 else cv2.INTER_LINEAR
        return np.asarray(
            cv2.remap(picture, self._grid + shifts, None, kind, borderMode=cv2.BORDER_REPLICATE)
        )


def shifts_between(view: View, other: View) -> HostArray:
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)  # Threads cannot share one.
    is_large = max(view.grey.shape) > LARGE_SIDE
    search.setFinestScale(int(is_large))
    search.setPatchStride(3 + is_large)
    ours = np.where(view.known > 0.5, view.grey, other.grey)
    return np.asarray(
        search.calc(_as_bytes(ours), _as_bytes(np.where(other.known > 0.5, other.grey, ours)), None)
    )


def _explained(before: HostArray, after: HostArray, percentile: int) -> HostArray:
    """(h, w): the share of the squared residual that shifts explain, beyond what noise would.

    The noise is that percentile of what they leave.
    """
    noise = float(np.percentile(after[::4, ::4], percentile))
    return blurred((before - after - noise) / (before + noise + 1e-7), 2)


def _detail(grey: HostArray) -> HostArray:
    """Without the aliasing and the shading, in both of which frames differ."""
    return np.asarray(binomial_blur(grey) - _shading(grey))


def _shading(grey: HostArray) -> HostArray:
    return blurred(grey, 4)


def _lengths(shifts: HostArray) -> HostArray:
    return np.asarray(np.sqrt(shifts[..., 0] ** 2 + shifts[..., 1] ** 2))


def _as_bytes(grey: HostArray) -> HostArray:
    """With a little room below 0 and above 1, for noise."""
    return np.asarray(np.clip(grey * 235 + 10, 0, 255), np.uint8)
