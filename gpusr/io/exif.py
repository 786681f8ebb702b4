"""EXIF: what a frame's says, and the same made right for a result."""

import struct
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from PIL import Image
from PIL.ExifTags import IFD, Base

from ..camera.orientation import swaps_axes

# The rest of the first directory says how that file's own pixels are stored.
DESCRIPTIVE = (Base.Make, Base.Model, Base.DateTime, Base.Artist, Base.Copyright)
# These hold offsets into their file, or places and patterns on the sensor.
NOT_CARRIED = {
    Base.MakerNote: "maker notes",
    0xA214: "the subject's place",
    0x9214: "the subject's place",
}
STORAGE = (
    IFD.Interop,
    Base.CFAPattern,
    0xA302,
    Base.ComponentsConfiguration,
    Base.CompressedBitsPerPixel,
    Base.ImageUniqueID,
)
FOCAL_PLANE = Base.FocalPlaneXResolution, Base.FocalPlaneYResolution
PREFIX = b"Exif\0\0"
# Files are decoded side by side, and all threads share the warning filters.
_changing_filters = threading.RLock()


@contextmanager
def _forgiving() -> Iterator[None]:
    """Faulty EXIF is common, and must not cost a frame."""
    with _changing_filters, suppress(Exception), warnings.catch_warnings(action="ignore"):
        yield


def packed(exif: Image.Exif, *, with_description: bool = True) -> bytes | None:
    """What describes the exposure; None if that is nothing, or cannot be read."""
    kept = Image.Exif()
    with _forgiving():
        tags = (*DESCRIPTIVE, *[Base.ImageDescription] * with_description)
        kept.update({tag: exif[tag] for tag in tags if tag in exif})
        for directory in (IFD.Exif, IFD.GPSInfo):
            if entries := {
                tag: value for tag, value in exif.get_ifd(directory).items() if tag not in STORAGE
            }:
                kept[directory] = {
                    tag: b"\0" if tag == Base.MakerNote else value for tag, value in entries.items()
                }
        return kept.tobytes() if len(kept) else None
    return None


def exif_of_tiff(path: Path) -> bytes | None:
    """Most raw files are TIFF too."""
    exif = Image.Exif()
    with _forgiving(), path.open("rb") as file:
        exif.load_from_fp(file)
        return packed(exif, with_description=False)
    return None


def for_result(
    data: bytes, shape: tuple[int, ...], zoom: float, orientation: int | None, crop: float
) -> tuple[Image.Exif, list[str]]:
    """For an upright result that shows 1 / `crop` of the frame's diagonal; and what it leaves out."""
    source, exif = Image.Exif(), Image.Exif()
    source.load(data)
    exif.update({tag: value for tag, value in source.items() if tag not in (IFD.Exif, IFD.GPSInfo)})
    if position := source.get_ifd(IFD.GPSInfo):
        exif[IFD.GPSInfo] = position
    details = dict(source.get_ifd(IFD.Exif))
    dropped = [name for tag, name in NOT_CARRIED.items() if details.pop(tag, None) is not None]
    if all(tag in details for tag in FOCAL_PLANE):
        densities = [zoom * float(details[tag]) for tag in FOCAL_PLANE]
        details.update(zip(FOCAL_PLANE, densities[:: -1 if swaps_axes(orientation) else 1], strict=True))
    if Base.FocalLengthIn35mmFilm in details:
        details[Base.FocalLengthIn35mmFilm] = min(round(details[Base.FocalLengthIn35mmFilm] * crop), 65535)
    if details:
        exif[IFD.Exif] = details | {Base.ExifImageWidth: shape[1], Base.ExifImageHeight: shape[0]}
    exif.endian = "<"
    return exif, dropped


def add_to_tiff(file: BinaryIO, exif: Image.Exif) -> None:
    """tifffile writes no EXIF directory. This appends one, and a first directory that also points to it."""

    def entries(offset: int) -> tuple[dict[int, bytes], bytes]:
        file.seek(offset)
        found = [file.read(12) for _ in range(int.from_bytes(file.read(2), "little"))]
        return {int.from_bytes(entry[:2], "little"): entry for entry in found}, file.read(4)

    def end() -> int:
        return file.seek(0, 2) + file.write(b"\0" * (file.tell() % 2))

    file.seek(4)
    own, following = entries(int.from_bytes(file.read(4), "little"))
    start = end()
    file.write(exif.tobytes(start)[len(PREFIX) + 8 :])
    merged = entries(start)[0] | own
    start = end()
    file.write(struct.pack("<H", len(merged)) + b"".join(merged[tag] for tag in sorted(merged)) + following)
    file.seek(4)
    file.write(struct.pack("<I", start))
