"""EXIF: what a frame's says, and the same made right for a result."""

import io
import struct
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from PIL.ExifTags import IFD, Base

from ...camera.exposure import Exposure
from ...camera.orientation import swaps_axes
from .directories import ASCII, HEADER, LONG, RATIONAL, SHORT, UNDEFINED, Directory, Entry, Reader, packed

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
# By the camera file system's standard, this index says that a JPEG is in Adobe RGB.
ADOBE_RGB = "R03"


class Exif(NamedTuple):
    main: Directory
    details: Directory
    position: Directory

    @classmethod
    def of(cls, reader: Reader) -> "Exif":
        below = (next(iter(reader.below(reader.first, tag)), {}) for tag in (IFD.Exif, IFD.GPSInfo))
        return cls(
            {tag: each for tag, each in reader.first.items() if tag not in (IFD.Exif, IFD.GPSInfo)}, *below
        )

    @property
    def below(self) -> list[tuple[int, Directory]]:
        return [(IFD.Exif, self.details), (IFD.GPSInfo, self.position)]

    def as_bytes(self) -> bytes:
        return PREFIX + HEADER + packed(self.main, len(HEADER), self.below)

    def number(self, tag: int) -> float | None:
        """If it is there, and above 0."""
        value = self.details[tag].numbers[0] if tag in self.details else 0
        return value if value > 0 else None


def loaded(data: bytes | None) -> Exif:
    """Of what `described` has kept."""
    return Exif.of(_reader(data)) if data else Exif({}, {}, {})


def described(source: bytes | Path | None, *, with_description: bool = True) -> dict[str, Any]:
    """Fields of the metadata, from EXIF or from a file that is TIFF, as most raw files are.

    Faulty EXIF is common, and must not cost a frame.
    """
    with suppress(ValueError, struct.error, OverflowError):
        if isinstance(source, Path):
            with source.open("rb") as file:
                exif = Exif.of(Reader(file))
        else:
            exif = loaded(source)
        exif = Exif(
            *({tag: each for tag, each in own.items() if each.kind != ASCII or each.text} for own in exif)
        )
        tags = (*DESCRIPTIVE, *[Base.ImageDescription] * with_description)
        details = {tag: each for tag, each in exif.details.items() if tag not in STORAGE}
        details |= {Base.MakerNote: Entry(UNDEFINED, b"\0")} if Base.MakerNote in details else {}
        kept = Exif({tag: exif.main[tag] for tag in tags if tag in exif.main}, details, exif.position)
        exposure = Exposure(*map(kept.number, (Base.ExposureTime, Base.FNumber, Base.ISOSpeedRatings)))
        return {"exif": kept.as_bytes() if any(kept) else None, "exposure": exposure}
    return {"exif": None}


def is_adobe_rgb(data: bytes | None) -> bool:
    with suppress(ValueError, struct.error, KeyError, IndexError):
        reader = _reader(data or b"")
        return reader.below(reader.below(reader.first, IFD.Exif)[0], IFD.Interop)[0][1].text == ADOBE_RGB
    return False


def taken_at(data: bytes | None) -> float | None:
    """In seconds on the camera's clock."""
    details = loaded(data).details
    with suppress(KeyError, ValueError):
        time = datetime.strptime(details[Base.DateTimeOriginal].text, "%Y:%m:%d %H:%M:%S")
        fraction = details[Base.SubsecTimeOriginal].text if Base.SubsecTimeOriginal in details else ""
        return (time - datetime(2000, 1, 1)).total_seconds() + float(
            f"0.{fraction if fraction.isdecimal() else 0}"
        )
    return None


def for_result(
    data: bytes, shape: tuple[int, ...], zoom: float, orientation: int | None, crop: float, kind: str
) -> tuple[Exif, list[str]]:
    """For an upright result that shows 1 / `crop` of the frame's diagonal; and what it leaves out."""
    main, details, _ = exif = loaded(data)
    dropped = [name for tag, name in NOT_CARRIED.items() if details.pop(tag, None) is not None]
    if all(map(exif.number, FOCAL_PLANE)):
        densities = [Entry.of(RATIONAL, zoom * details[tag].numbers[0]) for tag in FOCAL_PLANE]
        details.update(zip(FOCAL_PLANE, densities[:: -1 if swaps_axes(orientation) else 1], strict=True))
    if length := exif.number(Base.FocalLengthIn35mmFilm):
        details[Base.FocalLengthIn35mmFilm] = Entry.of(SHORT, min(round(length * crop), 65535))
    for tag, side in ((Base.ExifImageWidth, shape[1]), (Base.ExifImageHeight, shape[0])):
        if kind == "DNG":
            details.pop(tag, None)
        elif details:
            details[tag] = Entry.of(LONG, side)
    if kind == "JPEG" and Base.ExifVersion in details:  # The standard then asks for all of these.
        main |= dict.fromkeys((Base.XResolution, Base.YResolution), Entry.of(RATIONAL, 72))
        main |= {Base.ResolutionUnit: Entry.of(SHORT, 2), Base.YCbCrPositioning: Entry.of(SHORT, 1)}
        details[Base.ComponentsConfiguration] = Entry(UNDEFINED, b"\1\2\3\0" if shape[2:] else b"\1\0\0\0")
        details.setdefault(Base.FlashPixVersion, Entry(UNDEFINED, b"0100"))
        details.setdefault(Base.ColorSpace, Entry.of(SHORT, 0xFFFF))
    return exif, dropped


def add_to_tiff(file: BinaryIO, exif: Exif) -> None:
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
    file.write(packed(exif.main, start, exif.below))
    merged = entries(start)[0] | own
    start = end()
    file.write(struct.pack("<H", len(merged)) + b"".join(merged[tag] for tag in sorted(merged)) + following)
    file.seek(4)
    file.write(struct.pack("<I", start))


def _reader(data: bytes) -> Reader:
    return Reader(io.BytesIO(data.removeprefix(PREFIX)))
