"""What every reader returns, and the helpers that they share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..camera.burst import Metadata
from ..runtime.arrays import HostArray

# Written into our results, so that they are not taken for frames.
SIGNATURE = "gpusr super-resolution result"


class Frame(NamedTuple):
    pixels: HostArray
    mask: HostArray | None = None
    cfa: str | None = None
    metadata: Metadata = Metadata()


@dataclass(frozen=True)
class Source:
    """A file as its header describes it. No pixel is decoded until `decode` is asked for some frames."""

    count: int
    shape: tuple[int, ...]
    decode: Callable[[Sequence[int]], Iterator[Frame]] = field(repr=False)
    is_result: bool = False
    is_video: bool = False
    is_placed: bool = False  # on the sky, so that its size need not be the other frames'
    is_weight_map: bool = False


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


def upright(pixels: HostArray, orientation: int | None) -> HostArray:
    """Apply an EXIF or TIFF orientation, 1 to 8."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]
