"""A result as a linear DNG in the camera's own colours, with a preview before it."""

from typing import BinaryIO, NamedTuple

import imagecodecs
import numpy as np
from PIL.ExifTags import Base

from ...camera.burst import Camera, Negative
from ...camera.orientation import swaps_axes, turned
from ...geometry.homography import apply
from ...runtime.arrays import HostArray
from ...runtime.spill import strips
from ...runtime.threads import parallel_map
from ..metadata.directories import (
    BYTE,
    HEADER,
    LONG,
    RATIONAL,
    SHORT,
    SIGNED_RATIONAL,
    UNDEFINED,
    Directory,
    Entry,
    packed,
)
from ..metadata.exif import Exif
from ..origin import Origin
from ..source import SIGNATURE
from . import dng
from .opcodes import warps_for
from .reading import SRGB_TO_XYZ

TILE = 256  # in pixels
STRIP_ROWS = 128
# These are values of tags, as TIFF and DNG number them.
LINEAR_RAW = 34892
DEFLATE = 8
FLOAT_PREDICTOR = 3
D65 = 21
# These are DNG's tags.
MODEL_NAME = 50708
COLOUR_MATRIX = 50721
NEUTRAL = 50728
WHITE_XY = 50729
BASELINE_EXPOSURE = 50730
ILLUMINANT = 50778
# With more than this above white, 16 bits would have steps coarser than a sensor's.
MOST_HEADROOM = 4
LARGEST_FILE = 2**32 - 2**26  # in bytes, with room for the tags


class Light(NamedTuple):
    """Linear, in the camera's colours, with 1 as the reference frame's white."""

    image: HostArray  # (H, W, c), upright
    camera: Camera | None  # None for the colours of sRGB
    ceiling: float | None  # for a bracket: where its shortest exposure clips
    preview: HostArray  # (h, w, 3) bytes


def write_dng(
    file: BinaryIO, light: Light, origin: Origin, tags: Exif | None, depth: int | str | None
) -> None:
    orientation = origin.metadata.orientation if light.camera and origin.metadata.orientation else 1
    image, preview = (turned(each, orientation, 1) for each in (light.image, light.preview))
    peak = max(1.0, *(float(np.nan_to_num(np.fmax.reduce(strip, None))) for strip in strips(light.image)))
    is_float = str(depth) == "float" if depth else light.ceiling is not None or peak > MOST_HEADROOM
    # Developers cut off at white. So all of a bracket lies below it, and the baseline exposure is raised.
    white = light.ceiling or 1
    if image.size * (4 if is_float else 2) > LARGEST_FILE:
        raise ValueError("a DNG ends at 4 GB, and this result is larger: write TIFF, or lower the zoom")
    # Black is 0, since darktable takes no other level from a linear DNG.
    top = 1 if is_float else int(65535 * white / max(peak, white))
    # LibRaw reads compressed floats only from tiles, and only if there are several each way.
    side = min(TILE, max(16, min(image.shape[:2]) // 32 * 16)) if is_float else image.shape[1]
    rows = side if is_float else STRIP_ROWS

    def encoded(piece: HostArray) -> bytes:
        values = np.nan_to_num(piece) / np.float32(white)
        if not is_float:
            return bytes(np.rint(values * top).clip(0, 65535).astype("<u2").tobytes())
        values = np.pad(values, ((0, rows - len(piece)), (0, side - piece.shape[1]), (0, 0)))
        return bytes(
            imagecodecs.zlib_encode(
                imagecodecs.floatpred_encode(np.ascontiguousarray(values), axis=-2), level=1
            )
        )

    file.write(HEADER)
    offsets = []
    counts = []
    channels = image.shape[2]
    for strip in map(_gathered, strips(image, rows)):
        for data in parallel_map(
            encoded, [strip[:, left : left + side] for left in range(0, image.shape[1], side)]
        ):
            offsets.append(file.tell())
            counts.append(file.write(data))
            file.write(bytes(len(data) % 2))
    raw = _layout(image.shape, 32 if is_float else 16, LINEAR_RAW, 0) | {
        Base.TileOffsets if is_float else Base.StripOffsets: Entry.of(LONG, *offsets),
        Base.TileByteCounts if is_float else Base.StripByteCounts: Entry.of(LONG, *counts),
        Base.TileLength if is_float else Base.RowsPerStrip: Entry.of(LONG, rows),
        dng.BLACK: Entry.of(LONG, *[0] * channels),
        dng.WHITE: Entry.of(LONG, *[top] * channels),
    }
    if is_float:
        raw |= {Base.Compression: Entry.of(SHORT, DEFLATE), Base.Predictor: Entry.of(SHORT, FLOAT_PREDICTOR)}
        raw |= {Base.TileWidth: Entry.of(LONG, side), Base.SampleFormat: Entry.of(SHORT, *[3] * channels)}
    raw |= _geometry(origin, light.camera, orientation)
    main = (tags.main if tags else {}) | _layout(preview.shape, 8, 2, 1) | _colours(light, tags, channels)
    main |= {
        Base.StripOffsets: Entry.of(LONG, file.tell()),
        Base.StripByteCounts: Entry.of(LONG, file.write(preview.tobytes())),
        Base.RowsPerStrip: Entry.of(LONG, len(preview)),
        Base.Orientation: Entry.of(SHORT, orientation),
        Base.Software: Entry.of_text(SIGNATURE),
        dng.VERSION: Entry.of(BYTE, 1, 4, 0, 0),
        dng.VERSION + 1: Entry.of(BYTE, 1, 4 if is_float else 3 if dng.OPCODE_LISTS[3] in raw else 1, 0, 0),
    }
    start = file.tell() + file.write(bytes(file.tell() % 2))
    file.write(packed(main, start, [(dng.SUB_DIRECTORIES, raw), *(tags.below if tags else ())]))
    file.seek(4)
    file.write(start.to_bytes(4, "little"))


def _gathered(strip: HostArray) -> HostArray:
    """A copy, made in pieces. The rows of a turned picture run across all of a spilled one's pages."""
    return np.concatenate([piece.copy() for piece in strips(strip.swapaxes(0, 1), TILE)]).swapaxes(0, 1)


def _layout(shape: tuple[int, ...], bits: int, photometric: int, kind: int) -> Directory:
    return {
        dng.SUBFILE_TYPE: Entry.of(LONG, kind),
        dng.WIDTH: Entry.of(LONG, shape[1]),
        dng.HEIGHT: Entry.of(LONG, shape[0]),
        Base.BitsPerSample: Entry.of(SHORT, *[bits] * shape[2]),
        Base.Compression: Entry.of(SHORT, 1),
        Base.PhotometricInterpretation: Entry.of(SHORT, photometric),
        Base.SamplesPerPixel: Entry.of(SHORT, shape[2]),
        Base.PlanarConfiguration: Entry.of(SHORT, 1),
    }


def _colours(light: Light, tags: Exif | None, channels: int) -> Directory:
    """The source's own tags, and what it lacks of them from LibRaw's account of the camera."""
    camera = light.camera
    main = tags.main if tags else {}
    own = {tag: Entry(kind, data) for tag, kind, data in (camera.negative.tags if camera else ())}
    name = " ".join(main[tag].text for tag in (Base.Make, Base.Model) if tag in main)
    made = {MODEL_NAME: Entry.of_text(name if camera and name else "Linear sRGB")}
    if channels == 3:
        neutral = 1 / np.array(camera.balance if camera else [1.0] * 3)
        matrix = np.linalg.inv(SRGB_TO_XYZ @ np.array(camera.to_srgb if camera else np.eye(3)))
        matrix = (
            np.array(camera.negative.from_xyz)
            if camera and camera.negative.from_xyz
            else neutral[:, None] * matrix
        )
        made |= {COLOUR_MATRIX: Entry.of(SIGNED_RATIONAL, *matrix.ravel())}
        made |= {} if COLOUR_MATRIX in own else {ILLUMINANT: Entry.of(SHORT, D65)}
        made |= {} if WHITE_XY in own else {NEUTRAL: Entry.of(RATIONAL, *neutral)}
    stops = own[BASELINE_EXPOSURE].numbers[0] if BASELINE_EXPOSURE in own else 0
    # A developer that knew the camera would take its matrix for these sRGB colours.
    named = {} if camera else {Base.Make: Entry.of_text("gpusr"), Base.Model: made[MODEL_NAME]}
    return (
        made
        | own
        | named
        | {BASELINE_EXPOSURE: Entry.of(SIGNED_RATIONAL, stops + np.log2(light.ceiling or 1))}
    )


def _geometry(origin: Origin, camera: Camera | None, orientation: int) -> Directory:
    """The pixels' aspect, and the lens's warp if the result still lies as the sensor did."""
    tags = {}
    negative = camera.negative if camera else Negative()
    if (size := origin.pixel_size) and not size.unit:
        sides = size[1::-1] if swaps_axes(orientation) else size[:2]
        tags[dng.SCALE] = Entry.of(RATIONAL, *(each / min(sides) for each in sides))
    if negative.opcodes and origin.in_place:
        corners = apply(origin.to_stored, np.array([[0, 0], origin.coverage.shape[::-1]], float))
        x, y = corners.min(axis=0) + negative.crop[:2]
        width, height = np.ptp(corners, axis=0)
        if warps := warps_for(negative.opcodes, negative.active, (x, y, width, height)):
            tags[dng.OPCODE_LISTS[3]] = Entry(UNDEFINED, warps)
    return tags
