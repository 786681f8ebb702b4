"""A result as FITS, under the reference frame's header made right for it."""

import re
from typing import Any, BinaryIO

import numpy as np

from ..runtime.arrays import HostArray
from ..runtime.extras import require
from .origin import Origin
from .source import SIGNATURE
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


def write_fits(file: BinaryIO, pixels: HostArray, origin: Origin) -> list[str]:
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
    if origin.metadata.orientation or not origin.metadata.fits_header:
        header["ROWORDER"] = "BOTTOM-UP" if origin.bottom_up else "TOP-DOWN"
    header["CREATOR"] = SIGNATURE
    header["HISTORY"] = f"gpusr: zoom {origin.zoom:g}; values are per pixel of the input frames"
    if pixels.ndim == 3:
        pixels = np.moveaxis(pixels, -1, 0)
        if len(pixels) == 3:
            header["CTYPE3"] = "RGB"
    weights = fits.ImageHDU(origin.coverage, name="WHT")
    weights.header.extend(
        card for card in header.cards if re.fullmatch(f"{PLACING_CARDS}|ROWORDER", card.keyword)
    )
    weights.header["COMMENT"] = "The frames that cover each pixel, each times its weight of at most 1"
    fits.HDUList([fits.PrimaryHDU(pixels, header), weights]).writeto(file, output_verify="silentfix+warn")
    return dropped


def _remove(header: Any, cards: str) -> bool:
    numbers = [number for number, card in enumerate(header.cards) if re.fullmatch(cards, card.keyword)]
    for number in reversed(numbers):
        del header[number]
    return bool(numbers)


def _rescale(header: Any, origin: Origin) -> None:
    zoom, starts = origin.zoom, {1: origin.region.x, 2: origin.region.y}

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
