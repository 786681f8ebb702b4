"""Tells by its first bytes what a file really is, when it cannot be read as what its name says."""

import re
from contextlib import suppress
from pathlib import Path

from .paths import family_of

# For each kind: how it begins, its name, and the ending under which it is read, if it is.
KINDS = (
    (rb"\xff\xd8\xff", "a JPEG", ".jpg"),
    (rb"\x89PNG", "a PNG", ".png"),
    (rb"RIFF....WEBP", "a WebP", ".webp"),
    (rb"....ftyp(hei[cx]|mif1)", "a HEIC", ".heic"),
    (rb"....ftyp(isom|mp4|qt)|RIFF....AVI |\x1a\x45\xdf\xa3", "a video", ".mp4"),
    (rb"SIMPLE  =", "a FITS file", ".fits"),
    (rb"\x93NUMPY", "a NumPy array", ".npy"),
    (rb"II[*+]\0|MM\0[*+]", "a TIFF or a raw file", ".tif"),
    (rb"LUCAM-RECORDER", "SER video", ".ser"),
    (rb"\Z", "empty", None),
    (rb"%PDF", "a PDF", None),
    (rb"PK\x03\x04", "a ZIP archive", None),
    (rb"(?i:\s*<(!doctype )?html)", "a web page", None),
    (rb"version https://git-lfs", "a pointer of Git LFS", None),
    (rb"\x89HDF", "HDF5", None),
    (rb"XISF", "PixInsight's XISF", None),
)


def true_kind(path: Path) -> str | None:
    """What it is and what to do, unless it begins as its ending says, or as nothing that is known."""
    with suppress(OSError), path.open("rb") as file:
        head = file.read(64)
        family = family_of(path)
        for start, name, ending in KINDS:
            if not re.match(start, head, re.DOTALL):
                continue
            if ending is None:
                return f"it is {name}, not what its ending says; get the picture itself, or leave it out"
            if family_of(path.with_suffix(ending)) != family and (ending, family) != (".tif", "raw"):
                return f"it is {name}, not what its ending says; end its name in {ending}"
    return None
