"""What every reader returns, and the helpers that they share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..camera.burst import Metadata
from ..camera.orientation import turned, turned_sites
from ..runtime.arrays import HostArray

# Written into our results, so that they are not taken for frames.
SIGNATURE = "gpusr super-resolution result"


class Frame(NamedTuple):
    pixels: HostArray
    mask: HostArray | None = None
    cfa: str | None = None
    metadata: Metadata = Metadata()
    part: str = ""  # of what a file holds, such as one channel: frames of different parts do not go together


class Context(NamedTuple):
    """What is known of a file from outside it."""

    alone: bool = True
    colour: bool | None = None  # whether its frames have channels, where a flag or the lights tell


@dataclass(frozen=True)
class Source:
    """A file as its header describes it. No pixel is decoded until `decode` is asked for some frames.

    A video's count is that of its packets, and `decode` may end sooner.
    """

    count: int
    shape: tuple[int, ...]
    decode: Callable[[range], Iterator[Frame]] = field(repr=False)
    is_result: bool = False
    is_video: bool = False
    is_placed: bool = False  # on the sky, so that its size need not be the other frames'
    is_weight_map: bool = False
    is_interlaced: bool = False  # then each frame decodes as its two fields
    is_raw: bool = False


class UnusableError(ValueError):
    """A sound file that holds no set of frames. The message gives the reason and the fix."""


def split_alpha(pixels: HostArray, *, premultiplied: bool = False) -> tuple[HostArray, HostArray | None]:
    """Colours, and the last channel as a mask: boolean, unless it is partly transparent somewhere."""
    colours = pixels[..., 0] if pixels.shape[2] == 2 else pixels[..., :-1]
    opaque = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1
    alpha = pixels[..., -1]
    if ((alpha == 0) | (alpha == opaque)).all():
        return colours, None if alpha.all() else alpha > 0
    weights = np.clip(alpha.astype(np.float32) / opaque, 0, 1)
    if premultiplied:
        straight = (colours.T / np.where(weights > 0, weights, 1).T).T
        colours = (straight if opaque == 1 else np.rint(straight).clip(0, opaque)).astype(pixels.dtype)
    return colours, weights


def are_colours(planes: int, context: Context, *, stated: bool) -> bool | None:
    """Whether the planes in a file are one frame's R, G and B, and not frames. None if nothing tells."""
    if planes != 3 or context.colour is False:
        return False
    # A folder of files is a sequence already.
    return True if stated or context.colour or not context.alone else None


def with_no_data(pixels: HostArray, mask: HostArray | None, value: float | None) -> HostArray | None:
    """The mask, less the pixels that hold a file's mark for no data."""
    if value is None:
        return mask
    with np.errstate(over="ignore"):
        marked = (pixels == (pixels.dtype.type(value) if pixels.dtype.kind == "f" else value)).reshape(
            *pixels.shape[:2], -1
        )
    # One band of a byte picture may well be 0 or 255.
    known = ~(marked.all(axis=2) if pixels.dtype.itemsize == 1 else marked.any(axis=2))
    return mask if known.all() else known if mask is None else mask * known


def turned_frame(frame: Frame, wanted: int | None) -> Frame:
    """As it would lie under another orientation."""
    pixels, mask, cfa, metadata, _ = frame
    own = metadata.orientation
    camera = metadata.camera
    if own is None or wanted is None or own == wanted:
        return frame
    sites = turned_sites(pixels.shape, own, wanted)
    if camera and camera.gains is not None:
        camera = replace(camera, gains=turned(camera.gains, own, wanted)[..., sites if cfa else slice(None)])
    if cfa and len(cfa) == 4:
        cfa = "".join(cfa[site] for site in sites)
        camera = camera and replace(camera, black=tuple(camera.black[site] for site in sites))
    return frame._replace(
        pixels=turned(pixels, own, wanted),
        mask=None if mask is None else turned(mask, own, wanted),
        cfa=cfa,
        metadata=replace(metadata, orientation=wanted, camera=camera),
    )


def made_upright(frame: Frame, orientation: int | None) -> Frame:
    """From the order in which its file stores it."""
    if orientation not in range(1, 9):
        return frame
    return turned_frame(frame._replace(metadata=replace(frame.metadata, orientation=1)), orientation)
