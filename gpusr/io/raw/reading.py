"""Camera raw files, through rawpy. The samples stay as the sensor gave them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL.ExifTags import Base

from ...camera.burst import CFA_PATTERNS, Camera, Metadata, Negative
from ...geometry.window import Window
from ...runtime.arrays import HostArray
from ...runtime.extras import require
from ..metadata.exif import described
from ..source import SIGNATURE, Context, Frame, Source, UnusableError, made_upright
from .dng import Dng
from .opcodes import gains_of, sound_pixels

# LibRaw's flip codes, as EXIF orientations.
ORIENTATIONS = (1, 2, 4, 3, 5, 8, 6, 7)
# As a share of the stated white level: how far a sensor's saturated samples scatter.
PILE_WIDTH = 0.005
# As the same share. No camera's true level lies lower.
LOWEST_WHITE = 0.7
# As a share of the samples. Fewer at the top may be hot pixels, which exceed the true level.
LEAST_PILE = 2e-4
SRGB_TO_XYZ = np.array(
    [[0.412456, 0.357576, 0.180438], [0.212673, 0.715152, 0.072175], [0.019334, 0.119192, 0.950304]]
)


def open_raw(path: Path, context: Context) -> Source:
    rawpy = require("rawpy", "raw", f"{path}: reading camera raw files")
    with rawpy.RawPy() as raw, path.open("rb") as file:
        raw.open_buffer(file)
        shape = raw.sizes.height, raw.sizes.width
    if dng := Dng.of(path):
        _check_pattern(dng.pattern_shape or [2, 2])
    is_result = bool(dng and Base.Software in dng.first and dng.first[Base.Software].text == SIGNATURE)

    def decode(indices: Sequence[int]) -> Iterator[Frame]:
        with path.open("rb") as file, rawpy.imread(file) as raw:
            frame = _frame(raw, dng)
            orientation = ORIENTATIONS[raw.sizes.flip % 8]
        fields = described(path, with_description=False)
        metadata = replace(frame.metadata, **fields, unread=() if fields["exif"] else ("EXIF",))
        yield made_upright(frame._replace(metadata=metadata), orientation)

    return Source(1, dng.crop.shape if dng else shape, decode, is_result, is_raw=True)


def _frame(raw: Any, dng: Dng | None) -> Frame:
    sizes = raw.sizes
    cfa = None
    window = Window(sizes.left_margin, sizes.top_margin, sizes.width, sizes.height)
    if dng:
        window = dng.crop._replace(x=dng.active.x + dng.crop.x, y=dng.active.y + dng.crop.y)
    pixels = raw.raw_image[window.slices]
    black = np.array(raw.black_level_per_channel, np.float64)
    if raw.num_colors == 1:
        pixels = pixels.reshape(*pixels.shape[:2], -1)[..., 0]
        black = black[:1]
    elif pixels.ndim == 3:  # a linear DNG
        pixels = pixels[..., :3]
        black = black[:3]
    else:
        _check_pattern(list(raw.raw_pattern.shape))
        sites = raw.raw_colors[window.slices][:2, :2].ravel()
        cfa = "".join(raw.color_desc.decode()[site] for site in sites)
        black = black[sites]
        if cfa not in CFA_PATTERNS:
            raise UnusableError(
                f"its {cfa} mosaic is not supported, only Bayer's; convert it to a linear DNG"
            )
    white = _white(raw, pixels, black.max())
    usable = pixels < white if pixels.ndim == 2 else (pixels < white).all(axis=2)
    pixels = pixels.copy()
    gains = None
    negative = Negative()
    if dng:
        channels = np.atleast_3d(pixels).shape[2]
        negative = dng.negative
        gains = gains_of(dng.opcodes, dng.active.shape, dng.crop, cfa, channels)
        if (sound := sound_pixels(dng.opcodes, raw.raw_image)) is not None:
            usable &= sound[window.slices]
    # LibRaw scales floats, and their levels with them.
    if dng and not dng.is_float:
        levels = dng.black(channels, mosaic=bool(cfa))
        black = levels.ravel()
        if levels.shape[:2] == pixels.shape[:2]:  # It varies over the frame, and is evened out here.
            evened = pixels + (levels.mean(dtype=np.float64).round() - levels).reshape(pixels.shape)
            black = np.full(4 if cfa else channels, levels.mean(dtype=np.float64).round())
            pixels = np.where(pixels < white, evened, white).astype(np.float32)
    if raw.rgb_xyz_matrix[:3].any():
        negative = negative._replace(from_xyz=tuple(map(tuple, raw.rgb_xyz_matrix[:3].tolist())))
    camera = Camera(tuple(black.tolist()), white, _balance(raw), _to_srgb(raw), gains, negative)
    return Frame(
        pixels,
        None if usable.all() else usable,
        cfa,
        Metadata(camera=camera, pixel_size=dng.pixel_size if dng else None),
    )


def _check_pattern(shape: list[int]) -> None:
    if shape != [2, 2]:
        kind = {(6, 6): "X-Trans", (4, 4): "quad-Bayer or other 4×4"}.get(
            (shape[0], shape[1]), "{}×{}".format(*shape)
        )
        raise UnusableError(f"its {kind} mosaic is not supported, only Bayer's; convert it to a linear DNG")


def _white(raw: Any, pixels: HostArray, black: float) -> float:
    """A sensor may clip below the level that its file states. Its samples then pile up there."""
    levels = [float(each) for each in (raw.white_level, *(raw.camera_white_level_per_channel or []))]
    stated = min((each for each in levels if each > black), default=levels[0])
    top = float(np.quantile(some := pixels[::3, ::3], 1 - LEAST_PILE, method="higher"))
    near = some[some > top - 5 * PILE_WIDTH * stated]
    pile = near[np.abs(near - top) <= PILE_WIDTH * stated]
    # A bright patch thins out toward its top. Clipping heaps samples there, over a thin slope that leads to
    # it.
    rest = len(near) - len(pile)
    if LOWEST_WHITE * stated < top < stated and len(pile) > max(2 * rest, 16) and rest:
        return float(np.quantile(pile, 0.1, method="lower"))
    return stated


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
