"""A set of frames, with what their files said about them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..runtime.arrays import HostArray, on_device, to_host

CFA_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")
MOST_PIXELS = 2**29  # in one frame
MOST_FRAMES = 10_000
MOST_CHANNELS = 16


@dataclass(frozen=True)
class Camera:
    """What a raw file says about its samples."""

    black: tuple[float, ...]  # for each site of the 2×2 mosaic, or each of R, G and B
    white: float
    balance: tuple[float, ...]  # multipliers of R, G and B, the least of them 1
    to_srgb: tuple[tuple[float, ...], ...]  # from balanced camera colours


@dataclass(frozen=True)
class Metadata:
    icc_profile: bytes | None = None
    fits_header: str | None = None
    camera: Camera | None = None
    path: Path | None = None
    shape: tuple[int, int] | None = None  # of a frame that is padded to the size of the others


@dataclass(frozen=True, eq=False)
class Burst:
    """Frames (k, h, w) or (k, h, w, c), in RGB order and in their own sample type.

    `masks` is None or (k, h, w), with True or a weight above 0 where a pixel counts. `cfa` is the
    mosaic's top-left 2×2 sites, such as "RGGB". `names` and `metadata` have one entry for each frame.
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
        array = _stacked(frames)
        names = tuple(f"frame {index}" for index in range(len(array)))
        burst = Burst(array, None, names, None, (Metadata(),) * len(array))
    if cfa is not None:
        burst = replace(burst, cfa=str(cfa).upper())
    if burst.cfa is not None:
        if burst.cfa not in CFA_PATTERNS:
            raise ValueError(
                f"the mosaic {burst.cfa!r} is not supported: choose one of {', '.join(CFA_PATTERNS)}"
            )
        if burst.frames.ndim != 3:
            raise ValueError(
                f"{burst.names[0]} has colour channels, so it is no mosaic: leave out the CFA pattern"
            )
    return burst


def check_size(name: str, count: int, shape: tuple[int, ...]) -> None:
    if not count or not min(shape):
        raise ValueError(f"{name}: there are no pixels; give at least one frame")
    if shape[0] * shape[1] > MOST_PIXELS:
        raise ValueError(
            f"{name}: {shape[1]}×{shape[0]} px is over the limit of {MOST_PIXELS:,} a frame; crop it"
        )
    if count > MOST_FRAMES:
        raise ValueError(
            f"{name}: {count:,} frames are over the limit of {MOST_FRAMES:,}; choose some with --frames"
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
    check_size("the burst", len(array), array.shape[1:])
    return array.astype(np.uint8) if array.dtype == bool else array


def checked_masks(given: ArrayLike, burst: Burst) -> HostArray:
    masks, shape = to_host(given), burst.frames.shape[:3]
    if masks.shape not in (shape, shape[1:], (1, *shape[1:])):
        raise ValueError(f"the masks have shape {masks.shape}: give {shape} like the frames, or one for all")
    if masks.dtype.kind not in "biuf" or not 0 <= masks.min() <= masks.max() < np.inf:
        raise ValueError("masks must be True and False, or finite weights of 0 or more")
    if (top := masks.max()) > 1:  # such as 0 and 255, which must mean the same as False and True
        binary = all(((mask == 0) | (mask == top)).all() for mask in masks)
        masks = masks > 0 if binary else np.divide(masks, top, dtype=np.float32)
    return np.broadcast_to(masks, shape)
