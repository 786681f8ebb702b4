"""Writes results, with all of the reference frame's metadata that each format can carry."""

import struct
import warnings
import zlib
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image

from ..runtime.arrays import HostArray
from ..runtime.extras import require
from ..runtime.spill import strips
from .disk.atomic import check_destination, replacing
from .encoding import DEPTHS, LIMITED_DEPTHS, Encoding, choose_encoding
from .metadata import exif
from .origin import COLOUR_TAGS, EXIF, HEADER, METRES, PIXEL_SIZE, PROFILE, Origin
from .pictures.png import write_png
from .raw.dng_writing import Light, write_dng
from .source import SIGNATURE

FORMATS = {
    ".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF", ".jpg": "JPEG", ".jpeg": "JPEG",
    ".fits": "FITS", ".fit": "FITS", ".fts": "FITS", ".npy": "NumPy", ".dng": "DNG",
}  # fmt: skip
LARGEST_JPEG = 65_500
LARGEST_SEGMENT = 65_533
JFIF_UNIT = 13  # its place in the file, before the two densities


def check_output(
    path: Path,
    depth: int | str | None,
    inputs: Collection[Path] = (),
    shape: tuple[int, ...] = (),
    *,
    force: bool,
    variance: bool = False,
) -> None:
    """Refuse now whatever would fail after the work."""
    check_destination(path, FORMATS, inputs, force=force)
    kind = FORMATS[path.suffix.lower()]
    if variance and kind != "FITS":
        check_destination(variance_path(path), FORMATS, inputs, force=force)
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


def variance_path(path: Path) -> Path:
    """Of the file beside a picture, which must hold floats."""
    return path.with_name(f"{path.stem}.variance{'.npy' if path.suffix.lower() == '.npy' else '.tif'}")


def write_image(
    path: Path,
    image: HostArray,
    origin: Origin,
    depth: int | str | None,
    *,
    force: bool,
    light: Light | None = None,
) -> None:
    """A DNG holds the `light`, and not the image."""
    variance = origin.combination.variance
    check_output(path, depth, origin.inputs, image.shape, force=force, variance=variance is not None)
    kind = FORMATS[path.suffix.lower()]
    metadata = origin.metadata
    image = _as_stored(image, origin, kind)
    if origin.has_gaps and depth is None and kind in ("FITS", "NumPy"):
        depth = "float"  # Only floats have NaN.
    encoding = choose_encoding(
        image, origin.sample_type, metadata.full_scale, kind, "float" if light else depth
    )
    tags = None
    dropped: list[str] = []
    if metadata.exif and kind in ("PNG", "JPEG", "TIFF", "DNG"):
        crop = np.hypot(*origin.frame_shape) / np.hypot(*origin.region.shape)
        tags, dropped = exif.for_result(
            metadata.exif,
            image.shape,
            origin.zoom,
            None if light and light.camera else metadata.orientation,
            crop,
            kind,
        )
    with replacing(path) as file:
        if light:
            write_dng(file, light, origin, tags, depth)
            carried = [EXIF, PIXEL_SIZE, COLOUR_TAGS]
        elif kind == "TIFF":
            from .pictures.tiff_writing import write_tiff

            carried = write_tiff(file, image, encoding, origin, tags)
        elif kind == "FITS":
            from .fits.writing import write_fits

            carried = [HEADER]
            dropped = write_fits(file, image, encoding, origin)
        elif kind == "NumPy":
            carried = _write_npy(file, image, encoding)
        else:
            carried = (_write_png if kind == "PNG" else _write_jpeg)(
                file, encoding.whole(image, alpha=origin.has_gaps and kind == "PNG"), origin, tags
            )
        # The picture takes its name last, so that it is never there without its variance.
        if variance is not None and kind != "FITS":
            _write_variance(variance_path(path), variance, origin)
    if origin.has_gaps and (kind == "JPEG" or (kind == "NumPy" and encoding.dtype.kind != "f")):
        warnings.warn(
            f"{path.name} cannot mark what no frame covers, so that is black; PNG and TIFF can", stacklevel=3
        )
    if lost := dict.fromkeys([name for name in origin.holdings if name not in carried] + dropped):
        warnings.warn(
            f"{path.name} does not carry this of the reference frame: {', '.join(lost)}", stacklevel=3
        )
    if (size := origin.pixel_size) and not size.unit and PIXEL_SIZE in carried:
        width = round(image.shape[1] * size.across / size.down)
        warnings.warn(
            f"the pixels are not square (aspect {size.across / size.down:.4g}), and {path.name} says so; "
            f"if a viewer ignores that, show it {width} px wide",
            stacklevel=3,
        )


def _as_stored(image: HostArray, origin: Origin, kind: str) -> HostArray:
    image = image[..., 0] if image.shape[2:] == (1,) else image
    return image[::-1] if origin.bottom_up and kind not in ("FITS", "NumPy") else image


def _write_variance(path: Path, variance: HostArray, origin: Origin) -> None:
    from .pictures.tiff_writing import write_tiff

    kind = FORMATS[path.suffix]
    encoding = Encoding(DEPTHS["float"])
    with replacing(path) as file:
        if kind == "NumPy":
            _write_npy(file, _as_stored(variance, origin, kind), encoding)
        else:
            bare = replace(origin, metadata=replace(origin.metadata, icc_profile=None), has_gaps=True)
            write_tiff(file, _as_stored(variance, origin, kind), encoding, bare, None)


def _write_npy(file: BinaryIO, image: HostArray, encoding: Encoding) -> list[str]:
    np.lib.format.write_array_header_1_0(
        file, {"descr": encoding.dtype.str, "fortran_order": False, "shape": image.shape}
    )
    for strip in strips(image):
        file.write(encoding(strip).tobytes())
    file.write(SIGNATURE.encode())  # the format has no place for a comment, and NumPy stops before it
    return []


def _write_png(file: BinaryIO, pixels: HostArray, origin: Origin, tags: exif.Exif | None) -> list[str]:
    chunks = [b"tEXtSoftware\0" + SIGNATURE.encode(), *origin.metadata.colour_chunks]
    if profile := origin.metadata.icc_profile:
        chunks.append(b"iCCPprofile\0\0" + zlib.compress(profile))
    if tags:
        chunks.append(b"eXIf" + tags.as_bytes().removeprefix(exif.PREFIX))
    if densities := origin.densities(1, 2**31 - 1):
        chunks.append(b"pHYs" + struct.pack(">IIB", *densities[0], densities[1]))
    write_png(file, pixels, chunks)
    return [EXIF, PROFILE, COLOUR_TAGS, *[PIXEL_SIZE] * bool(densities)]


def _write_jpeg(file: BinaryIO, pixels: HostArray, origin: Origin, tags: exif.Exif | None) -> list[str]:
    densities = origin.densities(METRES["inch"], 65535)
    packed = tags.as_bytes() if tags else b""
    fits_in = len(packed) <= LARGEST_SEGMENT
    Image.fromarray(pixels).save(
        file,
        "JPEG",
        quality=95,
        subsampling=0,
        icc_profile=origin.metadata.icc_profile,
        comment=SIGNATURE,
        exif=packed if fits_in else b"",
    )
    if densities:  # Pillow cannot write a mere ratio
        file.seek(JFIF_UNIT)
        file.write(struct.pack(">BHH", densities[1], *densities[0]))
    return [PROFILE, *[EXIF] * fits_in, *[PIXEL_SIZE] * bool(densities)]
