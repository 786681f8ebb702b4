"""PNG's chunks. Pillow cannot write 16-bit colour, and imagecodecs no metadata, so they are spliced in."""

import struct
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

from ...runtime.arrays import HostArray

SIGNATURE_BYTES = 8
HEADER_END = 33
COLOUR_CHUNKS = (b"cICP", b"sRGB", b"gAMA", b"cHRM")
# By ITU-T H.273: the primaries and curves of ordinary video, which pictures show well enough without a tag.
PLAIN_PRIMARIES = (None, 0, 1, 2, 4, 5, 6, 7)
PLAIN_CURVES = (None, 0, 1, 2, 4, 5, 6, 7, 13, 14, 15)


def colour_chunks(path: Path) -> tuple[bytes, ...]:
    chunks = []
    with path.open("rb") as file:
        file.seek(SIGNATURE_BYTES)
        while len(head := file.read(8)) == 8 and head[4:] != b"IDAT":
            data = file.read(int.from_bytes(head[:4]) + 4)[:-4]
            chunks += [head[4:] + data] * (head[4:] in COLOUR_CHUNKS)
    return tuple(chunks)


def cicp_chunks(primaries: int | None, curve: int | None) -> tuple[bytes, ...]:
    """For full-range RGB with a wide gamut or a high dynamic range."""
    if primaries in PLAIN_PRIMARIES and curve in PLAIN_CURVES:
        return ()
    return (
        b"cICP"
        + bytes([1 if each in (None, 0, 2) else int(each or 0) for each in (primaries, curve)] + [0, 1]),
    )


def write_png(file: BinaryIO, pixels: HostArray, chunks: Iterable[bytes]) -> None:
    import imagecodecs

    encoded = memoryview(imagecodecs.png_encode(pixels, level=4))
    file.write(encoded[:HEADER_END])
    for chunk in chunks:
        file.write(struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)))
    file.write(encoded[HEADER_END:])
