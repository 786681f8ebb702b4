"""SER, the format of planetary cameras: a header of 178 bytes, then bare frames."""

import struct
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..runtime.arrays import HostArray
from .source import Frame, Source, UnusableError

HEADER_BYTES = 178
MONO, RGB, BGR = 0, 100, 101
MOSAICS = {8: "RGGB", 9: "GRBG", 10: "GBRG", 11: "BGGR"}


def open_ser(path: Path) -> Source:
    with path.open("rb") as file:
        _, _, colour, _, width, height, bits, count = struct.unpack("<14s7i", file.read(42))
    if colour not in (MONO, RGB, BGR, *MOSAICS):
        raise UnusableError(
            f"its colour ID is {colour}, a CYM mosaic or unknown; record in mono, Bayer or RGB"
        )
    shape = (height, width, 3 if colour in (RGB, BGR) else 1)
    values, sample_bytes = height * width * shape[2], 1 if bits <= 8 else 2
    if (
        min(width, height, bits) < 1
        or bits > 16
        or path.stat().st_size < HEADER_BYTES + count * values * sample_bytes
    ):
        raise OSError(f"its header promises {count} frames of {width}×{height} at {bits} bits")

    def stored(index: int) -> HostArray:
        offset = HEADER_BYTES + index * values * sample_bytes
        return np.fromfile(path, f"<u{sample_bytes}", values, offset=offset).reshape(shape)

    def decode(indices: Sequence[int]) -> Iterator[Frame]:
        # Programs disagree on what the header's byte-order flag means. The wrong order looks like noise.
        swap = _roughness(stored(0).byteswap()) < _roughness(stored(0))
        for index in indices:
            pixels = stored(index).byteswap() if swap else stored(index)
            yield Frame(pixels[..., ::-1] if colour == BGR else pixels, None, MOSAICS.get(colour))

    return Source(count, shape, decode, is_video=True)


def _roughness(pixels: HostArray) -> float:
    samples = pixels.astype(np.float32)
    return float(np.abs(samples[:, 2:] - samples[:, :-2]).sum())
