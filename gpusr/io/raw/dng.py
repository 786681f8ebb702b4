"""What a DNG says that LibRaw does not pass on: its crop, its black level in full, and its opcodes."""

import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...camera.burst import Negative, PixelSize
from ...geometry.window import Window
from ...runtime.arrays import HostArray
from ..metadata.directories import Directory, Reader
from .opcodes import Opcode, opcodes_in

SUBFILE_TYPE = 254
WIDTH = 256
HEIGHT = 257
SUB_DIRECTORIES = 330
CFA_SHAPE = 33421
VERSION = 50706
SAMPLE_FORMAT = 339
BLACK_SHAPE, BLACK, BLACK_BY_COLUMN, BLACK_BY_ROW, WHITE = range(50713, 50718)
SCALE = 50718
CROP_ORIGIN = 50719
CROP_SIZE = 50720
ACTIVE_AREA = 50829
OPCODE_LISTS = {1: 51008, 2: 51009, 3: 51022}
# The tags that describe the camera's colours, and so hold for a result too: the models' names, the matrices
# and their illuminants, the white balance, the baseline exposure, the lens, and the embedded profile.
COLOUR_TAGS = (
    50708, 50709, *range(50721, 50731), 50735, 50736, 50778, 50779, 50931, 50932, *range(50936, 50943),
    50964, 50965, 50981, 50982, *range(51107, 51111),
)  # fmt: skip


@dataclass(frozen=True)
class Dng:
    first: Directory
    raw: Directory  # that of the samples

    @classmethod
    def of(cls, path: Path) -> "Dng | None":
        """None for any other raw file."""
        with path.open("rb") as file:
            try:
                reader = Reader(file)
                every = [reader.first, *reader.below(reader.first, SUB_DIRECTORIES)]
            except (ValueError, struct.error):
                return None
        full = [each for each in every if WIDTH in each and not any(_numbers(each, SUBFILE_TYPE, [0]))]
        return cls(reader.first, full[0]) if VERSION in reader.first and full else None

    @property
    def active(self) -> Window:
        """Of all that is stored."""
        whole = [0, 0, *self.raw[HEIGHT].numbers, *self.raw[WIDTH].numbers]
        top, left, bottom, right = map(int, _numbers(self.raw, ACTIVE_AREA, whole))
        return Window(left, top, right - left, bottom - top).clipped(
            Window(0, 0, int(whole[3]), int(whole[2]))
        )

    @property
    def crop(self) -> Window:
        """Of the active area."""
        whole = Window.whole(self.active.shape)
        sides = *_numbers(self.raw, CROP_ORIGIN, [0, 0]), *_numbers(self.raw, CROP_SIZE, list(whole[2:]))
        crop = Window(*map(round, sides)).clipped(whole)
        return crop if min(crop.shape) > 1 else whole

    @property
    def is_float(self) -> bool:
        return _numbers(self.raw, SAMPLE_FORMAT, [1])[0] == 3

    @property
    def pattern_shape(self) -> list[int]:
        return list(map(int, _numbers(self.raw, CFA_SHAPE, [])))

    @property
    def pixel_size(self) -> PixelSize | None:
        across, down = _numbers(self.raw, SCALE, [1, 1])
        return PixelSize(across, down) if across != down and min(across, down) > 0 else None

    @property
    def opcodes(self) -> list[Opcode]:
        lists = ((stage, self.raw[tag].data) for stage, tag in OPCODE_LISTS.items() if tag in self.raw)
        return [opcode for each in lists for opcode in opcodes_in(*each)]

    @property
    def negative(self) -> Negative:
        unapplied = dict.fromkeys(each.name for each in self.opcodes if not each.is_gain and not each.is_mask)
        last = self.raw[OPCODE_LISTS[3]].data if OPCODE_LISTS[3] in self.raw else b""
        tags = tuple((tag, *self.first[tag]) for tag in COLOUR_TAGS if tag in self.first)
        return Negative(tags, last, self.active.shape, self.crop, tuple(unapplied))

    def black(self, channels: int, *, mosaic: bool) -> HostArray:
        """(rows, columns, channels), from the crop's corner on: its period if that is short, or all of it."""
        rows, columns = map(int, _numbers(self.raw, BLACK_SHAPE, [1, 1]))
        pattern = np.resize(_numbers(self.raw, BLACK, [0]), (rows, columns, channels))
        period = 2 if mosaic else 1
        repeats = max(rows, columns) <= period and not {BLACK_BY_ROW, BLACK_BY_COLUMN} & set(self.raw)
        y, x = (
            start + np.arange(period if repeats else side)
            for start, side in zip(self.crop[1::-1], self.crop.shape, strict=True)
        )
        by_row, by_column = (
            np.take(_numbers(self.raw, tag, [0]), places, mode="clip").astype(np.float32)
            for tag, places in ((BLACK_BY_ROW, y), (BLACK_BY_COLUMN, x))
        )
        return np.asarray(
            pattern.astype(np.float32)[np.ix_(y % rows, x % columns)]
            + (by_row[:, None] + by_column)[..., None]
        )


def _numbers(directory: Directory, tag: int, default: list[float]) -> list[float]:
    return directory[tag].numbers if tag in directory else default
