"""World coordinates from FITS headers, through astropy."""

import re
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...camera.burst import Metadata
from ...geometry.homography import Floats, Shape
from ...runtime.extras import require

# All that says where a header's pixels lie, in any alternate system, and its tables of distortion.
PLACING_CARDS = (
    r"(C(RPIX|RVAL|DELT|TYPE|UNIT|ROTA)\d|(CD|PC|PV|PS)\d_\d+|WCS(AXES|NAME)|L(ON|AT)POLE|RADESYS|EQUINOX)[A-Z]?|"
    r"[AB]P?_(\d+_\d+|ORDER|DMAX)|(C[PQ](DIS|ERR)|D[PQ]|D2IM(DIS|ERR)?)\d(\..*)?|AXISCORR|WAT\d_\d+|"
    r"(CD|PC)00\d00\d|PROJP\d+|LONGPOLE|LTV\d|LTM\d_\d|RADECSYS|EPOCH"
)

# The height and the width. A plate solver's file of a WCS alone has the second of each.
SIZE_CARDS = ("NAXIS2", "IMAGEH"), ("NAXIS1", "IMAGEW")


class Target(NamedTuple):
    """A grid on the sky, for the output."""

    name: str
    system: Any
    shape: Shape
    header: str


def read_target(path: Path) -> Target:
    """From a FITS file's first header with a WCS and a size, or from such a header as text."""
    fits = require("astropy.io.fits", "fits", f"{path}: reading a grid")
    with warnings.catch_warnings(action="ignore"):
        try:
            with path.open("rb") as file:
                start = file.read(162)
            if b"\n" in start and start.isascii():
                headers = [fits.Header.fromtextfile(path)]
            else:
                with fits.open(path, memmap=False, ignore_missing_end=True) as units:
                    headers = [unit.header for unit in units]
        except (OSError, ValueError) as error:
            raise ValueError(f"{path} is no FITS file or header ({error}): give one as the extent") from None
    for header in headers:
        shape = tuple(header.get(key) or header.get(other) for key, other in SIZE_CARDS)
        if "CTYPE1" in header and all(isinstance(side, int) and side > 0 for side in shape):
            try:
                system = read_wcs(Metadata(fits_header=header.tostring()))
            except ValueError as error:
                raise ValueError(f"{path} has no usable WCS ({error}): give a plainer grid") from None
            return Target(path.name, system, (shape[0], shape[1]), str(header.tostring()))
    raise ValueError(f"{path} has no header with both a WCS and a size: give CTYPE1, NAXIS1 and their like")


def has_wcs(metadata: Metadata) -> bool:
    try:
        read_wcs(metadata)
    except (ValueError, ImportError):
        return False
    return True


def read_wcs(metadata: Metadata) -> Any:
    """A frame's celestial WCS, with all its distortion. A ValueError says why it has none."""
    if metadata.fits_header is None:
        raise ValueError("it is not from a FITS file")
    fits, wcs = (
        require(name, "fits", "placing frames by WCS") for name in ("astropy.io.fits", "astropy.wcs")
    )
    header = fits.Header.fromstring(metadata.fits_header)
    with ExitStack() as owned, warnings.catch_warnings():
        warnings.simplefilter("ignore", wcs.FITSFixedWarning)
        has_tables = metadata.path and any(re.match("CPDIS|D2IMDIS|AXISCORR", key) for key in header)
        units = owned.enter_context(fits.open(metadata.path, memmap=False)) if has_tables else None
        try:
            system = wcs.WCS(header, units, naxis=2)
            system.wcs.set()
        except (ValueError, KeyError, MemoryError) as error:  # wcslib raises the last for faulty terms too
            raise ValueError(" ".join(str(error).split()[-24:])) from None
    if not system.has_celestial:
        raise ValueError("its CTYPE1 and CTYPE2 name no coordinates on the sky")
    # The standard's defaults would put it at the origin, with pixels of one degree.
    if "CRVAL1" not in header or not any(
        re.fullmatch(r"CDELT\d|(CD|PC)(\d_\d|00\d00\d)", key) for key in header
    ):
        raise ValueError("its header lacks CRVAL, or a scale as CD, PC or CDELT")
    if system.wcs.has_cd() and not np.linalg.det(system.wcs.cd):
        raise ValueError("its CD matrix is singular")
    return system


def mapped(source: Any, target: Any, points: Floats) -> Floats:
    """Points (..., 2) of one WCS's pixels in another's."""
    return np.stack(target.world_to_pixel(source.pixel_to_world(*np.moveaxis(points, -1, 0))), axis=-1)


def tangent_plane(system: Any, shape: Shape) -> Any:
    """A WCS without distortion, with the place, scale and turn that this one has at its frame's centre."""
    # wcslib turns TPV and TNX into a TAN with distortion of its own, which only its header shows.
    bent = system.has_distortion or any(
        re.match("PV|C[PQ]DIS|WAT", key) for key in system.to_header(relax=True)
    )
    if not bent and system.wcs.ctype[0].endswith("-TAN"):
        return system
    centre = (np.array(shape[::-1]) - 1) / 2
    plane = type(system)(naxis=2)
    sky = system.pixel_to_world(*centre).icrs
    plane.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    plane.wcs.radesys = "ICRS"
    plane.wcs.crval = [sky.ra.deg, sky.dec.deg]
    plane.wcs.crpix = [1, 1]
    degrees = (mapped(system, plane, centre + np.eye(2)) - mapped(system, plane, centre - np.eye(2))) / 2
    plane.wcs.crpix = centre + 1
    plane.wcs.pc = degrees.T
    return plane


def with_wcs(header_text: str, plane: Any) -> str:
    """The header, placed by `plane` alone."""
    header = require("astropy.io.fits", "fits", "writing a WCS").Header.fromstring(header_text)
    for number in reversed(range(len(header))):
        if re.fullmatch(PLACING_CARDS, header.cards[number].keyword):
            del header[number]
    header.update({key: value for key, value in plane.to_header().items() if not re.match("PC|CDELT", key)})
    for (row, column), value in np.ndenumerate(plane.pixel_scale_matrix):
        header[f"CD{row + 1}_{column + 1}"] = value
    return str(header.tostring())
