"""PNG, JPEG, WebP, HEIC and the like. Pillow reads the headers; it cannot decode 16-bit colour."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ExifTags, Image

from ..camera.burst import Metadata
from ..runtime.arrays import HostArray
from ..runtime.extras import require
from .source import SIGNATURE, Frame, Source, split_alpha, upright

# libpng warns of things that do not touch the pixels, such as interlacing or a misplaced chunk.
logging.getLogger("imagecodecs").addFilter(lambda record: not record.getMessage().startswith("PNG warning"))


def open_picture(path: Path) -> Source:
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
                pixels = upright(pixels, image.getexif().get(ExifTags.Base.Orientation))
                profile = None if image.mode == "CMYK" else image.info.get("icc_profile")
                yield Frame(*(split_alpha(pixels) if alpha else (pixels, None)), None, Metadata(profile))

    return Source(count, shape, decode, is_result)


def open_heif(path: Path) -> Source:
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
            yield Frame(*parts, None, Metadata(image.info.get("icc_profile")))

    return Source(len(heif), shape, decode)


def _opened(path: Path) -> Image.Image:
    # Our own, higher limit is checked against the header.
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        return Image.open(path)
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _samples(image: Image.Image, path: Path, *, still: bool) -> tuple[HostArray, bool]:
    """The samples, with any palette expanded, and whether the last channel is alpha."""
    if image.format == "PNG" and still:
        pixels = imagecodecs.png_decode(path.read_bytes())
        return pixels, pixels.shape[2:] in ((2,), (4,))
    if image.mode in ("I", "I;16", "F"):
        return np.asarray(image), False
    alpha = image.has_transparency_data
    mode = ("L" if image.mode in ("1", "L", "LA") else "RGB") + "A" * alpha
    return np.asarray(image if image.mode == mode else image.convert(mode)), alpha
