"""Reads windows of the frames as working values: the numbers that registration and the solvers work on."""

from collections.abc import Callable, Iterator
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..geometry.homography import Shape
from ..geometry.window import Window
from ..runtime.arrays import HostArray
from ..runtime.spill import evict, thumbnail
from ..runtime.threads import BAND_VALUES
from .burst import Burst, Camera, Frames, checked_masks
from .calibration import master_frame
from .clipping import bleed_trails, clipping_level
from .colour import camera_to_srgb, demosaic, tiled
from .gain_maps import flat_from
from .greys import Grey, GreyCache
from .orientation import turned
from .pattern import Pattern
from .readout import Levels, Readout, ToneCurve
from .scan_offset import Realignment, ScanOffset

ENCODINGS = ("linear", "srgb")
LARGEST_BRIGHTENING = 8.0
# In spans of the data. Values are cut off here, where they are plainly outliers, and their squares still fit.
WILDEST = 1e6


def _typical_weight(masks: HostArray | None) -> np.float32:
    """The median of the weights above 0. They are inverse variances, of which only the ratios matter."""
    if masks is None or masks.dtype.kind != "f":
        return np.float32(1)
    some = np.concatenate([thumbnail(mask, 128).ravel() for mask in masks[:: -(-len(masks) // 16)]])
    return np.float32(np.median(some[some > 0]) if some.any() else 1)


class Layout(NamedTuple):
    """What the frames are like."""

    shape: Shape
    channels: int  # of the result: 3 for a mosaic
    cfa: str | None
    black: float  # the working value of no light
    is_weighted: bool  # whether the weights are inverse variances, and say more than which samples count


class Reader:
    """Working values are float32, free of dark and flat patterns, and span about 0..1 whatever the units."""

    def __init__(
        self,
        burst: Burst,
        masks: ArrayLike | None = None,
        dark: Frames | None = None,
        flat: Frames | None = None,
        encoding: str = "linear",
    ) -> None:
        self.burst = burst
        self.cfa = burst.cfa
        self.masks: HostArray | None
        self.masks, unit = (None, 1.0) if masks is None else checked_masks(masks, burst)
        self._typical_weight = _typical_weight(self.masks)
        # In the input's units: the weight, from the masks and the files' errors, that is 1 in working units.
        self.weight_unit = unit * float(self._typical_weight)
        self.weight_unit /= next((each.noise.variance for each in burst.metadata if each.noise), 1)
        self.shape: Shape = burst.frames.shape[1], burst.frames.shape[2]
        self.channels: int = 3 if burst.cfa else burst.frames[0, 0, 0].size
        self.dark = master_frame("dark", dark, burst)
        self.flat = master_frame("flat", flat, burst)
        if self.flat is not None:
            self.flat = self._normalised_flat(self.flat)
        self._display_white = self._white_of_display() if encoding == "srgb" else None
        self.pattern = Pattern()
        self.scan_offset: ScanOffset | None = None
        self._highest = np.inf
        self._tone_curve: ToneCurve | None = None
        self._has_gains = any(each.camera and each.camera.gains is not None for each in burst.metadata)
        # The stored value at which samples clip, or infinity if none does.
        self.clipping = clipping_level(burst.frames, self.full_scale)
        self.greys = GreyCache(self.shape)  # Copies of the reader share it.
        self.low = 0.0
        self.span = 1.0
        self._wildest = np.inf
        self.low, self.span = self._range()
        self._wildest = WILDEST

    def read(self, index: int, window: Window, *, highlights: bool = False) -> tuple[HostArray, HostArray]:
        """Values (planes, h, w), where a mosaic has one plane, and weights (h, w). Masked values are 0."""
        reading = self.readout(index, window, highlights=highlights).converted(np)
        return reading.values[:, 0], reading.weights[0, 0]

    def readout(self, index: int, window: Window, *, highlights: bool) -> Readout:
        """With `highlights`, areas that a raw frame clipped count as white."""
        if self.scan_offset is None:
            return self._as_stored(index, window, highlights=highlights)
        lines = Realignment(self.scan_offset, window, Window.whole(self.shape))
        stored = self._as_stored(index, lines.source, highlights=highlights)
        # The pattern was measured on frames that were realigned already.
        dust, offsets = (
            None if each is None else each[:, None, *window.slices]
            for each in (self.pattern.flat, self.pattern.offset)
        )
        return lines.readout(stored, self.clipping)._replace(dust=dust, pattern=offsets)

    def _as_stored(self, index: int, window: Window, *, highlights: bool) -> Readout:
        """Views of what is stored."""

        def cut(planes: HostArray | None) -> HostArray | None:
            return None if planes is None else planes[:, None, *window.slices]

        def on_frame(planes: HostArray | None) -> HostArray | None:
            """A calibration stays with the sensor, however a frame was turned."""
            first, own = (self.burst.metadata[each].orientation for each in (0, index))
            return (
                None
                if planes is None
                else cut(np.moveaxis(turned(np.moveaxis(planes, 0, -1), first, own), -1, 0))
            )

        stored = self.burst.frames[index][window.slices]
        camera = self.burst.metadata[index].camera
        readout = Readout(
            self.levels,
            (stored[None] if stored.ndim == 2 else stored.transpose(2, 0, 1))[:, None],
            file_masks=None if self.burst.masks is None else cut(self.burst.masks[index, None]),
            masks=None if self.masks is None else cut(self.masks[index, None]),
            black=on_frame(self.dark),
            flat=on_frame(self.flat),
            dust=cut(self.pattern.flat),
            pattern=cut(self.pattern.offset),
        )
        if camera is None:
            return readout
        return readout._replace(
            # A flat field that was given holds the lens's shading already.
            flat=self._shading(camera, window) if readout.flat is None and self._has_gains else readout.flat,
            highlights=np.full((1, 1, 1, 1), camera.white if highlights else np.inf, np.float32),
            black=self._black(camera, window) if readout.black is None else readout.black,
            full_scale=np.full((1, 1, 1, 1), camera.white - np.mean(camera.black), np.float32),
        )

    @property
    def levels(self) -> Levels:
        return Levels(
            self.low,
            self.span,
            self._wildest,
            self._display_white,
            float(self._typical_weight),
            self._tone_curve,
        )

    @property
    def layout(self) -> Layout:
        return Layout(self.shape, self.channels, self.cfa, self.black, self.is_weighted)

    def toned(self, curve: ToneCurve | None, highest: float) -> "Reader":
        """A copy that undoes a tone curve. Its grey frames leave out what is stored at `highest` or above."""
        reader = copy(self)
        reader._tone_curve = curve
        reader._highest = highest
        return reader

    def without(self, pattern: Pattern) -> "Reader":
        """A copy that takes a pattern out of all that it reads."""
        reader = copy(self)
        reader.pattern = pattern
        return reader

    def realigned(self, offset: ScanOffset | None) -> "Reader":
        """A copy that moves the odd and even lines of all that it reads onto each other."""
        reader = copy(self)
        reader.scan_offset = offset
        return reader

    def shape_of(self, index: int) -> Shape:
        """A frame's own size."""
        return self.burst.metadata[index].shape or self.shape

    def clipped(self, index: int, window: Window, level: float) -> HostArray:
        """(planes, h, w): the samples that stand at `level`, in stored units, or above."""
        lines = self.scan_offset and Realignment(self.scan_offset, window, Window.whole(self.shape))
        source = lines.source if lines else window
        stored = self.burst.frames[index][source.slices].reshape(*source.shape, -1)
        at_level = np.ascontiguousarray(np.moveaxis(stored >= level, -1, 0))
        evict(self.burst.frames)
        return lines.nearest(at_level) if lines else at_level

    def grey(self, index: int, window: Window, *, despiked: bool = False) -> tuple[HostArray, HostArray]:
        """Brightness (h, w), and where it is known. The caller may change them.

        A mosaic's is smoothed, after which a hot site would pass for a star. If `despiked`, it lacks those.
        """
        if any(each is not None for each in self.pattern):  # The cache cannot tell two patterns apart.
            return self._grey(index, window).cut(Window.whole(window.shape), despiked=despiked)
        corrections = self.scan_offset, self._tone_curve, self._highest
        whole, place = self.greys.around(index, window, corrections, self._grey)
        return whole.cut(place, despiked=despiked)

    def bleed_trails(self, index: int, window: Window) -> HostArray | None:
        """(h, w), if it has any. They would hold the registration to the sensor, so grey frames lack them."""
        if self.is_processed or not np.isfinite(self.clipping):
            return None
        trails = bleed_trails(self.burst.frames[index][window.slices], self.clipping)
        evict(self.burst.frames)
        return trails

    def _grey(self, index: int, window: Window) -> Grey:
        grey = np.empty(window.shape, np.float32)
        known = np.empty(window.shape, bool)
        rows = max(1, BAND_VALUES // window.width)
        for top in range(0, window.height, rows):
            strip = Window(window.x, window.y + top, window.width, rows).clipped(window)
            values, weights = self.read(index, strip)
            if self._highest < np.inf:
                weights *= ~self.clipped(index, strip, self._highest).any(axis=0)
            grey[top : top + rows] = values.mean(axis=0)
            known[top : top + rows] = weights > 0
        if (trails := self.bleed_trails(index, window)) is not None:
            known &= ~trails
        return Grey.of(grey, known, is_mosaic=bool(self.cfa))

    def reduced(
        self,
        index: int,
        window: Window,
        factor: int,
        clipping: float = np.inf,
        adjust: Callable[[Readout, Window], Readout] = lambda readout, _: readout,
    ) -> HostArray:
        """(c + 1, h, w): the means of a frame's blocks, and last the share of each block that is known.

        Samples at the stored level `clipping` or above are not known. A block with none has the value 0.
        `adjust` adds further corrections to the readout of each strip.
        """
        import cv2

        height, width = (side // factor for side in window.shape)
        strips = []
        for top in range(0, height, 32):
            rows = min(32, height - top)
            strip = Window(window.x, window.y + top * factor, width * factor, rows * factor)
            reading = adjust(self.readout(index, strip, highlights=False), strip).converted(np)
            values = reading.values[:, 0]
            weights = reading.weights[0, 0]
            known = ((weights > 0) & ~self.clipped(index, strip, clipping).any(axis=0)).astype(np.float32)
            planes = demosaic(values[0], known, self.cfa) if self.cfa else values
            strips.append(
                [
                    cv2.resize(each, (width, rows), interpolation=cv2.INTER_AREA)
                    for each in (*planes * known, known)
                ]
            )
        means = np.concatenate(strips, axis=1)
        means[:-1] /= np.maximum(means[-1], 1e-6)
        return means

    def brightening(self, index: int) -> float:
        """Cameras leave room above a picture's highlights. This gain takes a raw frame's close to white."""
        camera = self.burst.metadata[index].camera
        if camera is None:
            return 1.0
        peaks = []
        for values, weights in self._some_rows(index):
            planes = demosaic(values[0], weights > 0, self.cfa) if self.cfa else values
            linear = camera_to_srgb(planes * self.span + self.low, camera)
            peaks.append(linear.max(axis=0).ravel())
        highlights = np.percentile(np.concatenate(peaks), 99)
        return float(np.clip(0.9 / max(highlights, 1e-6), 1, LARGEST_BRIGHTENING))

    @property
    def is_8_bit_colour(self) -> bool:
        """Whether the frames are as a camera's JPEGs and films are: colour, of 256 levels in any type."""
        if self.burst.frames.ndim != 4 or self.channels != 3:
            return False
        return (
            self.sample_type == np.uint8 or 16 < len(np.unique(thumbnail(self.burst.frames[0], 128))) <= 256
        )

    @property
    def is_processed(self) -> bool:
        """Whether a camera has put its curve on the frames, as far as their files tell."""
        first = self.burst.metadata[0]
        is_picture = self.sample_type == np.uint8 or first.exif or first.colour_chunks or self._display_white
        return not (first.camera or first.fits_header or self.cfa) and bool(
            is_picture or self.is_8_bit_colour
        )

    @property
    def has_unknown_curve(self) -> bool:
        """Whether the frames are processed, and the user has not said that their curve is sRGB's."""
        return self.is_processed and not self._display_white

    @property
    def is_weighted(self) -> bool:
        """Whether the weights are inverse variances, and say more than which samples count."""
        has_maps = self.masks is not None and self.masks.dtype.kind == "f"
        return has_maps or any(each.noise for each in self.burst.metadata)

    @property
    def full_scale(self) -> float | None:
        """The highest value that the camera or the file can store, if either says."""
        first = self.burst.metadata[0]
        if first.camera:
            return first.camera.white
        if self.sample_type.kind in "iu":
            return first.full_scale or float(np.iinfo(self.sample_type).max)
        return None

    @property
    def white(self) -> float:
        """The stored value at which samples clip. A raw file states it, even if no sample reaches it."""
        camera = self.burst.metadata[0].camera
        return min(self.clipping, camera.white) if camera else self.clipping

    @property
    def black(self) -> float:
        """The working value of no light."""
        return -self.low / self.span

    @property
    def sample_type(self) -> np.dtype[Any]:
        return self.burst.frames.dtype

    def _black(self, camera: Camera, window: Window) -> HostArray:
        """For each channel, or for the sites from the window's corner on."""
        black = np.array(camera.black, np.float32)
        return (
            tiled(black, (2, 2), (window.x, window.y))[None, None] if self.cfa else black[:, None, None, None]
        )

    def _shading(self, camera: Camera, window: Window) -> HostArray:
        """(planes, 1, h, w). If one frame has gain maps, all need a flat."""
        if camera.gains is None:
            return np.ones((1 if self.cfa else self.channels, 1, *window.shape), np.float32)
        return flat_from(camera.gains, self.shape, window, mosaic=bool(self.cfa))[:, None]

    def _normalised_flat(self, flat: HostArray) -> HostArray:
        """Each colour has a mean of 1, so that the lamp leaves no tint. Dead sites become NaN."""
        if camera := self.burst.metadata[0].camera:
            black = np.array(camera.black, np.float32)
            flat -= tiled(black, self.shape) if self.cfa else black[:, None, None]
        flat[~(flat > 0)] = np.nan
        for colour in [flat[0, y::2, x::2] for y, x in np.ndindex(2, 2)] if self.cfa else flat:
            if np.isnan(colour).all():
                raise ValueError("the flat frame holds no light: give an exposure of an even field")
            colour /= np.nanmean(colour, dtype=np.float64)
        return flat

    def _white_of_display(self) -> float:
        if self.burst.metadata[0].camera:
            raise ValueError("raw files are linear already: leave out the sRGB encoding")
        if self.sample_type.kind in "iu":
            return self.burst.metadata[0].full_scale or float(np.iinfo(self.sample_type).max)
        if np.nanmedian(thumbnail(self.burst.frames[0], 256)) > 1.5:
            raise ValueError("sRGB frames of a float type must span 0..1: divide them by their white level")
        return 1.0

    def _some_rows(self, index: int) -> Iterator[tuple[HostArray, HostArray]]:
        """Enough of a frame for statistics. Each band starts on an even row, for a mosaic's sake."""
        height, width = self.shape
        for top in range(0, height, max(8, height // 64 * 2)):
            yield self.read(index, Window(0, top, width, min(8, height - top)), highlights=True)

    def _range(self) -> tuple[float, float]:
        """Where the values lie."""
        indices = range(0, len(self.burst), -(-len(self.burst) // 4))
        samples = [
            values[:, weights > 0].ravel() for index in indices for values, weights in self._some_rows(index)
        ]
        known = np.concatenate(samples)
        if not known.size:
            return 0.0, 1.0
        low, high = np.percentile(known, [0.5, 99.5]).tolist()
        return low, high - low or float(np.ptp(known)) or abs(low) or 1.0
