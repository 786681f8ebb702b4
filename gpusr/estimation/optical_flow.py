"""Optical flow from a view to the reference's, by OpenCV's dense inverse search.

Flow between aliased frames is noisier than a good homography, so each place keeps the simplest motion that
explains it. Shifts (h, w, 2) take a view's pixels to where the reference shows the same.
"""

import cv2
import numpy as np

from ..geometry.homography import grid_points
from ..runtime.arrays import HostArray
from ..runtime.filters import blurred
from .views import View

# In pixels. Misfits are compared over the first, and without shading wider than the second.
NEIGHBOURHOOD, SHADING = 2.5, 4.0
# Flow replaces the homography by degrees: as it differs by more pixels, and explains more of the misfit.
LEAST_SHIFT, SURE_SHIFT, SURE_GAIN = 0.25, 0.6, 0.2
# In pixels. Larger views are searched at half their size, and the refits of the mesh find the rest.
MOST_SEARCHED = 2**19


class Matcher:
    def __init__(self, reference: View) -> None:
        self._reference, self._detail = reference, _detail(reference.grey)
        self._grid = grid_points(reference.grey.shape, np.float32).copy()
        self._search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
        self._search.setFinestScale(int(reference.grey.size > MOST_SEARCHED))

    def best(self, view: View, neighbour: tuple[View, HostArray] | None = None) -> HostArray:
        """At each place the best of no shift, the way through a neighbour, and the direct way."""
        detail, best = _detail(view.grey), np.zeros_like(self._grid)
        misfit = self._misfit(detail, best)

        def consider(shifts: HostArray) -> None:
            its_misfit = self._misfit(detail, shifts)
            np.copyto(best, shifts, where=(its_misfit < misfit)[..., None])
            np.minimum(misfit, its_misfit, out=misfit)

        if neighbour:
            consider(self._by_way_of(*neighbour, view))
        guess = blurred(best, 1)
        consider(self._by_way_of(View(*(self._moved(each, guess) for each in self._reference)), guess, view))
        return best

    def simplest(self, view: View, shifts: HostArray) -> HostArray:
        """The shifts, and 0 where the homography does as well."""
        still, misfit = self._misfits(view, shifts)
        needed = np.clip((blurred(_lengths(shifts), 1.5) - LEAST_SHIFT) / (SURE_SHIFT - LEAST_SHIFT), 0, 1)
        needed *= np.clip(blurred(1 - (misfit + 1e-7) / (still + 1e-7), 2) / SURE_GAIN, 0, 1)
        return np.asarray(shifts * needed[..., None])

    def moving(self, view: View) -> HostArray:
        """(h, w): where the flow fits well, and no homography does."""
        shifts = blurred(self.best(view), 2)
        still, misfit = self._misfits(view, shifts)
        fits = (misfit < 0.4 * still) & (misfit < 0.1 * blurred(_detail(view.grey) ** 2, NEIGHBOURHOOD))
        # Any smooth blob matches some other, as patches of haze do, so the finest detail must agree as well.
        ours, theirs = (each - blurred(each, 1) for each in (self._detail, _detail(view.grey)))
        before, after = (
            blurred((each - theirs) ** 2, NEIGHBOURHOOD) for each in (ours, self._moved(ours, shifts))
        )
        fits &= after < 0.5 * before
        known = blurred(view.known * self._moved(self._reference.known, shifts), SHADING) > 0.95
        shifted = np.minimum(_lengths(shifts), _lengths(shifts - self._homography_of(shifts))) > 0.15
        return np.asarray(known & fits & shifted)

    def _homography_of(self, shifts: HostArray) -> HostArray:
        """The shifts of the one that fits most places."""
        stride = max(1, int(np.sqrt(shifts[..., 0].size / 1000)))
        points = self._grid[::stride, ::stride].reshape(-1, 2)
        matrix = cv2.findHomography(points, points + shifts[::stride, ::stride].reshape(-1, 2), cv2.LMEDS)[0]
        return np.asarray(
            cv2.perspectiveTransform(self._grid, np.eye(3) if matrix is None else matrix) - self._grid
        )

    def _by_way_of(self, other: View, its_shifts: HostArray, view: View) -> HostArray:
        ours = np.where(view.known > 0.5, view.grey, other.grey)
        step = self._search.calc(
            _as_bytes(ours), _as_bytes(np.where(other.known > 0.5, other.grey, ours)), None
        )
        return np.asarray(step + self._moved(its_shifts, step))

    def _misfits(self, view: View, shifts: HostArray) -> tuple[HostArray, HostArray]:
        """Without the shifts, and with them."""
        detail = _detail(view.grey)
        return blurred((self._detail - detail) ** 2, NEIGHBOURHOOD), self._misfit(detail, shifts)

    def _misfit(self, detail: HostArray, shifts: HostArray) -> HostArray:
        return blurred((self._moved(self._detail, shifts) - detail) ** 2, NEIGHBOURHOOD)

    def _moved(self, picture: HostArray, shifts: HostArray) -> HostArray:
        kind = cv2.INTER_CUBIC if picture.ndim == 2 else cv2.INTER_LINEAR
        return np.asarray(
            cv2.remap(picture, self._grid + shifts, None, kind, borderMode=cv2.BORDER_REPLICATE)
        )


def _detail(grey: HostArray) -> HostArray:
    """Without the aliasing and the shading, in both of which frames differ."""
    return np.asarray(blurred(grey, 0.7) - blurred(grey, SHADING))


def _lengths(shifts: HostArray) -> HostArray:
    return np.asarray(np.sqrt(shifts[..., 0] ** 2 + shifts[..., 1] ** 2))


def _as_bytes(grey: HostArray) -> HostArray:
    return np.asarray(np.clip(grey * 235 + 10.5, 0, 255), np.uint8)
