"""A set of frames, with what their files said about them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..runtime.arrays import HostArray, on_device, to_host
from .exposure import Exposure

CFA_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")
MOST_PIXELS = 2**29  # in one frame
MOST_FRAMES = 10_000
MOST_CHANNELS = 16
# The weight of a value that was not measured, such as a row between a field's own. It only guides.
FILLED = 2.0**-24
UNSTATED = Exposure()
NO_MOSAIC = ("NONE", "MONO")
ROW_NAMES = {"y", "row", "rows", "lat", "latitude"}
COLUMN_NAMES = {"x", "col", "column", "columns", "lon", "longitude"}


class Negative(NamedTuple):
    """What of a raw file goes on into a DNG."""

    tags: tuple[tuple[int, int, bytes], ...] = ()  # of its colours: each one's number, type and data
    opcodes: bytes = b""  # those for the demosaicked picture
    active: tuple[int, int] = (0, 0)  # the shape of the area that they refer to
    crop: tuple[int, int, int, int] = (0, 0, 0, 0)  # the frame, within that area
    unapplied: tuple[str, ...] = ()  # the names of the opcodes that are not applied here
    from_xyz: tuple[tuple[float, ...], ...] = ()  # LibRaw's matrix for the camera, in daylight


@dataclass(frozen=True)
class Camera:
    """What a raw file says about its samples."""

    black: tuple[float, ...]  # for each site of the 2×2 mosaic, or each of R, G and B
    white: float
    balance: tuple[float, ...]  # multipliers of R, G and B, the least of them 1
    to_srgb: tuple[tuple[float, ...], ...]  # from balanced camera colours
    # (rows, columns, like `black`), from the first pixel to the last: what makes up for the lens's shading
    gains: HostArray | None = field(default=None, compare=False, repr=False)
    negative: Negative = field(default_factory=Negative, repr=False)


class PixelSize(NamedTuple):
    across: float
    down: float
    unit: str = ""  # none, if only the pixels' shape is known
    dialect: str = ""  # "imagej" or "ome", for a size on the specimen


class StatedNoise(NamedTuple):
    """A file's own errors, in its units. A pixel's variance is this line in its value, over its mask."""

    sky: float
    variance: float  # at the level of the sky
    slope: float


@dataclass(frozen=True)
class Metadata:
    icc_profile: bytes | None = None
    fits_header: str | None = None
    camera: Camera | None = None
    path: Path | None = None
    shape: tuple[int, int] | None = None  # of a frame that is padded to the size of the others
    orientation: int | None = None  # how the frame lies against its sensor, if its file says
    full_scale: float | None = None  # where that is less than the sample type's
    repeats: bool = False  # the video's frame before it
    exif: bytes | None = None
    colour_chunks: tuple[bytes, ...] = ()  # as PNG has them: the type, and then the data
    pixel_size: PixelSize | None = None
    geotiff: tuple[tuple[int, Any], ...] = ()  # tags, by number
    unread: tuple[str, ...] = ()  # what else the file says, which no result can carry
    noise: StatedNoise | None = None
    exposure: Exposure = UNSTATED


@dataclass(frozen=True, eq=False)
class Burst:
    """Frames, with what their files said about them. `read_frames` makes one.

    Attributes
    ----------
    frames : (k, h, w) or (k, h, w, c) array
        In RGB order, and in the files' own sample type and units.
    masks : (k, h, w) array or None
        True, or a weight above 0, where a pixel counts.
    names : tuple of str
        One for each frame.
    cfa : str or None
        The top left 2×2 sites of a mosaic, such as "RGGB".
    metadata : tuple
        One record for each frame, which a result carries on. Its fields may change between releases.

    Examples
    --------
    >>> np.save("stack.npy", np.zeros((2, 20, 30)))
    >>> burst = gpusr.read_frames("stack.npy")
    >>> len(burst), burst.names
    (2, ('stack.npy[0]', 'stack.npy[1]'))
    """

    frames: HostArray = field(repr=False)
    masks: HostArray | None = field(repr=False)
    names: tuple[str, ...]
    cfa: str | None
    metadata: tuple[Metadata, ...] = field(repr=False)

    def __len__(self) -> int:
        return len(self.frames)


Frames: TypeAlias = Burst | ArrayLike | Sequence[ArrayLike]


def as_burst(frames: Frames, cfa: str | None = None) -> Burst:
    """Check what a caller gave, and bring it into one form."""
    if isinstance(frames, Burst):
        burst = frames
    else:
        _check_axis_names(frames)
        array = _stacked(frames)
        names = tuple(f"frame {index}" for index in range(len(array)))
        burst = Burst(array, _unmasked(frames), names, None, (Metadata(),) * len(array))
    if cfa is not None:
        burst = replace(burst, cfa=None if str(cfa).upper() in NO_MOSAIC else str(cfa).upper())
        if burst.cfa and burst.frames.ndim == 4 and is_grey(burst.frames):
            burst = replace(burst, frames=burst.frames[..., 0])
    if burst.cfa is not None:
        if burst.cfa not in CFA_PATTERNS and cfa is None and burst.metadata[0].fits_header:
            raise ValueError(
                f"{burst.names[0]}: BAYERPAT is {burst.cfa!r}, which names no Bayer pattern; "
                f"give cfa= with one of {', '.join(CFA_PATTERNS)}, or none"
            )
        if burst.cfa not in CFA_PATTERNS:
            raise ValueError(
                f"the mosaic {burst.cfa!r} is not supported: choose one of {', '.join(CFA_PATTERNS)}"
            )
        if burst.frames.ndim != 3:
            raise ValueError(
                f"{burst.names[0]} has colour channels, so it is no mosaic: leave out the CFA pattern"
            )
    return burst


def is_grey(frames: HostArray) -> bool:
    """Whether frames (k, h, w, c) have the same values in every channel."""
    return all((frame == frame[..., :1]).all() for frame in frames)


def _unmasked(frames: Any) -> HostArray | None:
    """(k, h, w): where NumPy's masked arrays have values."""
    parts = frames if isinstance(frames, Sequence) else [frames]
    if not any(map(np.ma.is_masked, parts)):
        return None
    masked = np.array([np.ma.getmaskarray(frame) for frame in frames])
    return np.asarray(~masked.reshape(*masked.shape[:3], -1).any(axis=3))


def _check_axis_names(frames: object) -> None:
    """Of an xarray, or a list of them."""
    listed = isinstance(frames, Sequence) and len(frames) > 0
    names = [str(name) for name in getattr(frames[0] if listed else frames, "dims", ())]  # type: ignore[index]
    rows, columns = (
        [at for at, name in enumerate(names) if name.lower() in known] for known in (ROW_NAMES, COLUMN_NAMES)
    )
    if rows and columns and sorted(rows + columns) != [1 - listed, 2 - listed]:
        raise ValueError(
            f"the frames' axes are {', '.join(names)}: transpose them to frames, "
            f"{names[rows[0]]}, {names[columns[0]]}, and then any channels"
        )


def check_size(name: str, count: int, shape: tuple[int, ...]) -> None:
    if not count or not min(shape):
        raise ValueError(f"{name}: there are no pixels; give at least one frame")
    if shape[0] * shape[1] > MOST_PIXELS:
        raise ValueError(
            f"{name}: {shape[1]}×{shape[0]} px is over the limit of {MOST_PIXELS:,} a frame; crop it"
        )
    if count > MOST_FRAMES:
        raise ValueError(
            f"{name}: {count:,} frames are over the limit of {MOST_FRAMES:,}; choose some with frames="
        )
    if shape[2:] > (MOST_CHANNELS,):
        raise ValueError(
            f"{name}: {shape[2]} channels are over the limit of {MOST_CHANNELS}; put channels last"
        )


def describe(frame: HostArray) -> str:
    channels = "grey" if frame.ndim == 2 else f"{frame.shape[2]}-channel"
    return f"{frame.shape[1]}×{frame.shape[0]} {channels} {frame.dtype.name}"


def _stacked(frames: Frames) -> HostArray:
    if isinstance(frames, Sequence) and not isinstance(frames, str):
        frames = [to_host(frame) for frame in frames]
        for index, frame in enumerate(frames):
            if frame.ndim in (2, 3) and frames[0].ndim in (2, 3) and describe(frame) != describe(frames[0]):
                raise ValueError(
                    f"frame {index} is {describe(frame)}, but frame 0 is {describe(frames[0])}: "
                    "give frames of one size and type"
                )
    array = to_host(frames) if on_device(frames) else np.asarray(frames)
    if array.dtype.kind not in "biuf":
        raise ValueError("frames must be arrays of real numbers: to read files, use gpusr.read_frames")
    if array.ndim not in (3, 4):
        raise ValueError(
            f"the frames have shape {array.shape}: give (k, h, w) or (k, h, w, c), even for one frame"
        )
    if array.ndim == 3 and array.shape[2] in (3, 4) and min(array.shape[:2]) >= 16:
        raise ValueError(
            f"shape {array.shape} is a single colour picture, or has its frames last: "
            "give (k, h, w) or (k, h, w, c), such as [picture]"
        )
    check_size("the burst", len(array), array.shape[1:])
    return array.astype(np.uint8) if array.dtype == bool else array


def checked_masks(given: ArrayLike, burst: Burst) -> tuple[HostArray, float]:
    """Masks (k, h, w) of at most 1, and the given weight that 1 stands for."""
    masks = to_host(np.ma.filled(given, 0) if np.ma.isMaskedArray(given) else given)
    shape = burst.frames.shape[:3]
    if masks.shape not in (shape, shape[1:], (1, *shape[1:])):
        raise ValueError(f"the masks have shape {masks.shape}: give {shape} like the frames, or one for all")
    if masks.dtype.kind not in "biuf" or not 0 <= masks.min() <= masks.max() < np.inf:
        raise ValueError("masks must be True and False, or finite weights of 0 or more")
    unit = 1.0
    is_map = masks.dtype.kind == "f"
    if (top := masks.max()) > 1:  # such as 0 and 255, which must mean the same as False and True
        binary = all(((mask == 0) | (mask == top)).all() for mask in masks)
        masks = masks > 0 if binary else np.divide(masks, top, dtype=np.float32)
        unit = float(top) if is_map or not binary else 1.0
    return np.broadcast_to(masks, shape), unit
