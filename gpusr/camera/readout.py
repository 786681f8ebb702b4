"""Windows of frames as they are stored, with all that turns them into working values, anywhere."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ..runtime.arena import empty
from ..runtime.arrays import Array, ArrayModule, HostArray, module_of
from ..runtime.filters import gaussian, greatest_nearby, smooth
from ..runtime.spill import evict
from ..runtime.threads import parallel_map
from .colour import BINOMIAL, decode_srgb

# As a share of a site's neighbourhood that is clipped. A hot site on its own gives a quarter.
LONE_SITE = 0.3
# Shading that multiplies is taken to leave at least this share of the light.
DEEPEST_SHADE = 1 / 16
# Shares of white, and the weight of a bracket's samples there. A camera bends colours near both ends.
TOE = (0, 0.1), (0.05, 1)
SHOULDER = (0.6, 1), (1, 0.02)


@dataclass(frozen=True)
class ToneCurve:
    """Turns a camera's curve into a pure power of the light, under which an exposure is only a gain."""

    white: float  # in stored units
    table: tuple[float, ...]  # in shares of white, at even steps from 0 to white
    # Under about this power, a picture's noise is the same at every brightness.
    power: ClassVar[float] = 2.2

    def __call__(self, values: Array) -> Array:
        return self.white * _looked_up(np.array(self.table), values / self.white)

    def weights(self, values: Array) -> Array:
        """They fade toward black, and wherever a channel nearby nears white.

        The next exposure so takes over a whole place. Pixel by pixel, their differences would show as specks.
        """
        levels = np.linspace(0, 1, len(self.table))
        shares = (values / self.white).astype(np.float32)
        around = smooth(greatest_nearby(shares.max(axis=0, keepdims=True), 1), gaussian(1))
        dark, bright = (np.exp(np.interp(levels, ends, np.log(weights))) for ends, weights in (TOE, SHOULDER))
        return _looked_up(dark, shares.min(axis=0, keepdims=True)) * _looked_up(bright, around)


def _looked_up(table: HostArray, shares: Array) -> Array:
    xp = module_of(shares)
    last = len(table) - 1
    places = xp.clip(xp.nan_to_num(shares), 0, 1) * last
    lower = xp.minimum(places.astype(np.int32), last - 1)
    values, slopes = (xp.asarray(each, np.float32).take(lower) for each in (table, np.diff(table)))
    return values + slopes * (places - lower.astype(places.dtype))


class Levels(NamedTuple):
    """What all frames share."""

    low: float  # the calibrated value that is 0 in working units
    span: float  # the calibrated difference that is 1
    wildest: float  # in working units: where values are cut off
    display_white: float | None  # if the frames have the sRGB curve
    typical_weight: float  # of the caller's masks
    tone_curve: ToneCurve | None = None


class Reading(NamedTuple):
    values: Array  # (planes, n, h, w), in working units
    weights: Array  # (1, n, h, w)
    clipped: Array | None  # like the values: the samples that only give a lower bound
    stuck: Array | None  # like the weights: hot pixels and overlays, which were masked
    flat: Array | None  # like the values: what they were divided by


class Readout(NamedTuple):
    """Each array broadcasts to (planes, n, h, w), or is a mosaic's 2×2 sites, which repeat."""

    levels: Levels
    stored: HostArray
    file_masks: HostArray | None = None
    masks: HostArray | None = None  # the caller's
    highlights: HostArray | None = None  # from here on, areas count as white in spite of the file's masks
    clipping: HostArray | None = None  # the stored value from which samples are clipped
    black: HostArray | None = None
    full_scale: HostArray | None = None
    flat: HostArray | None = None
    dust: HostArray | None = None  # the share of the light that it takes
    pattern: HostArray | None = None  # offsets in working units, with NaN for a pixel that is stuck
    shading_x: HostArray | None = None  # two planes: the profile that multiplies, and the one that adds
    shading_y: HostArray | None = None
    offsets: HostArray | None = None  # against the reference frame
    gains: HostArray | None = None

    @classmethod
    def joined(cls, readouts: Sequence["Readout"]) -> "Readout":
        """One copy of all, which goes to a device in one piece."""
        fields = list(zip(*readouts, strict=True))[1:]
        arrays = [None if each[0] is None else _joined(each) for each in fields]
        return cls(readouts[0].levels, *arrays)  # type: ignore[arg-type]

    def converted(self, xp: ArrayModule, *, with_flat: bool = False) -> Reading:
        """Masked values are 0, before the frames' brightness is matched."""
        arrays: list[Array] = [None if each is None else xp.asarray(each) for each in self[1:]]
        own = Readout(self.levels, *arrays)
        # Wide types are centred before they lose digits.
        values = own.stored.astype(np.result_type(own.stored.dtype, np.float32), order="C")
        weights = own._weights(values)
        clipped = None if own.clipping is None else values >= own.clipping.astype(values.dtype)
        if clipped is not None and self.levels.tone_curve:
            # One clipped channel spoils a processed pixel's others.
            clipped |= clipped.any(axis=0)
        may_be_wild = own.stored.dtype.kind == "f"
        if may_be_wild:  # The largest finite values would overflow below, and pass for gaps.
            weights *= xp.isfinite(values).all(axis=0)
            largest = np.finfo(values.dtype).max ** 0.75
            xp.clip(values, -largest, largest, out=values)
        with np.errstate(all="ignore"):
            values = own._calibrated(values)
        if may_be_wild := may_be_wild or any(
            each is not None for each in (own.black, own.flat, own.dust, own.pattern)
        ):
            weights *= xp.isfinite(values).all(axis=0)
            xp.clip(values, -self.levels.wildest, self.levels.wildest, out=values)
        if may_be_wild or own.masks is not None or own.file_masks is not None:
            xp.copyto(values, 0, where=weights == 0)
        values = values.astype(np.float32, copy=False)
        own._match_brightness(values)
        stuck = None if own.pattern is None else xp.isnan(own.pattern[:1])
        for array in self[1:]:
            evict(array)
        flat = xp.nan_to_num(own.flat + 0 * values, nan=1) if with_flat and own.flat is not None else None
        return Reading(values, weights, clipped, stuck, flat)

    def _weights(self, values: Array) -> Array:
        xp = module_of(values)
        weights = xp.ones((1, *values.shape[1:]), np.float32)
        if self.file_masks is not None:
            weights *= self.file_masks
        if self.highlights is not None:
            white = (values >= self.highlights).any(axis=0, keepdims=True)
            xp.copyto(weights, 1, where=white & (smooth(white.astype(np.float32), BINOMIAL) > LONE_SITE))
        if self.masks is not None:
            weights *= self.masks / np.float32(self.levels.typical_weight)
        if self.levels.tone_curve:
            weights *= self.levels.tone_curve.weights(values)
        return weights

    def _calibrated(self, values: Array) -> Array:
        low, span, _, display_white, _, tone_curve = self.levels
        if self.black is not None:
            values -= _over(self.black, values)
        if self.full_scale is not None:
            values /= self.full_scale
        if display_white:
            values = decode_srgb(values / display_white)
        if tone_curve:
            values = tone_curve(values)
        if self.flat is not None:
            values /= self.flat
        values -= low
        values /= span
        if self.dust is not None:
            self._divide_light(values, 1 - self.dust)
        if self.pattern is not None:
            values -= self.pattern
        return values

    def _match_brightness(self, values: Array) -> None:
        if self.shading_x is not None and self.shading_y is not None:
            factor, glow = self.shading_x + self.shading_y
            self._divide_light(values, module_of(values).maximum(1 + factor, DEEPEST_SHADE))
            values -= glow
        if self.offsets is not None and self.gains is not None:
            values -= _over(self.offsets, values)
            values /= _over(self.gains, values)

    def _divide_light(self, values: Array, divisor: Array) -> None:
        black = -self.levels.low / self.levels.span
        values -= black
        values /= divisor
        values += black


def read_all(readouts: Sequence[Readout], xp: ArrayModule, *, with_flat: bool) -> Reading:
    """A device converts all windows at once, and the host's threads one each."""
    if len(readouts) == 1:
        return readouts[0].converted(xp, with_flat=with_flat)
    first = readouts[0].converted(np, with_flat=with_flat)
    whole = [
        None if each is None else empty((len(each), len(readouts), *each.shape[2:]), each.dtype)
        for each in first
    ]

    def read(index: int) -> None:
        for target, own in zip(
            whole, readouts[index].converted(np, with_flat=with_flat) if index else first, strict=True
        ):
            if target is not None and own is not None:
                target[:, index] = own[:, 0]

    parallel_map(read, range(len(readouts)))
    return Reading(*whole)


def _joined(arrays: Sequence[HostArray]) -> HostArray:
    planes, _, *shape = arrays[0].shape
    joined = np.empty((planes, len(arrays), *shape), arrays[0].dtype.newbyteorder("="))
    for index, array in enumerate(arrays):
        joined[:, index] = array[:, 0]
        evict(array)
    return joined


def _over(numbers: Array, values: Array) -> Array:
    """Repeats a mosaic's sites over the values."""
    if numbers.shape[2:] != (2, 2):
        return numbers
    height, width = values.shape[2:]
    return module_of(numbers).tile(numbers, (1, 1, height // 2 + 1, width // 2 + 1))[..., :height, :width]
