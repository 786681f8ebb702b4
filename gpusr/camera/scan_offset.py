"""The offset between the odd and the even lines of a sensor that scans both ways, and its removal."""

from typing import NamedTuple

import numpy as np

from ..geometry.window import Window
from ..runtime.arrays import HostArray
from ..runtime.spill import evict
from .readout import Readout

# Of the Lanczos kernel, in pixels to either side. A wider one gives no better picture.
LOBES = 3


class ScanOffset(NamedTuple):
    """Microscopists call it the bidirectional phase offset. Lines are counted from 0."""

    lines: str  # "rows" or "columns"
    shift: float  # in pixels: how far to the right, or down, the odd lines show what the even ones show
    error: float  # the standard error of the shift


class Realignment:
    """Moves the odd lines of one window back. The even lines stay exactly as they are.

    Each method takes planes (..., h, w) that were cut to `source`, and gives planes of the window. A sample
    depends only on its place in the frame, so that all windows agree where they overlap.
    """

    def __init__(self, offset: ScanOffset, window: Window, frame: Window) -> None:
        self._is_turned = offset.lines == "columns"
        if self._is_turned:
            window, frame = _transposed(window), _transposed(frame)
        step = round(offset.shift)
        reach = abs(step) + LOBES
        source = Window(window.x - reach, window.y, window.width + 2 * reach, window.height).clipped(frame)
        self.source = _transposed(source) if self._is_turned else source
        self._odd = np.s_[..., 1 - window.y % 2 :: 2, :]
        self._inner = np.s_[..., window.x - source.x : window.x - source.x + window.width]
        # For each pixel of an odd line: the nearest stored one, which may lie beyond the frame's end.
        self._places = np.arange(window.width) + window.x - source.x + step
        self._fraction = offset.shift - step

    def readout(self, own: Readout, clipping: float) -> Readout:
        """The masks and the calibration go with their samples. The result converts like any other readout."""
        known = np.ones((1, 1, *self.source.shape), bool)
        file_masks = known.copy() if own.file_masks is None else own.file_masks
        for part in (own.file_masks, own.masks):
            if part is not None:
                known &= part > 0
        for part in (own.stored, own.black, own.flat):
            if part is not None:
                known &= np.isfinite(part).all(axis=0)
        # Under the same kernel as the samples, a dark frame still cancels exactly.
        black, flat = (
            None if each is None else self.interpolated(each, known) for each in (own.black, own.flat)
        )
        realigned = own._replace(
            stored=self.interpolated(own.stored, known, clipping),
            file_masks=self._masks(file_masks),
            masks=None if own.masks is None else self._masks(own.masks),
            black=black,
            flat=flat,
        )
        for array in own[1:]:
            evict(array)
        return realigned

    def nearest(self, planes: HostArray) -> HostArray:
        """For what cannot be interpolated, such as whether a sample is clipped."""
        return self._with_odd_lines(planes, self._taken(planes, 0))

    def _masks(self, planes: HostArray) -> HostArray:
        """The end of an odd line, which the scan did not reach, has the weight 0."""
        is_inside = (self._places >= 0) & (self._places < self._along_rows(planes).shape[-1])
        return self._with_odd_lines(planes, self._taken(planes, 0) * is_inside)

    def interpolated(self, planes: HostArray, known: HostArray, clipping: float = np.inf) -> HostArray:
        """Only samples that are `known` bear on others. Those at the level `clipping` stay there."""
        planes = planes.astype(np.result_type(planes.dtype, np.float32))
        taps = np.arange(-LOBES, LOBES + 1)
        distances = taps - self._fraction
        kernel = np.sinc(distances) * np.sinc(distances / LOBES) * (np.abs(distances) < LOBES)
        nearest = self._taken(planes, 0)
        values = nearest.copy()
        with np.errstate(all="ignore"):
            for tap, weight in zip(taps.tolist(), (kernel / kernel.sum()).tolist(), strict=True):
                # The nearest sample stands in for a neighbour that is missing.
                difference = self._taken(planes, tap) - nearest
                values += weight * np.where(self._taken(known, tap), difference, 0)
        return self._with_odd_lines(
            planes, np.where(nearest >= clipping, nearest, np.minimum(values, clipping))
        )

    def _along_rows(self, planes: HostArray) -> HostArray:
        return planes.swapaxes(-1, -2) if self._is_turned else planes

    def _taken(self, planes: HostArray, tap: int) -> HostArray:
        """The odd lines, `tap` pixels on from the nearest sample. The frame's border is repeated."""
        return self._along_rows(planes)[self._odd].take(self._places + tap, axis=-1, mode="clip")

    def _with_odd_lines(self, planes: HostArray, lines: HostArray) -> HostArray:
        whole = self._along_rows(planes)[self._inner].copy(order="K")
        whole[self._odd] = lines
        return self._along_rows(whole)


def _transposed(window: Window) -> Window:
    return Window(window.y, window.x, window.height, window.width)
