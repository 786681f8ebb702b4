"""Checks the arguments that choose among the frames and their pixels."""

import re
from collections.abc import Sequence
from numbers import Integral

from ..camera.burst import Burst
from ..geometry.homography import Shape
from ..geometry.motion import checked_zoom
from ..geometry.window import Window
from .extent import MOST_OUTPUT_PIXELS


def checked_region(roi: Sequence[int] | None, shape: Shape, zoom: float = 1) -> Window:
    region = whole = Window.whole(shape)
    if roi is not None:
        if len(roi) != 4 or not all(isinstance(value, Integral) for value in roi):
            raise ValueError(f"the region is {roi}: give X, Y, width and height, in whole pixels")
        region = Window(*map(int, roi))
        if min(region.shape) < 1 or region.clipped(whole) != region:
            raise ValueError(
                f"the region {','.join(map(str, region))} does not lie in the "
                f"{whole.width}×{whole.height} frame: give X,Y,W,H inside it"
            )
    if region.width * region.height * checked_zoom(zoom) ** 2 > MOST_OUTPUT_PIXELS:
        raise ValueError(
            f"the output would be over the limit of {MOST_OUTPUT_PIXELS:,} pixels: "
            "lower the zoom, or use roi="
        )
    return region


def kept_count(keep: int | str | None, count: int) -> int:
    """Of `count` frames, by a number or a percentage such as "10%"."""
    if keep is None:
        return count
    text = str(keep).strip()
    if re.fullmatch(r"[0-9]+", text) and int(text) > 0:
        return min(int(text), count)
    if re.fullmatch(r"[0-9]*\.?[0-9]+ ?%", text) and 0 < float(text[:-1]) <= 100:
        return max(1, round(count * float(text[:-1]) / 100))
    raise ValueError(f"cannot keep {keep!r} of the frames: give a number such as 50, or a share such as 10%")


def check_reference(reference: int | str, burst: Burst) -> None:
    if reference != "auto" and not (isinstance(reference, Integral) and 0 <= int(reference) < len(burst)):
        raise ValueError(
            f"the reference is {reference!r}: give a frame from 0 to {len(burst) - 1}, or 'auto'"
        )
