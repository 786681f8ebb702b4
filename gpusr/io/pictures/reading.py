"""PNG, JPEG, WebP, HEIC and the like. Pillow reads the headers; it cannot decode 16-bit colour."""

import logging
import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ExifTags, Image

from ...camera.burst import Metadata, PixelSize
from ...runtime.arrays import HostArray
from ...runtime.extras import require
from ..metadata.exif import described, is_adobe_rgb
from ..metadata.profiles import profile
from ..source import SIGNATURE, Context, Frame, Source, made_upright, split_alpha
from .png import cicp_chunks, colour_chunks

# libpng warns of things that do not touch the pixels, such as interlacing or a misplaced chunk.
logging.getLogger("imagecodecs").addFilter(lambda record: not record.getMessage().startswith("PNG warning"))
DEEP_DECODERS = {"PNG": "png_decode", "AVIF": "avif_decode", "JPEG2000": "jpeg2k_decode"}


def open_picture(path: Path, context: Context) -> Source:
    with _opened(path) as image:
        # The further pictures in a camera's JPEG are previews and depth maps.
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        is_result = SIGNATURE in str([image.info.get("Software"), image.info.get("comment")])
        shape = image.height, image.width

    def decode(indices: Sequence[int]) -> Iterator[Frame]:
        with _opened(path) as image:
            for index in indices:
                image.seek(index)
                image.load()  # fails on a truncated file, and finds EXIF that follows the pixels
                pixels, alpha = _samples(image, path, still=count == 1)
                metadata = _metadata(image, path)
                if image.format in ("AVIF", "JPEG2000") and pixels.dtype == np.uint16:
                    metadata = replace(metadata, full_scale=_full_scale(path))
                frame = Frame(*(split_alpha(pixels) if alpha else (pixels, None)), None, metadata)
                yield made_upright(frame, image.getexif().get(ExifTags.Base.Orientation))

    return Source(count, shape, decode, is_result)


def open_heif(path: Path, context: Context) -> Source:
    heif = require("pillow_heif", "raw", f"{path}: reading HEIC").open_heif(path, convert_hdr_to_8bit=False)
    shape = heif.size[::-1]

    def decode(indices: Sequence[int]) -> Iterator[Frame]:
        # libheif has turned the picture already, and a decoded one would stay alive in `heif`.
        images = require("pillow_heif", "raw", "reading HEIC").open_heif(path, convert_hdr_to_8bit=False)
        for image in (images[index] for index in indices):
            pixels = np.array(image)[:, : image.size[0]]
            parts = (
                split_alpha(pixels, premultiplied=image.premultiplied_alpha)
                if image.has_alpha
                else (pixels, None)
            )
            colours = image.info.get("nclx_profile") or {}
            metadata = Metadata(
                image.info.get("icc_profile"),
                **described(image.info.get("exif")),
                colour_chunks=cicp_chunks(
                    colours.get("color_primaries"), colours.get("transfer_characteristics")
                ),
                unread=("XMP",) * bool(image.info.get("xmp")),
            )
            yield Frame(*parts, None, metadata)

    return Source(len(heif), shape, decode)


_changing_limit = threading.Lock()


def _opened(path: Path) -> Image.Image:
    # Our own, higher limit is checked against the header.
    with _changing_limit:
        limit = Image.MAX_IMAGE_PIXELS
        Image.MAX_IMAGE_PIXELS = None
        try:
            return Image.open(path)
        finally:
            Image.MAX_IMAGE_PIXELS = limit


def _metadata(image: Image.Image, path: Path) -> Metadata:
    info = image.info
    size = None
    # Without a unit of JFIF's, Pillow makes up 72 dots an inch.
    stated = (
        image.format not in ("JPEG", "MPO")
        or info.get("jfif_unit")
        or ExifTags.Base.XResolution in image.getexif()
    )
    if stated and min(dots := info.get("dpi", (0, 0))) > 0:
        size = PixelSize(1 / float(dots[0]), 1 / float(dots[1]), "inch")
    elif min(dots := info.get("aspect") or info.get("jfif_density", (0, 0))) > 0 and dots[0] != dots[1]:
        size = PixelSize(1 / dots[0], 1 / dots[1])
    # PNG may hold it as text, which only Pillow decodes.
    exif = info.get("exif") or (image.getexif().tobytes() if "Raw profile type exif" in info else None)
    # A camera's JPEG in Adobe RGB has no profile, and says so only in tags that describe its own storage.
    colours = info.get("icc_profile") or (
        profile("adobergb") if image.mode == "RGB" and is_adobe_rgb(exif) else None
    )
    return Metadata(
        None if image.mode == "CMYK" else colours,
        **described(exif),
        colour_chunks=colour_chunks(path) if image.format == "PNG" else (),
        pixel_size=size,
        unread=tuple(name for key, name in (("xmp", "XMP"), ("photoshop", "IPTC")) if info.get(key)),
    )


def _samples(image: Image.Image, path: Path, *, still: bool) -> tuple[HostArray, bool]:
    """The samples, with any palette expanded, and whether the last channel is alpha."""
    if image.format in DEEP_DECODERS and still:
        pixels = getattr(imagecodecs, DEEP_DECODERS[image.format])(path.read_bytes())
        return pixels, pixels.shape[2:] in ((2,), (4,))
    if image.mode in ("I", "I;16", "F"):
        return np.asarray(image), False
    alpha = image.has_transparency_data
    mode = ("L" if image.mode in ("1", "L", "LA") else "RGB") + "A" * alpha
    return np.asarray(image if image.mode == mode else image.convert(mode)), alpha


def _full_scale(path: Path) -> int | None:
    """From AVIF's `pixi` box, or JPEG 2000's SIZ segment. The samples lie in the low bits."""
    with path.open("rb") as file:
        head = file.read(2**16)
    if (start := head.find(b"pixi")) >= 0:
        return int(2 ** head[start + 9] - 1)
    return (
        int(2 ** (head[start + 42] % 128 + 1) - 1) if (start := head.find(b"\xff\x4f\xff\x51")) >= 0 else None
    )
