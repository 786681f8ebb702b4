"""Knows files by their contents, wherever they lie and whatever their names and dates."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

from .paths import family_of

# These fill a card, and are not retouched in place. The sensor's noise makes any part of one unique.
SAMPLED_FAMILIES = ("raw", "video", "ser")
# In bytes, and how many: 2 MB of a file, which a slow card gives in a moment.
SAMPLE_SIZE = 2**16
SAMPLE_COUNT = 32


def file_digest(path: Path) -> str:
    """Of every byte, so that the smallest edit shows."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def burst_digest(files: Iterable[Path]) -> str:
    """Of the files in their order."""
    return hashlib.sha256(" ".join(map(_frames_digest, files)).encode()).hexdigest()


def _frames_digest(path: Path) -> str:
    try:
        size = path.stat().st_size
        if family_of(path) not in SAMPLED_FAMILIES or size <= SAMPLE_COUNT * SAMPLE_SIZE:
            return file_digest(path)
        digest = hashlib.sha256(str(size).encode())
        with path.open("rb") as file:
            # The samples include both ends, where the metadata are.
            for number in range(SAMPLE_COUNT):
                file.seek((size - SAMPLE_SIZE) * number // (SAMPLE_COUNT - 1))
                digest.update(file.read(SAMPLE_SIZE))
        return digest.hexdigest()
    except OSError:
        # Reading the frames will name the file and the cause, and fail this burst alone.
        return "unreadable"
