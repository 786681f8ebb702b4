"""A window's power by frequency and direction, and the blur that one view has beyond another."""

from typing import NamedTuple

import cv2
import numpy as np
from scipy import fft

from ..geometry.homography import Floats, Shape
from ..runtime.arrays import HostArray
from ..runtime.filters import blurred

# In cycles per pixel. The outermost ring ends here, since beyond it a mosaic's grey holds nothing.
HIGHEST_FREQUENCY = 0.35
# In cycles across the window. Slower waves are mostly its taper, and changes of the light.
FEWEST_CYCLES = 1.5
# The ratio of one ring's frequency to the next one's: half an octave.
RING_STEP = 2**0.5
# Shake along a line takes detail from one direction only. None is more than 23° from one of these.
DIRECTIONS = 4
# So many frequencies share their noise: a real picture has each twice, and the taper ties neighbours.
SHARING = 4
# In pixels: the σ over which a view fades out toward what it does not show.
FADE = 3
# The gain between two views is measured on so many of the slowest rings, which blur touches least.
GAIN_RINGS = 2
# Two views show one subject if they correlate so well on those rings.
LEAST_CORRELATION = 0.85
# A share of the amplitude. Aliasing and compression leave more than this.
CLEAR_LOSS = 0.8
# Of the share of the amplitude that blur leaves on one ring, it leaves at most so much on the finer ones.
FURTHER_LOSS = 0.5
# A bin holds detail if two views correlate so well on it, or if the soft one has lost all but this share.
DETAIL_CORRELATION = 0.6
LOST_POWER = 0.25


class Softening(NamedTuple):
    blur: float  # in pixels: the σ that one view has beyond the other, in its worst direction
    widening: float  # how many times wider that σ makes the other's edges


class Bins:
    """Rings, the slowest first, by directions. Powers are arrays (rings, directions)."""

    def __init__(self, shape: Shape, *, mosaic: bool) -> None:
        height, width = (side - 1 for side in shape)  # of the gradient
        self._padded = fft.next_fast_len(height), fft.next_fast_len(width)
        tapers = (np.hanning(side + 2)[1:-1].astype(np.float32) ** 0.5 for side in (height, width))
        self._taper = np.outer(*tapers)
        y, x = np.meshgrid(*(fft.fftfreq(side).astype(np.float32) for side in self._padded), indexing="ij")
        count = int(np.log(HIGHEST_FREQUENCY * np.sqrt(height * width) / FEWEST_CYCLES) / np.log(RING_STEP))
        borders = HIGHEST_FREQUENCY / RING_STEP ** np.arange(count, -1, -1)
        rings = np.digitize(np.hypot(x, y), borders) - 1
        self._inside = np.flatnonzero((rings >= 0) & (rings < count))
        x, y, rings = (each.ravel()[self._inside] for each in (x, y, rings))
        directions = np.rint(np.arctan2(y, x) / np.pi * DIRECTIONS).astype(int) % DIRECTIONS
        self._labels = rings * DIRECTIONS + directions
        # What the gradient, and the smoothing of a mosaic's grey, do to the power. Without it noise is white.
        self._response = 4 * (np.sin(np.pi * x) ** 2 + np.sin(np.pi * y) ** 2)
        if mosaic:
            self._response *= (np.cos(np.pi * x) * np.cos(np.pi * y)) ** 4
        self.counts = np.bincount(self._labels, minlength=count * DIRECTIONS).reshape(count, DIRECTIONS)
        self.frequencies = np.sqrt(borders[1:] * borders[:-1])[:, None]

    def spectrum(self, grey: HostArray, known: HostArray) -> HostArray:
        """It is taken of the gradient, so that strong slow waves do not leak into the finer rings."""
        gradient = np.empty(self._taper.shape, np.complex64)
        gradient.real = grey[:-1, 1:] - grey[:-1, :-1]
        gradient.imag = grey[1:, :-1] - grey[:-1, :-1]
        gradient *= self._taper
        if not known.all():
            # A hard border would add the same fine detail to any view.
            inner = cv2.erode(known.astype(np.float32), np.ones((4 * FADE + 1,) * 2, np.uint8))
            gradient *= blurred(inner, FADE)[:-1, :-1]
        return np.asarray(fft.fft2(gradient, self._padded, overwrite_x=True).ravel()[self._inside])

    def power(self, spectrum: HostArray, other: HostArray | None = None) -> Floats:
        """Its mean in each bin. With `other`, it is the power that the two share."""
        product = (spectrum * (spectrum if other is None else other).conj()).real / self._response
        sums = np.bincount(self._labels, product, self.counts.size).reshape(self.counts.shape)
        return np.asarray(sums / np.maximum(self.counts, 1))

    def energy(self, power: Floats) -> Floats:
        """That of the gradient in each bin. In most scenes it is about the same in each ring."""
        return np.asarray(power * self.counts * self.frequencies**2)


def sharpness_over(bins: Bins, power: Floats, other: Floats) -> Floats:
    """(directions,): the mean logarithm of one view's power over the other's, apart from noise and gain.

    The views need not be aligned, so another subject may also be the cause.
    """
    ours, theirs = (each / (bins.energy(each)[:GAIN_RINGS].sum() + 1e-20) for each in (power, other))
    # Where the noisier view shows nothing, neither counts as the sharper.
    floor = max(_noise(ours), _noise(theirs)) + 1e-20
    ours, theirs = (_signal(each).clip(0) + floor for each in (ours, theirs))
    return np.asarray(np.log(ours / theirs)[GAIN_RINGS:-1].mean(axis=0))


def softening(bins: Bins, soft: HostArray, sharp: HostArray) -> Softening:
    """Of one spectrum against another, from views that are aligned."""
    own = bins.power(soft)
    theirs = bins.power(sharp)
    shared = bins.power(soft, sharp)
    if not (gain := _gain(bins.energy(own), bins.energy(theirs), bins.energy(shared))):
        return Softening(0, 1)
    own /= gain**2
    shared /= gain
    blur = _extra_blur(bins, own, theirs, shared)
    return Softening(blur, _widening(bins, _detail(own, theirs, shared), blur))


def _extra_blur(bins: Bins, own: Floats, theirs: Floats, shared: Floats) -> float:
    """The σ of the Gaussian that loses as much as the worst bin does, at the least.

    The soft view's own power over the shared power bounds the transfer function from above. Noise, rays or
    wrong motion in either view can only raise that bound, so none of them passes for blur.
    """
    # Each power is moved by its error in the direction of less blur, so that the estimate is a safe one.
    error = np.sqrt(SHARING / np.maximum(bins.counts, 1))
    most = _signal(own).clip(0) + 2 * error * _noise(own)
    least = shared - error * np.sqrt((own * theirs - shared**2).clip(0))
    lost = (bins.counts >= SHARING) & (most < CLEAR_LOSS * least) & _keeps_falling(bins, shared, theirs)
    transfer = np.divide(most, least, out=np.ones_like(most), where=lost).clip(1e-6)
    return float(np.max(np.sqrt(np.log(1 / transfer) / 2) / (np.pi * bins.frequencies)))


def _detail(own: Floats, theirs: Floats, shared: Floats) -> Floats:
    """The sharp view's power that is surely the scene's.

    A camera's noise is seldom white. It shows as bins that the two views fill alike, but do not share.
    """
    is_shared = shared > DETAIL_CORRELATION * np.sqrt(own * theirs)
    is_lost = _signal(own) < LOST_POWER * _signal(theirs)
    # Twice the noise is taken off, so that what is left of it by chance does not count as fine detail.
    return np.asarray((theirs - 2 * _noise(theirs)).clip(0) * (is_shared | is_lost))


def _widening(bins: Bins, power: Floats, sigma: float) -> float:
    """The width of edges and stars is inverse to the root mean square frequency of the gradient."""
    squares = bins.frequencies**2
    energy = bins.energy(power) + 1e-20
    before, after = (
        np.sum(each * squares) / np.sum(each)
        for each in (energy, energy * np.exp(-4 * np.pi**2 * sigma**2 * squares))
    )
    return float(np.sqrt(before / after))


def _noise(power: Floats) -> float:
    """The power of white noise, at the most: that of the emptiest direction of the outermost ring."""
    return float(power[-1].min())


def _signal(power: Floats) -> Floats:
    return power - _noise(power)


def _gain(own: Floats, theirs: Floats, shared: Floats) -> float:
    """From the energies of two views: the one's contrast over the other's. 0 if they show different things.

    Blur lowers it, so it is the greatest of the slowest ring's, and of each direction's on the slowest few.
    """
    own, theirs, shared = (
        np.append(each[0].sum(), each[:GAIN_RINGS].sum(axis=0)) for each in (own, theirs, shared)
    )
    alike = shared > LEAST_CORRELATION * np.sqrt(own * theirs)
    return float(np.max(shared[alike] / theirs[alike], initial=0))


def _keeps_falling(bins: Bins, shared: Floats, theirs: Floats) -> HostArray:
    """For each bin: whether the finer rings share still less. A passer-by hides as much of any ring."""
    shared, theirs = (bins.energy(each) for each in (shared, _signal(theirs)))
    shared_finer, theirs_finer = (each.sum(axis=0) - each.cumsum(axis=0) for each in (shared, theirs))
    return np.asarray((theirs_finer > 0) & (shared_finer * theirs < FURTHER_LOSS * shared * theirs_finer))
