"""Measures how far the odd lines of a sensor that scans both ways lie to the side of the even ones.

A slanted scene also shifts each line against the one before, but always the same way. Only the scan's
offset changes its sign from line to line. No motion is needed, so it is measured before the registration.
"""

import numpy as np

from ..camera.reader import Reader
from ..camera.scan_offset import Realignment, ScanOffset
from ..geometry.window import Window
from ..runtime.arrays import HostArray
from .frames import spread_over

# In pixels: the side of the window that is read from a frame, and the shortest that can show an offset.
PROBE_SIDE = 256
SHORTEST_SIDE = 32
# In pixels of all windows together. It bounds the cost, however large the burst.
MOST_SAMPLES = 2**19
# In pixels. Demosaicking and compression leave smaller offsets, and interpolating would gain nothing.
LEAST_OFFSET = 0.2
# As a share of a line's length: the largest offset that is looked for.
LARGEST_OFFSET = 1 / 8
# The correlation's peak is found to this many parts of a pixel.
STEPS = 64
# As a share of the highest peak. A second one above it means a periodic scene, which fits many offsets.
RIVAL_PEAK = 0.75
# In standard errors. Chance gives as much in one burst of 16,000.
SIGNIFICANT = 4
# In pixels: the side of the cells that vote on an offset. Smaller ones would not be independent.
CELL = 8
# As a ratio of powers. Scans give about 1, and mosaics of coloured scenes tens to thousands.
COLOUR_CARRIER = 5
# In spans of the data: brighter samples are cut off, so that a cosmic ray cannot outweigh the scene.
BRIGHTEST = 4


def find_scan_offset(reader: Reader) -> ScanOffset | None:
    """None unless the frames clearly show one."""
    is_turned_alike = len({each.orientation for each in reader.burst.metadata}) == 1
    is_from_camera = reader.cfa or any(each.camera for each in reader.burst.metadata)
    if is_from_camera or min(reader.shape) < SHORTEST_SIDE or not is_turned_alike:
        return None
    probes = _probes(reader)
    found = [_measured(probes, "rows"), _measured(probes.swapaxes(1, 2), "columns")]
    return min((each for each in found if each), key=lambda each: each.error / abs(each.shift), default=None)


def _probes(reader: Reader) -> HostArray:
    """(n, h, w), with NaN where a value is unknown. The windows of large frames lie in different places."""
    height, width = (min(side // CELL * CELL, PROBE_SIDE) for side in reader.shape)
    indices = spread_over(list(range(len(reader.burst))), MOST_SAMPLES // (height * width))
    room = np.subtract(reader.shape, (height, width))
    probes = []
    for number, index in enumerate(indices):
        # Irrational steps spread any number of windows evenly, from the middle on.
        place = (0.5 + number * np.sqrt([2, 3])) % 1
        top, left = (room * place // 2 * 2).astype(int).tolist()
        grey, known = reader.grey(index, Window(left, top, width, height))
        probes.append(np.where(known, np.minimum(grey, BRIGHTEST), np.float32("nan")))
    return np.array(probes)


def _measured(probes: HostArray, lines: str) -> ScanOffset | None:
    """The lines are the rows of the probes."""
    spectra = _Spectra(probes)
    shift = spectra.shift()
    if abs(shift) < LEAST_OFFSET:
        return None
    error = spectra.error()
    is_real = (
        abs(shift) > SIGNIFICANT * error
        and spectra.has_one_peak()
        and _agreement_of_cells(probes, shift) > SIGNIFICANT
        and not _has_colour_carrier(probes)
        and _is_on_both_lattices(probes, shift)
    )
    return _refined(probes, ScanOffset(lines, shift, error)) if is_real else None


def _refined(probes: HostArray, offset: ScanOffset) -> ScanOffset:
    """Measured again without its whole pixels, since rows that end in different places pull it toward 0."""
    step = round(offset.shift)
    moved = probes.copy()
    moved[:, 1::2] = np.roll(probes[:, 1::2], -step, axis=2)
    spectra = _Spectra(moved[..., abs(step) : moved.shape[2] - abs(step)])
    return ScanOffset(offset.lines, step + spectra.shift(), spectra.error())


class _Spectra:
    """The cross-spectra of neighbouring rows: from each even row to the next, and from each odd one."""

    def __init__(self, probes: HostArray) -> None:
        from scipy import fft

        width = probes.shape[2]
        # Rows fade out over an eighth at each end, or their ends would pass for an edge that is not shifted.
        ends = np.minimum(np.arange(1, width), np.arange(width - 1, 0, -1))
        taper = np.sin(np.pi / 2 * np.minimum(8 * ends / width, 1)) ** 2
        rows = fft.rfft(_slopes(probes) * taper.astype(np.float32), width)
        self._frequencies = 2 * np.pi * fft.rfftfreq(width)  # in radians for each pixel
        self._from_even = rows[:, 1:-1:2] * rows[:, :-2:2].conj()
        self._from_odd = rows[:, 2::2] * rows[:, 1:-1:2].conj()
        self._sums = [each.sum(axis=(0, 1), dtype=complex) for each in (self._from_even, self._from_odd)]
        powers = [np.sum(np.abs(rows[:, first::2]) ** 2, axis=(0, 1), dtype=float) for first in (0, 1)]
        # The scene's slant drops out of this product, whose phase is that of twice the offset.
        coherence = self._sums[0] * self._sums[1].conj() / np.maximum(powers[0] * powers[1], 1e-30)
        # Each frequency counts by the inverse variance of its phase, and less toward Nyquist, for aliasing.
        self._weighted = coherence / (1.05 - np.abs(coherence)) * np.cos(self._frequencies / 2) ** 2
        # The generalised cross-correlation, with its lags in pixels.
        reach = round(2 * LARGEST_OFFSET * STEPS * width)
        steps = np.arange(-reach, reach + 1)
        self._lags = steps / STEPS
        self._correlation = fft.irfft(self._weighted, STEPS * width)[steps]

    def shift(self) -> float:
        """Half the lag at which the correlation peaks, or 0 for rows that show nothing."""
        return float(self._lags[self._correlation.argmax()] / 2) if self._correlation.any() else 0.0

    def has_one_peak(self) -> bool:
        is_high = self._correlation > RIVAL_PEAK * self._correlation.max()
        # One peak inside the range rises through this level once, and falls through it once.
        return not is_high[0] and np.count_nonzero(np.diff(is_high)) == 2

    def error(self) -> float:
        """The shift's standard error, from how much frames differ, or bands of rows if that is more.

        Frames that hardly move repeat the same accident of the scene, and so do the rows of a texture.
        """
        weights = np.abs(self._weighted) * self._frequencies
        from_even, from_odd = (weights / np.where(each == 0, 1, each) for each in self._sums)
        # How far each pair of rows in each frame pulls the shift, to first order.
        pulls = (self._from_even @ from_even - self._from_odd @ from_odd).imag
        pulls /= 2 * weights @ self._frequencies
        frames = pulls.sum(axis=1)
        bands = np.add.reduceat(pulls.sum(axis=0), np.arange(0, pulls.shape[1], CELL // 2))
        variances = [len(each) * np.var(each, ddof=1) for each in (frames, bands) if len(each) > 1]
        return float(np.sqrt(max(variances)))


def _slopes(probes: HostArray) -> HostArray:
    """Along the rows, and 0 where they are unknown."""
    slopes = np.diff(probes)
    slopes[np.isnan(slopes)] = 0
    return slopes


def _agreement_of_cells(probes: HostArray, shift: float) -> float:
    """In standard errors: how widely the picture's cells prefer this shift to its opposite.

    Without an offset each vote's sign is chance. No vote exceeds 1, so a few stars or edges cannot decide.
    """
    from scipy import ndimage

    slopes = ndimage.gaussian_filter1d(np.pad(_slopes(probes), ((0, 0), (0, 0), (0, 1))), 1)
    whole = Window.whole(slopes.shape[1:])
    misfits = []
    for each in (shift, -shift):
        moved = Realignment(ScanOffset("rows", each, 0), whole, whole).interpolated(
            slopes, np.isfinite(slopes)
        )
        squares = np.sum(ndimage.correlate1d(moved, [1, -2, 1], axis=1) ** 2, axis=0)
        misfits.append(squares.reshape(-1, CELL, whole.width // CELL, CELL).sum(axis=(1, 3)))
    right, wrong = misfits
    votes = (wrong - right) / np.maximum(wrong + right, 1e-30)
    return float(votes.sum() / max(float(np.linalg.norm(votes)), 1e-30))


def _has_colour_carrier(probes: HostArray) -> bool:
    """Whether the spectrum peaks at a chessboard's frequency, as that of a Bayer mosaic does.

    In a mosaic that nobody named, lateral colour shifts the red rows against the blue ones, as a scan would.
    """
    count, height, width = probes.shape
    alternating = np.nan_to_num(probes[:, ::2] - probes[:, 1::2])
    bands = alternating.reshape(count, height // CELL, CELL // 2, width).sum(axis=2)
    power = np.mean(np.abs(np.fft.rfft(bands * np.hanning(width))) ** 2, axis=(0, 1))
    # The last bins are at Nyquist, and those from three quarters of it on show what is usual nearby.
    return bool(power[-2:].mean() > COLOUR_CARRIER * np.median(power[3 * width // 8 :]))


def _is_on_both_lattices(probes: HostArray, shift: float) -> bool:
    """Whether the black and the white squares of a chessboard each show at least half of the shift.

    A mosaic's greens fill one of these lattices, and show no shift. This tells one with too little colour
    for a carrier.
    """
    for first in (0, 1):
        sites = probes[..., first::2].copy()
        sites[:, 1::2] = probes[:, 1::2, 1 - first :: 2]
        # The sites are two pixels apart, and those of odd rows begin one pixel to the side.
        own = 2 * _Spectra(sites).shift() + 1 - 2 * first
        if own / shift < 1 / 2:
            return False
    return True
