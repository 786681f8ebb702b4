"""TIFF's directories of tags, with each entry's type kept. Pillow guesses the types when it writes."""

import struct
from collections.abc import Sequence
from fractions import Fraction
from typing import BinaryIO, NamedTuple, TypeAlias

import numpy as np

BYTE = 1
ASCII = 2
SHORT = 3
LONG = 4
RATIONAL = 5
UNDEFINED = 7
SIGNED_RATIONAL = 10
# For each type, NumPy's. A rational is two of them.
KINDS = dict(enumerate(["u1", "u1", "u2", "u4", "u4", "i1", "u1", "i2", "i4", "i4", "f4", "f8", "u4"], 1))
HEADER = b"II*\0\x08\0\0\0"
# In bytes. A longer entry is a picture, a maker's private copy of one, or damage.
LONGEST_ENTRY = 2**23


class Entry(NamedTuple):
    kind: int
    data: bytes  # little-endian

    @classmethod
    def of(cls, kind: int, *values: float) -> "Entry":
        if kind in (RATIONAL, SIGNED_RATIONAL):
            fractions = [
                Fraction(each).limit_denominator(int(min(1e6, 2e9 / (abs(each) + 1)))) for each in values
            ]
            values = tuple(part for each in fractions for part in each.as_integer_ratio())
        return cls(kind, np.array(values, f"<{KINDS[kind]}").tobytes())

    @classmethod
    def of_text(cls, text: str) -> "Entry":
        return cls(ASCII, text.encode() + b"\0")

    @property
    def numbers(self) -> list[float]:
        values = np.frombuffer(self.data, f"<{KINDS[self.kind]}").astype(np.float64)
        if self.kind in (RATIONAL, SIGNED_RATIONAL):
            values = values[::2] / np.where(values[1::2], values[1::2], np.inf)
        return list(values.tolist())

    @property
    def text(self) -> str:
        return self.data.split(b"\0")[0].decode("latin-1").strip()


Directory: TypeAlias = dict[int, Entry]


class Reader:
    """Of a classic TIFF structure. It raises a ValueError or a `struct.error` for anything else."""

    def __init__(self, file: BinaryIO) -> None:
        file.seek(0)
        head = file.read(8)
        self._file = file
        if head[:2] not in (b"II", b"MM") or b"+" in head[2:4]:
            raise ValueError("it is no classic TIFF")
        self._order = "<" if head[:2] == b"II" else ">"
        self.first = self._at(struct.unpack(f"{self._order}I", head[4:])[0])

    def below(self, directory: Directory, tag: int) -> list[Directory]:
        """The directories that a tag points to."""
        return [
            self._at(int(offset))
            for offset in (directory[tag].numbers[:16] if tag in directory else ())
            if offset
        ]

    def _at(self, offset: int) -> Directory:
        """Entries that are broken are passed over."""
        self._file.seek(offset)
        table = self._file.read(12 * struct.unpack(f"{self._order}H", self._file.read(2).ljust(2, b"\0"))[0])
        entries = {}
        for tag, kind, count, data in struct.iter_unpack(
            f"{self._order}HHI4s", table[: len(table) // 12 * 12]
        ):
            if kind not in KINDS or not 0 < (size := count * _size(kind)) <= LONGEST_ENTRY:
                continue
            if size > 4:
                self._file.seek(struct.unpack(f"{self._order}I", data)[0])
                data = self._file.read(size)
            if len(data) >= size:
                values = np.frombuffer(data[:size], self._order + KINDS[kind])
                entries[tag] = Entry(kind, values.astype(f"<{KINDS[kind]}").tobytes())
        return entries


def packed(directory: Directory, start: int, below: Sequence[tuple[int, Directory]] = ()) -> bytes:
    """A directory that lies at the offset `start`, with its long values and the directories `below` it."""
    directory = directory | {tag: Entry.of(LONG, 0) for tag, own in below if own}
    table = b""
    rest = b""
    start = start + 6 + 12 * len(directory)
    for tag, (kind, data) in sorted(directory.items()):
        count = len(data) // _size(kind)
        place = struct.pack("<I", start + len(rest))
        if own := dict(below).get(tag):
            data = place
            rest = rest + packed(own, start + len(rest))
        elif len(data) > 4:
            data, rest = place, rest + data + bytes(len(data) % 2)
        table += struct.pack("<HHI4s", tag, kind, count, data)
    return struct.pack("<H", len(directory)) + table + bytes(4) + rest


def _size(kind: int) -> int:
    return int(KINDS[kind][1]) * (2 if kind in (RATIONAL, SIGNED_RATIONAL) else 1)
