"""Writes results. Values are rounded and clipped to the sample type, never wrapped."""

import struct
import warnings
import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..camera.burst import Metadata
from ..geometry.window import Window
from ..runtime.arrays import HostArray
from ..runtime.extras import require
from ..runtime.spill import strips
from .atomic import check_destination, replacing
from .source import SIGNATURE

FORMATS = {
    ".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF", ".jpg": "JPEG", ".jpeg": "JPEG",
    ".fits": "FITS", ".fit": "FITS", ".fts": "FITS", ".npy": "NumPy",
}  # fmt: skip
DEPTHS: dict[str, np.dtype[Any]] = {"8": np.dtype("u1"), "16": np.dtype("u2"), "float": np.dtype("f4")}
# What the formats that cannot hold everything can, the best last.
LIMITED_DEPTHS = {"PNG": ("8", "16"), "JPEG": ("8",)}
TIFF_TILE = 256
LARGEST_JPEG = 65_500


@dataclass(frozen=True)
class Origin:
    """What a result's file inherits from the input."""

    sample_type: np.dtype[Any]
    metadata: Metadata
    inputs: Collection[Path]
    zoom: float
    region: Window
    coverage: HostArray


def check_output(
    path: Path,
    depth: int | str | None,
    inputs: Collection[Path] = (),
    shape: tuple[int, ...] = (),
    *,
    force: bool,
) -> None:
    """Refuse now whatever would fail after the work."""
    check_destination(path, FORMATS, inputs, force=force)
    kind = FORMATS[path.suffix.lower()]
    if depth is not None and str(depth) not in (possible := LIMITED_DEPTHS.get(kind, tuple(DEPTHS))):
        raise ValueError(
            f"{path}: {kind} cannot have depth {depth}; choose {' or '.join(possible)}, or another format"
        )
    if kind in LIMITED_DEPTHS and shape[2:] not in ((), (1,), (3,)):
        raise ValueError(f"{path}: {kind} cannot hold {shape[2]} channels; write TIFF, FITS or .npy")
    if kind == "JPEG" and max(shape[:2], default=0) > LARGEST_JPEG:
        raise ValueError(f"{path}: JPEG ends at {LARGEST_JPEG} px a side; write TIFF")
    if kind == "FITS":
        require("astropy.io.fits", "fits", f"{path}: writing FITS")


def write_image(
    path: Path, image: HostArray, origin: Origin, depth: int | str | None, *, force: bool
) -> None:
    check_output(path, depth, origin.inputs, image.shape, force=force)
    kind, profile = FORMATS[path.suffix.lower()], origin.metadata.icc_profile
    image = image[..., 0] if image.shape[2:] == (1,) else image
    encoding = _choose_encoding(image, origin.sample_type, kind, depth)
    with replacing(path) as file:
        if kind == "TIFF":
            _write_tiff(file, image, encoding, profile)
        elif kind == "NumPy":
            _write_npy(file, image, encoding)
        elif kind == "PNG":
            _write_png(file, encoding.whole(image), profile)
        elif kind == "JPEG":
            from PIL import Image

            picture = Image.fromarray(encoding.whole(image))
            picture.save(file, "JPEG", quality=95, subsampling=0, icc_profile=profile, comment=SIGNATURE)
        else:
            from .fits import write_fits

            write_fits(
                file,
                encoding.whole(image),
                origin.coverage,
                origin.metadata.fits_header,
                origin.zoom,
                origin.region,
            )


@dataclass(frozen=True)
class _Encoding:
    dtype: np.dtype[Any]
    scale: float = 1.0
    low: float = 0.0

    def __call__(self, values: HostArray) -> HostArray:
        if self.dtype.kind == "f":
            return values.astype(self.dtype)
        limits = np.iinfo(self.dtype)
        # float32 cannot hold the limits of the wider types, nor float64 the largest 64-bit integer.
        wide: HostArray = values.astype(np.float32 if self.dtype.itemsize < 4 else np.float64)
        rounded: HostArray = np.rint((wide - self.low) * self.scale)
        return rounded.clip(limits.min, np.nextafter(limits.max + 1.0, 0) // 1).astype(self.dtype)

    def whole(self, image: HostArray) -> HostArray:
        encoded = np.empty(image.shape, self.dtype)
        for source, target in zip(strips(image), strips(encoded), strict=True):
            target[...] = self(source)
        return encoded


def _choose_encoding(
    image: HostArray, source: np.dtype[Any], kind: str, depth: int | str | None
) -> _Encoding:
    """The input's type and units; or, in another integer type, full scale for full scale."""
    source = source.newbyteorder("=") if source.kind in "iu" or source.itemsize == 8 else DEPTHS["float"]
    target = source if depth is None else DEPTHS[str(depth)]
    if kind in LIMITED_DEPTHS and target not in [DEPTHS[name] for name in LIMITED_DEPTHS[kind]]:
        target = DEPTHS[LIMITED_DEPTHS[kind][-1]]
    if target == source or target.kind == "f":
        return _Encoding(target)
    white = np.iinfo(target).max
    if source in DEPTHS.values() and source.kind == "u":
        return _Encoding(target, white / np.iinfo(source).max)
    low, high = np.transpose([(strip.min(), strip.max()) for strip in strips(image)])
    low, high = float(low.min()), float(high.max())
    if source.kind == "f" and low > -0.5 and high < 1.5:  # 0..1, and the overshoot at edges
        return _Encoding(target, white)
    low = min(low, 0.0)
    warnings.warn(
        f"{source.name} values have no full scale, so {low:g}..{high:g} is stretched to 0..{white}; "
        "to keep the units, write TIFF, FITS or .npy at the input's depth",
        stacklevel=4,
    )
    return _Encoding(target, white / (high - low or 1), low)


def _write_tiff(file: BinaryIO, image: HostArray, encoding: _Encoding, profile: bytes | None) -> None:
    import tifffile

    def tiles() -> Iterator[HostArray]:
        for strip in strips(image, TIFF_TILE):
            for left in range(0, image.shape[1], TIFF_TILE):
                yield encoding(strip[:, left : left + TIFF_TILE])

    tifffile.imwrite(
        file,
        tiles(),
        shape=image.shape,
        dtype=encoding.dtype,
        tile=(TIFF_TILE, TIFF_TILE),
        bigtiff=image.size * encoding.dtype.itemsize > 2**31,
        photometric="rgb" if image.shape[2:] == (3,) else "minisblack",
        planarconfig="contig" if image.ndim == 3 else None,
        compression="zlib",
        compressionargs={"level": 1},
        predictor=encoding.dtype.kind != "f" and encoding.dtype.itemsize < 8,
        buffersize=2**24,
        software=SIGNATURE,
        iccprofile=profile,
        metadata=None,
    )


def _write_npy(file: BinaryIO, image: HostArray, encoding: _Encoding) -> None:
    np.lib.format.write_array_header_1_0(
        file, {"descr": encoding.dtype.str, "fortran_order": False, "shape": image.shape}
    )
    for strip in strips(image):
        file.write(encoding(strip).tobytes())
    file.write(SIGNATURE.encode())  # the format has no place for a comment, and NumPy stops before it


def _write_png(file: BinaryIO, pixels: HostArray, profile: bytes | None) -> None:
    """Pillow cannot write 16-bit colour, and imagecodecs no metadata, so the chunks are spliced in."""
    import imagecodecs

    encoded, header_end = memoryview(imagecodecs.png_encode(pixels, level=4)), 33
    chunks = [b"tEXtSoftware\0" + SIGNATURE.encode()]
    if profile:
        chunks.append(b"iCCPprofile\0\0" + zlib.compress(profile))
    file.write(encoded[:header_end])
    for chunk in chunks:
        file.write(struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)))
    file.write(encoded[header_end:])
