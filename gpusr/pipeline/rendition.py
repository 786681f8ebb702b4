"""A result as a file or a screen needs it: tone-mapped, in sRGB, or as the light that a DNG holds."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..camera.burst import Metadata
from ..camera.colour import decode_srgb
from ..camera.development import DEVELOPED_WHITE
from ..camera.hdr_video import CURVES, as_srgb, coding_of
from ..camera.tone_mapping import ToneMap
from ..estimation.findings import Estimates
from ..io.metadata.profiles import profile
from ..model.model import NEARLY_CLIPPED
from ..model.output import LEAST_OVER_WHITE, OVER_WHITE
from ..runtime.arrays import HostArray
from ..runtime.spill import allocate_like, evict, strips, thumbnail
from ..runtime.threads import in_bands


class Rendition:
    def __init__(self, estimates: Estimates, image: HostArray, metadata: Metadata) -> None:
        self._reader = estimates.reader
        self._output = estimates.output
        self._clipping = estimates.model.sensor.clipping
        self._has_darker_frames = bool(OVER_WHITE * estimates.model.gains.min() < 1)
        self._reference = estimates.model.used[estimates.model.reference]
        self._zoom = estimates.model.grid.zoom
        self._image = image
        self._metadata = metadata
        self._coding = coding_of(self._metadata.colour_chunks)

    @property
    def white(self) -> float:
        """The value that a screen shows as white."""
        reader = self._reader
        if self._metadata.camera:
            return DEVELOPED_WHITE
        if reader.sample_type.kind in "iu":
            return self._metadata.full_scale or float(np.iinfo(reader.sample_type).max)
        return self._clipping if self._output.is_bracket and np.isfinite(self._clipping) else 1.0

    @cached_property
    def _pixels_over_white(self) -> int:
        """Of a result in the frames' units. Darker frames hold such light, and so does a sharpened star."""
        reader = self._reader
        has_white = reader.sample_type.kind in "iu" or reader.low + reader.span <= OVER_WHITE
        # In a camera's pictures, anything else is the overshoot of an edge.
        may_exceed = self._has_darker_frames or (not reader.is_processed and reader.sample_type.kind in "iu")
        if self._output.is_bracket or self._metadata.camera or not has_white or not may_exceed:
            return 0
        level = OVER_WHITE * self.white
        return sum(int(np.atleast_3d(each > level).any(axis=2).sum()) for each in strips(self._image))

    @cached_property
    def _exceeds_white(self) -> bool:
        """Whether more lies over white than the reference clipped, as in a pan that follows the light."""
        if not self._has_darker_frames or not self._pixels_over_white:
            return False
        frame = self._reader.burst.frames[self._reference]
        share = np.atleast_3d(thumbnail(frame, 256) >= NEARLY_CLIPPED * self.white).any(axis=2).mean()
        clipped = share * frame.shape[0] * frame.shape[1] * self._zoom**2
        return bool(self._pixels_over_white - clipped > LEAST_OVER_WHITE * np.prod(self._image.shape[:2]))

    @property
    def _is_tone_mapped(self) -> bool:
        return self._output.is_bracket or (self._exceeds_white and not self._coding)

    def needs_floats(self, kind: str) -> bool:
        """Whether a file of this kind keeps the result's range in floats, unless the user names a depth."""
        is_measurement = kind in ("FITS", "NumPy")
        if self._output.is_bracket:
            return is_measurement
        if self._reader.is_processed:
            return is_measurement and self._exceeds_white
        return (is_measurement or kind == "TIFF") and self._has_darker_frames and self._pixels_over_white > 0

    def shown(self, part: HostArray, x: int, y: int) -> HostArray:
        """A part of the image whose corner is at x and y, as a screen should show it, in the same units."""
        if self._is_tone_mapped:
            mapped = self._tone_map(self._as_light(np.atleast_3d(part)), x, y)
            return self.white * mapped.reshape(part.shape).astype(np.float32)
        if self._coding:
            return self.white * as_srgb(np.atleast_3d(part) / self.white, *self._coding).reshape(
                part.shape
            ).astype(np.float32)
        return part

    @cached_property
    def for_screen(self) -> HostArray:
        return self._mapped(self.shown) if self._is_tone_mapped or self._coding else self._image

    def for_file(self, kind: str, *, is_float: bool) -> tuple[HostArray, Metadata, str | None]:
        """The pixels, the metadata that is true of them, and what the user should know."""
        metadata = self._metadata
        is_bracket = self._output.is_bracket
        channels = self._reader.channels

        def with_profile(*, linear: bool) -> Metadata:
            names = {1: ("grey", "linear grey"), 3: ("srgb", "linear")}.get(channels)
            if kind in ("FITS", "NumPy") or not names:
                return metadata
            # A bracket of processed frames keeps their primaries.
            own = metadata.icc_profile if not linear and not self._coding else None
            return replace(metadata, icc_profile=own or profile(names[linear]), colour_chunks=())

        if is_bracket and not is_float:
            note = "is tone-mapped to show the whole bracket; for linear light, write DNG or --depth float"
            return self.for_screen, with_profile(linear=False), note
        if self._is_tone_mapped and not is_float:
            note = "is tone-mapped, since parts are brighter than white; --depth float keeps their values"
            return self.for_screen, metadata, note
        if self._pixels_over_white and not is_float and not self._coding:
            note = (
                f"clips {self._pixels_over_white:,} pixels that lie well over white; --depth float keeps them"
            )
            return self._image, metadata, note + ", and --bracket shows them" * self._has_darker_frames
        if is_bracket or metadata.camera:
            return self._image, with_profile(linear=is_bracket or not self._output.develop), None
        if self._coding and kind in ("JPEG", "TIFF"):
            source = f"HDR ({CURVES[self._coding[1]]})" if self._coding[1] in CURVES else "a wide gamut"
            if kind == "JPEG":
                return (
                    self.for_screen,
                    with_profile(linear=False),
                    f"is converted from {source} to sRGB; PNG keeps the original",
                )
            return (
                self._image,
                metadata,
                f"has the code values of {source}, and will look dull; PNG keeps its tags, "
                "and JPEG is converted",
            )
        return self._image, metadata, None

    def light(self) -> HostArray:
        """The result in linear light, with white at 1. Not for raw frames."""
        reader = self._reader
        if self._output.is_bracket or not (reader.is_processed or self._coding):
            return self._mapped(lambda part, *_: part / self.white)
        return self._mapped(
            lambda part, x, y: decode_srgb((self.shown(part, x, y) if self._coding else part) / self.white)
        )

    @cached_property
    def _tone_map(self) -> ToneMap:
        light = self._image if self._is_linear else self._mapped(lambda part, *_: self._as_light(part))
        return ToneMap.of(np.atleast_3d(light))

    @property
    def _is_linear(self) -> bool:
        return self._output.is_bracket or not self._reader.is_processed

    def _as_light(self, part: HostArray) -> HostArray:
        if self._is_linear:
            return part
        return np.asarray(decode_srgb(np.maximum(part, 0) / self.white), np.float32)

    def _mapped(self, change: Callable[[HostArray, int, int], HostArray]) -> HostArray:
        mapped = allocate_like(self._image)

        def band(top: int, bottom: int) -> None:
            mapped[top:bottom] = change(self._image[top:bottom], 0, top)
            evict(mapped)
            evict(self._image)

        band(0, 1)  # What the bands share is made once, before the threads.
        in_bands(band, *self._image.shape[:2])
        return mapped
