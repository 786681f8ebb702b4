"""FITS, through astropy. Rows keep their stored order, so that the WCS keeps its meaning."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..camera.burst import Metadata
from ..geometry.window import Window
from ..runtime.arrays import HostArray
from ..runtime.extras import require
from .paths import is_weight_name
from .source import SIGNATURE, Frame, Source, UnusableError
from .wcs import PLACING_CARDS

# Cards about the input's storage, mosaic or third axis, which the output does not share.
OUTDATED = (
    r"BZERO|BSCALE|BLANK|CHECKSUM|DATASUM|DATAM(IN|AX)|EXTNAME|EXTVER|"
    r"BAYERPAT|COLORTYP|[XY]BAYROFF|WCSAXES\w?"
)
THIRD_AXIS = r"(CRPIX|CRVAL|CDELT|CTYPE|CUNIT)3\w?|(CD|PC)(3_\d|\d_3)\w?"


def open_fits(path: Path, *, alone: bool) -> Source:
    """Three planes are R, G and B where the header says so, or where other files are the other frames."""
    with _opened(path) as units:
        numbers = _science_units(units)
        header, shape = units[numbers[0]].header, units[numbers[0]].shape
        is_result = header.get("CREATOR") == SIGNATURE
        is_placed = "CTYPE1" in header or "CTYPE1" in units[0].header
        is_weight_map = is_weight_name(path.name) or is_weight_name(f"_{units[numbers[0]].name}.")
        three = shape[-3:-2] == (3,) and "BAYERPAT" not in header
        colour = three and (not alone or len(shape) == 4 or "RGB" in str(header.get("CTYPE3", "")).upper())
    outer = shape[: -3 if colour else -2]
    if sum(size > 1 for size in outer) > 1:
        raise UnusableError(f"its image has shape {shape}, which is not one sequence; save a cube of frames")
    if three and not colour:
        warnings.warn(f"{path} is read as 3 frames; if they are R, G and B, set CTYPE3 = 'RGB'", stacklevel=2)
    per_unit = int(np.prod(outer))

    def decode(indices: Sequence[int]) -> Iterator[Frame]:
        with _opened(path) as units:
            for index in indices:
                unit = units[numbers[index // per_unit]]
                position = tuple(map(int, np.unravel_index(index % per_unit, outer)))
                pixels = unit.section[position] if position else unit.section[:]
                merged = units[0].header.copy(strip=True)
                merged.extend(unit.header, update=True)
                pixels = np.moveaxis(pixels, 0, -1) if colour else pixels
                # astropy turns BLANK into NaN, except in unsigned data.
                blank = unit.header.get("BLANK") if pixels.dtype.kind in "iu" else None
                mask = None if blank is None or colour else pixels != blank + int(unit.header.get("BZERO", 0))
                cfa = None if colour else _mosaic(merged, len(pixels))
                yield Frame(pixels, mask, cfa, Metadata(fits_header=merged.tostring()))

    return Source(
        len(numbers) * per_unit,
        shape[-2:],
        decode,
        is_result,
        is_placed=is_placed,
        is_weight_map=is_weight_map,
    )


def write_fits(
    file: BinaryIO,
    pixels: HostArray,
    coverage: HostArray,
    header_text: str | None,
    zoom: float,
    region: Window,
) -> None:
    fits = require("astropy.io.fits", "fits", "writing FITS")
    header = fits.Header.fromstring(header_text or "")
    header.strip()
    for key in set(header):
        if re.fullmatch(f"{OUTDATED}|{THIRD_AXIS}", key):
            header.remove(key, remove_all=True)
    _rescale_coordinates(header, zoom, region)
    header["CREATOR"] = SIGNATURE
    header["HISTORY"] = f"gpusr: zoom {zoom:g}; values are per pixel of the input frames"
    if pixels.ndim == 3:
        pixels = np.moveaxis(pixels, -1, 0)
        if len(pixels) == 3:
            header["CTYPE3"] = "RGB"
    weights = fits.ImageHDU(coverage, name="WHT")
    weights.header.extend(card for card in header.cards if re.fullmatch(PLACING_CARDS, card.keyword))
    weights.header["COMMENT"] = "The frames that cover each pixel, each times its weight of at most 1"
    fits.HDUList([fits.PrimaryHDU(pixels, header), weights]).writeto(file, output_verify="silentfix+warn")


def _rescale_coordinates(header: Any, zoom: float, region: Window) -> None:
    systems = {match[1] for key in header if (match := re.fullmatch(r"(?:CRPIX|CTYPE)[12]([A-Z]?)", key))}
    for system in systems:
        has_matrix = any(re.fullmatch(rf"CD[12]_[12]{system}", key) for key in header)
        for axis, start in ((1, region.x), (2, region.y)):  # FITS counts pixel centres from 1
            header[f"CRPIX{axis}{system}"] = (
                zoom * (header.get(f"CRPIX{axis}{system}", 0.0) - start - 0.5) + 0.5
            )
            if not has_matrix:
                header.setdefault(f"CDELT{axis}{system}", 1.0)
    for key in set(header):
        if not isinstance(header[key], int | float):
            continue
        if re.fullmatch(r"(CDELT[12]|CD[12]_[12])[A-Z]?|[XY]PIXSZ|PIXSCALE|SECPIX[12]?", key):
            header[key] /= zoom
        elif sip := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", key):
            header[key] *= zoom ** (1 - int(sip[1]) - int(sip[2]))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    fits = require("astropy.io.fits", "fits", f"{path}: reading FITS")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "File may have been truncated")
        units = fits.open(path, memmap=False, lazy_load_hdus=False)
    with units:
        yield units


def _science_units(units: Any) -> list[int]:
    """The first image, and the further ones of its name. Others hold errors, flags or weights."""
    images = [number for number, unit in enumerate(units) if unit.is_image and len(unit.shape) >= 2]
    if not images:
        raise UnusableError("it holds no image, only tables or headers; give the image file")
    first = next((units[number] for number in images if units[number].name == "SCI"), units[images[0]])
    names = {"", "PRIMARY"} if first.name == "PRIMARY" else {first.name}
    return [number for number in images if units[number].name in names and units[number].shape == first.shape]


def _mosaic(header: Any, height: int) -> str | None:
    pattern = str(header.get("BAYERPAT", "")).strip().upper()
    if len(pattern) != 4 or pattern == "NONE":
        return None if pattern in ("", "NONE") else pattern
    sites = np.array(list(pattern)).reshape(2, 2)
    # The pattern names the top of the picture, which a bottom-up file stores last.
    flipped = str(header.get("ROWORDER", "")).strip().upper() == "BOTTOM-UP" and height % 2 == 0
    shift = int(header.get("YBAYROFF", 0)) + flipped, int(header.get("XBAYROFF", 0))
    return "".join(np.roll(sites, shift, axis=(0, 1)).ravel())
