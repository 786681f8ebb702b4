"""FITS, through astropy. Rows keep their stored order, so that the WCS keeps its meaning."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...camera.burst import CFA_PATTERNS, Metadata
from ...camera.exposure import Exposure
from ...camera.orientation import FLIPPED
from ...runtime.arrays import HostArray
from ...runtime.extras import require
from ..disk.paths import is_weight_name
from ..source import SIGNATURE, Context, Frame, Source, UnusableError, are_colours, with_no_data
from .errors import FLAGS, companions, unflagged, weights_from

NO_MOSAIC = ("", "NONE", "MONO", "INVALID", "FALSE", "F", "N/A", "NA", "NO", "0")
BLOCK_BYTES = 2880
ROW_ORDERS = {"TOP-DOWN": 1, "BOTTOM-UP": FLIPPED}


def open_fits(path: Path, context: Context) -> Source:
    with _opened(path) as units:
        numbers = _science_units(units)
        _refuse_frames_in_table(units, units[numbers[0]])
        header = _header(units, numbers[0], path)
        shape = units[numbers[0]].shape
        is_weight_map = is_weight_name(path.name) or is_weight_name(f"_{units[numbers[0]].name}.")
        _check_length(units[numbers[-1]], path)
    stated = len(shape) == 4 or "RGB" in str(header.get("CTYPE3", "")).upper()
    colour = are_colours(shape[-3] if len(shape) > 2 else 1, context, stated=stated)
    if colour is None:
        # Programs that develop a mosaic keep its card.
        colour = bool(_mosaic(header, 0))
        doubt = (
            "R, G and B; if they are 3 mosaics, give --cfa"
            if colour
            else "3 frames; if they are R, G and B, set CTYPE3 = 'RGB'"
        )
        warnings.warn(f"{path} is read as {doubt}", stacklevel=2)
    outer = shape[: -3 if colour else -2]
    if sum(size > 1 for size in outer) > 1:
        raise UnusableError(f"its image has shape {shape}, which is not one sequence; save a cube of frames")
    per_unit = int(np.prod(outer))

    def decode(indices: Sequence[int]) -> Iterator[Frame]:
        with _opened(path) as units:
            for index in indices:
                number = numbers[index // per_unit]
                place = np.unravel_index(index % per_unit, outer)
                header = _header(units, number)
                plane = partial(_plane, tuple(map(int, place)), bool(colour))
                pixels = plane(units[number])
                noise = None
                # astropy turns BLANK into NaN, except in unsigned data.
                blank = header.get("BLANK") if pixels.dtype.kind in "iu" else None
                mask = with_no_data(
                    pixels, None, blank + int(header.get("BZERO", 0)) if isinstance(blank, int) else None
                )
                for name, unit in companions(units, number).items():
                    if name == FLAGS:
                        known = unflagged(plane(unit), header).reshape(*pixels.shape[:2], -1).all(axis=2)
                        mask = np.asarray(known if mask is None else mask * known)
                    elif not noise and (stated := weights_from(pixels, name, plane(unit))):
                        mask = stated[0] * (1 if mask is None else mask)
                        noise = stated[1]
                orientation = ROW_ORDERS.get(str(header.get("ROWORDER", "")).strip().upper())
                metadata = Metadata(
                    fits_header=header.tostring(),
                    orientation=orientation,
                    noise=noise,
                    exposure=_exposure(header),
                )
                yield Frame(pixels, mask, None if colour else _mosaic(header, len(pixels)), metadata)

    return Source(
        len(numbers) * per_unit,
        shape[-2:],
        decode,
        header.get("CREATOR") == SIGNATURE,
        is_placed="CTYPE1" in header,
        is_weight_map=is_weight_map,
    )


def _plane(position: tuple[int, ...], colour: bool, unit: Any) -> HostArray:
    """One frame of a unit. A flat unit beside a cube holds for all of its frames and colours."""
    is_flat = len(unit.shape) == 2
    with warnings.catch_warnings(action="ignore"):
        pixels = np.asarray(unit.section[position] if position and not is_flat else unit.section[:])
    return np.moveaxis(pixels[None] if is_flat else pixels, 0, -1) if colour else pixels


def _exposure(header: Any) -> Exposure:
    """A GAIN card is not read, since it is electrons for each count in some cameras and a dial in others."""

    def positive(value: object) -> float | None:
        return float(value) if isinstance(value, int | float) and value > 0 else None

    return Exposure(
        positive(header.get("EXPTIME", header.get("EXPOSURE"))), iso=positive(header.get("ISOSPEED"))
    )


def _refuse_frames_in_table(units: Any, image: Any | None) -> None:
    """Kepler's and TESS's files keep their frames in a table. Their only image is an aperture mask."""
    if image is not None and image.name in ("PRIMARY", "SCI"):
        return
    for table in (unit for unit in units if not unit.is_image and hasattr(unit, "columns")):
        if names := [each.name for each in table.columns if "," in (each.dim or "")]:
            column = "FLUX" if "FLUX" in names else names[0]
            raise UnusableError(
                f"its frames are in the column {column} of the table {table.name}, as in a Kepler or TESS "
                "target pixel file, and tables are not read; save that column as a cube, "
                "or pass it as an array"
            )
    if image is not None and image.name == "APERTURE":
        raise UnusableError(
            "its only image is an aperture mask, as in a Kepler or TESS light curve; give files with frames"
        )


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    fits = require("astropy.io.fits", "fits", f"{path}: reading FITS")
    with warnings.catch_warnings(action="ignore"):  # of padding and cards, which are judged here
        units = fits.open(path, memmap=False, lazy_load_hdus=False, ignore_missing_end=True)
    with units:
        yield units


def _check_length(unit: Any, path: Path) -> None:
    """The padding after the last pixel may be missing."""
    place = unit.fileinfo()
    if (
        not place["file"].compression
        and (missing := place["datLoc"] + place["datSpan"] - path.stat().st_size) > 0
    ):
        padding = place["datSpan"] - unit.size if unit.size <= place["datSpan"] else BLOCK_BYTES - 1
        if missing > padding:
            raise OSError(f"it lacks its last {missing - padding} bytes")


def _header(units: Any, number: int, warn_of: Path | None = None) -> Any:
    """A unit's, over the primary one's, without the cards that cannot be parsed."""
    merged = type(units[0].header)()
    faulty = []
    with warnings.catch_warnings(action="ignore"):
        for unit in dict.fromkeys((0, number)):
            own = type(merged)()
            for card in units[unit].header.cards:
                try:
                    _ = card.value
                    card.verify("silentfix")
                    own.append(card, bottom=True)
                except Exception:
                    faulty.append(card.keyword)
            merged.extend(own, strip=unit != number, update=True)
    if faulty and warn_of:
        warnings.warn(
            f"{warn_of.name}: the card {', '.join(faulty)} is malformed, and is left out", stacklevel=2
        )
    return merged


def _science_units(units: Any) -> list[int]:
    """The first image, and the further ones of its name. Others hold errors, flags or weights."""
    images = [number for number, unit in enumerate(units) if unit.is_image and len(unit.shape) >= 2]
    if not images:
        _refuse_frames_in_table(units, None)
        raise UnusableError("it holds no image, only tables or headers; give the image file")
    first = next((units[number] for number in images if units[number].name == "SCI"), units[images[0]])
    names = {"", "PRIMARY"} if first.name == "PRIMARY" else {first.name}
    return [number for number in images if units[number].name in names and units[number].shape == first.shape]


def _mosaic(header: Any, height: int) -> str | None:
    pattern = str(header.get("BAYERPAT", "")).strip().upper()
    if pattern in NO_MOSAIC:
        return None
    if pattern not in CFA_PATTERNS:  # such as VALID, and then another card may name it
        named = str(header.get("COLORTYP", "")).strip().upper()
        if named not in CFA_PATTERNS:
            return pattern
        pattern = named
    sites = np.array(list(pattern)).reshape(2, 2)
    # The pattern names the top of the picture, which a bottom-up file stores last.
    flipped = str(header.get("ROWORDER", "")).strip().upper() == "BOTTOM-UP" and height % 2 == 0
    shift = int(header.get("YBAYROFF", 0)) + flipped, int(header.get("XBAYROFF", 0))
    return "".join(np.roll(sites, shift, axis=(0, 1)).ravel())
