"""A result as FITS, under the reference frame's header made right for it."""

import re
import warnings
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from ...runtime.arrays import HostArray
from ...runtime.extras import require
from ...runtime.spill import strips
from ..encoding import Encoding
from ..origin import Origin
from ..source import SIGNATURE
from .reading import BLOCK_BYTES
from .wcs import PLACING_CARDS

# Cards about the input's storage, mosaic or third axis, which the output does not share.
STORAGE = (
    r"BZERO|BSCALE|BLANK|CHECKSUM|DATASUM|DATAM(IN|AX)|EXTNAME|EXTVER|BAYERPAT|COLORTYP|[XY]BAYROFF|WCSAXES\w?|"
    r"(CRPIX|CRVAL|CDELT|CTYPE|CUNIT)3\w?|(CD|PC)(3_\d|\d_3)\w?|(CD|PC)(00300\d|00\d003)"
)
NOT_CARRIED = {
    "the WCS's tables of distortion": r"(C[PQ](DIS|ERR)|D[PQ])\d(\..*)?|D2IM.*|AXISCORR|NPOLEXT",
    "the plate solution": r"AMD(RE)?[XY]\d+|PPO\d|CNPIX\d|PLT(RA|DEC)\w+",
    "the sensor's sections and binning": r"(DATA|TRIM|BIAS|CCD|DET|AMP|ORIG)SEC|"
    r"[XY]ORGSUBF|[XY]BINNING|CCD[XY]BIN|CCDSUM",
}
# Cards that give a length for each pixel, and a number of pixels.
PER_PIXEL = (
    r"(CDELT[12]|CD[12]_[12])[A-Z]?|[XY]PIXSZ|[XY]PIXELSZ|PIXSIZE[12]?|"
    r"PIXSCALE?[12]?|SECPIX[12]?|SCALE|CDELTM[12]"
)
IN_PIXELS = r"[AB]P?_DMAX|LTM[12]_[12]"


def write_fits(file: BinaryIO, image: HostArray, encoding: Encoding, origin: Origin) -> list[str]:
    """Returns what it could not carry."""
    fits = require("astropy.io.fits", "fits", "writing FITS")
    header = fits.Header.fromstring(origin.metadata.fits_header or "")
    header.strip()
    _remove(header, STORAGE)
    for key in [key for key in header if re.fullmatch(r"(CD|PC)00[12]00[12]", key)]:  # as the drafts had them
        header.setdefault(f"{key[:2]}{key[4]}_{key[7]}", header.pop(key))
    lost = NOT_CARRIED if origin.in_place else {"the WCS": PLACING_CARDS} | NOT_CARRIED
    dropped = [name for name, cards in lost.items() if _remove(header, cards)]
    _rescale(header, origin)
    if origin.grid_header:
        _remove(header, PLACING_CARDS)
        header.extend(_cards(fits.Header.fromstring(origin.grid_header), PLACING_CARDS))
        _remove(header, STORAGE)
    if origin.metadata.orientation or not origin.metadata.fits_header:
        header["ROWORDER"] = "BOTTOM-UP" if origin.bottom_up else "TOP-DOWN"
    header["CREATOR"] = SIGNATURE
    header["HISTORY"] = f"gpusr: zoom {origin.zoom:g}; values are per pixel of the input frames"
    combination = origin.combination
    header["NCOMBINE"] = combination.frames, "frames combined"
    header.remove("TEXPTIME", ignore_missing=True)
    if combination.seconds:
        header["TEXPTIME"] = combination.seconds, "[s] total exposure of those frames"
    if image.shape[2:] == (3,):
        header["CTYPE3"] = "RGB"
    pixels = image if image.dtype == encoding.dtype else encoding.whole(image)
    if origin.has_gaps and pixels.dtype.kind != "f":
        # The least value of the type is the mark, so a measured one is raised by 1.
        least = np.iinfo(pixels.dtype).min
        pixels[(pixels == least) & ~np.isnan(image)] += 1
        header["BLANK"] = int(np.iinfo(f"i{pixels.itemsize}").min) if pixels.itemsize > 1 else 0
    placing = _cards(header, f"{PLACING_CARDS}|ROWORDER")
    _write_unit(file, fits.PrimaryHDU, header, [pixels])
    weights = fits.Header([*placing, ("EXTNAME", "WHT")])
    weights["COMMENT"] = "The sum of the frames' weights, in the input's units; 1 each if it had none"
    maps = [origin.coverage] if combination.rejected is None else [origin.coverage, combination.rejected]
    _write_unit(file, fits.ImageHDU, weights, maps, partial(_weights, combination.weight_unit))
    if combination.variance is not None:
        errors = fits.Header([*placing, ("EXTNAME", "VAR")])
        errors["APFACTOR"] = (
            round(combination.aperture_factor or 1, 3),
            "times the sum of VAR over a wide aperture",
        )
        errors["COMMENT"] = "Variance from the frames' noise. It leaves out the bias of any prior."
        _write_unit(file, fits.ImageHDU, errors, [combination.variance.reshape(image.shape)])
    return dropped


def _weights(unit: float, coverage: HostArray, rejected: HostArray | float = 0) -> HostArray:
    wide = np.float32 if 1e-30 < unit < 1e30 else np.float64
    return np.asarray(np.multiply(coverage * (1 - rejected), unit, dtype=wide))


def _write_unit(
    file: BinaryIO,
    kind: Any,
    header: Any,
    arrays: list[HostArray],
    formula: Callable[..., HostArray] = np.asarray,
) -> None:
    """A formula of arrays (h, w) or (h, w, c), strip by strip, as the whole may not fit in memory."""
    shape = arrays[0].shape
    corner = formula(*(each[:1, :1] for each in arrays))
    with warnings.catch_warnings(action="ignore"):
        unit = kind(np.moveaxis(corner, -1, 0) if corner.ndim == 3 else corner, header)
        unit.verify("silentfix+ignore")
    unit.header.update(NAXIS1=shape[1], NAXIS2=shape[0])
    if "SIMPLE" in unit.header:
        unit.header.set("EXTEND", True, after=f"NAXIS{len(shape)}")
    file.write(unit.header.tostring().encode("ascii"))
    for channel in range(shape[2]) if shape[2:] else [...]:
        for parts in zip(*(strips(each[:, :, channel]) for each in arrays), strict=True):
            values = formula(*parts)
            if unit.header.get("BZERO"):
                # FITS shifts such a type by half its range, which flips the top bit.
                values = values ^ np.array(1 << (8 * values.itemsize - 1), np.uint64).astype(values.dtype)
            file.write(values.astype(values.dtype.newbyteorder(">")).tobytes())
    file.write(bytes(-file.tell() % BLOCK_BYTES))


def _cards(header: Any, names: str) -> list[Any]:
    return [copy(card) for card in header.cards if re.fullmatch(names, card.keyword)]


def _remove(header: Any, cards: str) -> bool:
    numbers = [number for number, card in enumerate(header.cards) if re.fullmatch(cards, card.keyword)]
    for number in reversed(numbers):
        del header[number]
    return bool(numbers)


def _rescale(header: Any, origin: Origin) -> None:
    zoom = origin.zoom
    starts = {1: origin.region.x, 2: origin.region.y}

    def move(key: str, axis: int) -> None:  # FITS counts pixel centres from 1
        header[key] = zoom * (float(header.get(key, 0.0)) - starts[axis] - 0.5) + 0.5

    systems = {match[1] for key in header if (match := re.fullmatch(r"(?:CRPIX|CTYPE)[12]([A-Z]?)", key))}
    physical = any(re.match("LT[VM]", key) for key in header)
    for axis in starts:
        for system in systems:
            move(f"CRPIX{axis}{system}", axis)
            if not any(re.fullmatch(rf"CD[12]_[12]{system}", key) for key in header):
                header.setdefault(f"CDELT{axis}{system}", 1.0)
        if physical:  # IRAF's way from the sensor's pixels to the image's
            move(f"LTV{axis}", axis)
            header.setdefault(f"LTM{axis}_{axis}", 1.0)
    sides = dict(zip(("IMAGEH", "IMAGEW"), origin.coverage.shape, strict=True))
    for key in set(header):
        if not isinstance(header[key], int | float):
            continue
        if re.fullmatch(PER_PIXEL, key):
            header[key] /= zoom
        elif re.fullmatch(IN_PIXELS, key):
            header[key] *= zoom
        elif sip := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", key):
            header[key] *= zoom ** (1 - int(sip[1]) - int(sip[2]))
        elif key in sides:
            header[key] = sides[key]
