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
from ..runtime.arrays import HostArray
from ..runtime.spill import allocate_like, evict
from ..runtime.threads import in_bands


class Rendition:
    def __init__(self, estimates: Estimates, image: HostArray, metadata: Metadata) -> None:
        self._reader = estimates.reader
        self._output = estimates.output
        self._clipping = estimates.model.sensor.clipping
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
        return self._clipping if self._output.is_bracket else 1.0

    def shown(self, part: HostArray, x: int, y: int) -> HostArray:
        """A part of the image whose corner is at x and y, as a screen should show it, in the same units."""
        if self._output.is_bracket:
            return self.white * self._tone_map(np.atleast_3d(part), x, y).reshape(part.shape).astype(
                np.float32
            )
        if self._coding:
            return self.white * as_srgb(np.atleast_3d(part) / self.white, *self._coding).reshape(
                part.shape
            ).astype(np.float32)
        return part

    @cached_property
    def for_screen(self) -> HostArray:
        return self._mapped(self.shown) if self._output.is_bracket or self._coding else self._image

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
        """Of frames that are not raw: linear, with 1 as their white."""
        reader = self._reader
        if self._output.is_bracket or not (reader.is_processed or self._coding):
            return self._mapped(lambda part, *_: part / self.white)
        return self._mapped(lambda part, x, y: decode_srgb(self.shown(part, x, y) / self.white))

    @cached_property
    def _tone_map(self) -> ToneMap:
        return ToneMap.of(np.atleast_3d(self._image))

    def _mapped(self, change: Callable[[HostArray, int, int], HostArray]) -> HostArray:
        mapped = allocate_like(self._image)

        def band(top: int, bottom: int) -> None:
            mapped[top:bottom] = change(self._image[top:bottom], 0, top)
            evict(mapped)
            evict(self._image)

        band(0, 1)  # What the bands share is made once, before the threads.
        in_bands(band, *self._image.shape[:2])
        return mapped
