"""Camera raw files, through rawpy. The samples stay as the sensor gave them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..camera.burst import CFA_PATTERNS, Camera, Metadata
from ..runtime.extras import require
from .exif import exif_of_tiff
from .source import Context, Frame, Source, UnusableError, made_upright

# LibRaw's flip codes, as EXIF orientations.
ORIENTATIONS = (1, 2, 4, 3, 5, 8, 6, 7)
SRGB_TO_XYZ = np.array(
    [[0.412456, 0.357576, 0.180438], [0.212673, 0.715152, 0.072175], [0.019334, 0.119192, 0.950304]]
)


def open_raw(path: Path, context: Context) -> Source:
    rawpy = require("rawpy", "raw", f"{path}: reading camera raw files")
    with rawpy.RawPy() as raw, path.open("rb") as file:
        raw.open_buffer(file)
        shape = raw.sizes.height, raw.sizes.width

    def decode(indices: Sequence[int]) -> Iterator[Frame]:
        with path.open("rb") as file, rawpy.imread(file) as raw:
            frame, orientation = _frame(raw), ORIENTATIONS[raw.sizes.flip % 8]
        exif = exif_of_tiff(path)
        metadata = replace(frame.metadata, exif=exif, unread=() if exif else ("EXIF",))
        yield made_upright(frame._replace(metadata=metadata), orientation)

    return Source(1, shape, decode, is_raw=True)


def _frame(raw: Any) -> Frame:
    pixels, cfa = raw.raw_image_visible, None
    black = np.array(raw.black_level_per_channel, np.float64)
    if raw.num_colors == 1:
        pixels, black = pixels.reshape(*pixels.shape[:2], -1)[..., 0], black[:1]
    elif pixels.ndim == 3:  # a linear DNG
        pixels, black = pixels[..., :3], black[:3]
    else:
        sites = raw.raw_colors_visible[:2, :2].ravel()
        cfa, black = "".join(raw.color_desc.decode()[site] for site in sites), black[sites]
        if raw.raw_pattern.shape != (2, 2) or cfa not in CFA_PATTERNS:
            kind = "X-Trans" if raw.raw_pattern.shape == (6, 6) else raw.color_desc.decode()
            raise UnusableError(
                f"its {kind} mosaic is not supported, only Bayer's; convert it to a linear DNG"
            )
    # A sensor may clip below the format's white level.
    white = min(
        [
            raw.white_level,
            *(level for level in raw.camera_white_level_per_channel or [] if level > black.max()),
        ]
    )
    unclipped = pixels < white if pixels.ndim == 2 else (pixels < white).all(axis=2)
    camera = Camera(tuple(black.tolist()), float(white), _balance(raw), _to_srgb(raw))
    return Frame(pixels.copy(), None if unclipped.all() else unclipped, cfa, Metadata(camera=camera))


def _balance(raw: Any) -> tuple[float, ...]:
    for multipliers in (raw.camera_whitebalance[:3], raw.daylight_whitebalance[:3]):
        if min(multipliers) > 0:
            return tuple(multiplier / min(multipliers) for multiplier in multipliers)
    return 1.0, 1.0, 1.0


def _to_srgb(raw: Any) -> tuple[tuple[float, ...], ...]:
    """The file's own matrix, else LibRaw's for this camera, else none."""
    matrix = raw.color_matrix[:3, :3]
    if not matrix.any():
        to_camera = raw.rgb_xyz_matrix[:3] @ SRGB_TO_XYZ
        matrix = (
            np.linalg.inv(to_camera / to_camera.sum(axis=1, keepdims=True)) if to_camera.any() else np.eye(3)
        )
    return tuple(map(tuple, matrix.tolist()))
