"""SER, the format of planetary cameras: a header of 178 bytes, then bare frames."""

import struct
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ...camera.burst import Metadata
from ...runtime.arrays import HostArray
from ..source import Context, Frame, Source, UnusableError

HEADER_BYTES = 178
MARK = b"LUCAM-RECORDER"
TIA_SERIES = b"II\x97\x01"
MONO = 0
RGB = 100
BGR = 101
MOSAICS = {8: "RGGB", 9: "GRBG", 10: "GBRG", 11: "BGGR"}


def open_ser(path: Path, context: Context) -> Source:
    with path.open("rb") as file:
        mark, _, colour, flag, width, height, bits, count = struct.unpack("<14s7i", file.read(42))
    if mark.startswith(TIA_SERIES):
        raise UnusableError("it is an electron microscope's TIA series, not SER video; export it as TIFF")
    if mark != MARK and not (0 < bits <= 16 and 0 < width * height * count <= path.stat().st_size):
        raise OSError("it has neither the mark nor the sizes of SER video")
    if colour not in (MONO, RGB, BGR, *MOSAICS):
        raise UnusableError(
            f"its colour ID is {colour}, a CYM mosaic or unknown; record in mono, Bayer or RGB"
        )
    shape = (height, width, 3 if colour in (RGB, BGR) else 1)
    values = height * width * shape[2]
    sample_bytes = 1 if bits <= 8 else 2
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
        some = [stored(index) for index in sorted({count * step // 8 for step in range(8)})]
        swap = sample_bytes == 2 and _is_big_endian(some, bits)
        if swap is None and flag:
            warnings.warn(f"{path}: its byte order is in doubt, and is taken as little-endian", stacklevel=2)
        for index in indices:
            pixels = stored(index).byteswap() if swap else stored(index)
            pixels = pixels[..., ::-1] if colour == BGR else pixels
            yield Frame(pixels, None, MOSAICS.get(colour), Metadata(full_scale=2**bits - 1))

    return Source(count, shape, decode, is_video=True)


def _is_big_endian(frames: list[HostArray], bits: int) -> bool | None:
    """Programs disagree on what the header's flag means, but the wrong order looks like noise.

    None if both look alike, as when one byte is always 0.
    """
    little, big = (
        sum(_roughness(each.byteswap() if swap else each) for each in frames) for swap in (False, True)
    )
    if abs(little - big) > 0.05 * max(little, big):
        return big < little
    fits = [
        max((each.byteswap() if swap else each).max() for each in frames) < 2**bits for swap in (False, True)
    ]
    return (
        None
        if fits[0] == fits[1] or bits == 16
        else bool(fits[1] and any((each & 0xFF).any() for each in frames))
    )


def _roughness(pixels: HostArray) -> float:
    """Between sites of one colour, as a share of the spread. A blank frame has none."""
    samples = pixels[:: 2 * (len(pixels) // 512) + 2, ::2].astype(np.float32)
    return float(np.square(np.diff(samples, axis=1)).sum() / (samples.size * samples.var() + 1e-9))
