"""What a result's file inherits from the reference frame, made right for zoom, region and turn."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..camera.burst import Metadata, PixelSize
from ..camera.orientation import FLIPPED, swaps_axes, turned
from ..geometry.homography import Floats, Shape, translation
from ..geometry.window import Window
from ..runtime.arrays import HostArray
from .metadata import geotiff

EXIF = "EXIF"
PROFILE = "the ICC profile"
COLOUR_TAGS = "the colour tags"
PIXEL_SIZE = "the pixel size"
PLACEMENT = "the GeoTIFF placement"
HEADER = "the FITS header"
METRES = {"m": 1, "inch": 0.0254, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9, "Å": 1e-10} | dict.fromkeys(
    ("µm", "μm", "um", "micron", "microns", "\\u00B5m"), 1e-6
)
BARE_CARDS = (
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BZERO|BSCALE|BLANK|"
    r"ROWORDER|BAYERPAT|CTYPE3|EXTNAME|COMMENT|END|"
)


class Combination(NamedTuple):
    """What went into a result, and how sure it is."""

    frames: int
    seconds: float | None  # their total exposure
    weight_unit: float  # the input's weight that a coverage of 1 stands for
    rejected: HostArray | None  # the share of the coverage that has no weight
    variance: HostArray | None
    aperture_factor: float | None


@dataclass(frozen=True)
class Origin:
    sample_type: np.dtype[Any]
    metadata: Metadata
    inputs: Collection[Path]
    zoom: float
    region: Window
    coverage: HostArray
    frame_shape: Shape
    in_place: bool  # whether the result's grid is the frame's, enlarged. A lens or a transform can move it.
    combination: Combination
    has_gaps: bool  # whether some pixels are NaN, as no frame covers them
    grid_header: str | None  # that of a FITS file whose WCS the result has

    @property
    def bottom_up(self) -> bool:
        """Whether the first row is the lowest, as in many FITS files."""
        return bool(self.metadata.fits_header) and self.metadata.orientation == FLIPPED

    @property
    def pixel_size(self) -> PixelSize | None:
        if not (size := self.metadata.pixel_size):
            return None
        across, down = size[1::-1] if swaps_axes(self.metadata.orientation) else size[:2]
        return size._replace(across=across / self.zoom, down=down / self.zoom)

    def densities(self, metres: float, most: int) -> tuple[list[int], bool] | None:
        """Whole pixels in so many metres, across and down, and True; or their mere ratio, and False."""
        if not (size := self.pixel_size):
            return None
        if not size.unit:
            return [round(10_000 * each / max(size[:2])) for each in size[1::-1]], False
        counts = [round(metres / (each * METRES.get(size.unit, np.inf))) for each in size[:2]]
        return (counts, True) if min(counts) >= 10 and max(counts) <= most else None

    @property
    def to_stored(self) -> Floats:
        """From the result's pixel corners to the frame's, as its file stores it."""
        # Where the first pixel of the upright frame is stored, and its neighbours across and down.
        orientation = self.metadata.orientation
        shape = self.frame_shape
        stored = shape[::-1] if swaps_axes(orientation) else shape
        axes = (np.broadcast_to(each, stored) for each in np.ogrid[: stored[0], : stored[1]][::-1])
        corners = [turned(each, 1, orientation)[:2, :2] for each in axes]
        rows = [[each[0, -1] - each[0, 0], each[-1, 0] - each[0, 0], each[0, 0]] for each in corners]
        unturn = translation(0.5, 0.5) @ np.array([*rows, [0, 0, 1]]) @ translation(-0.5, -0.5)
        return np.asarray(unturn @ translation(*self.region[:2]) @ np.diag([1 / self.zoom, 1 / self.zoom, 1]))

    @property
    def holdings(self) -> list[str]:
        """All that there is to carry."""
        metadata = self.metadata
        size = self.pixel_size
        cards = re.findall(r"(.{8}).{72}", metadata.fits_header or "")
        held = {
            EXIF: metadata.exif,
            PROFILE: metadata.icc_profile,
            # Without a tag, a picture is taken for sRGB anyway.
            COLOUR_TAGS: metadata.colour_chunks
            and not any(each.startswith(b"sRGB") for each in metadata.colour_chunks),
            # A size for printing says nothing of the scene.
            PIXEL_SIZE: size
            and (size.dialect or size.unit == "cm" or abs(size.across / size.down - 1) > 1e-3),
            PLACEMENT: geotiff.is_placed(metadata.geotiff),
            HEADER: not all(re.fullmatch(BARE_CARDS, card.strip()) for card in cards),
        }
        return [name for name, value in held.items() if value] + list(metadata.unread)
