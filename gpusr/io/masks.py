"""Reads masks and weight maps, and pairs them with the frames."""

from pathlib import Path

import numpy as np

from ..camera.burst import Burst
from ..camera.orientation import turned
from ..runtime.arrays import HostArray
from ..runtime.spill import evict
from .disk.paths import WEIGHT_WORD
from .reading import read_companions


def masks_for(burst: Burst, path: Path, selection: slice | None, memory: int | str | None) -> HostArray:
    """By name, if the masks are named after the frames; else in order. `selection` chose the frames."""
    found = read_companions(path, memory, colour=burst.frames.ndim == 4 and len(burst) != 3, weight_maps=True)
    names = [WEIGHT_WORD.sub("", name) for name in found.names]
    order = list(range(len(found)))
    if len(set(names)) == len(names) and set(burst.names) <= set(names):
        order = [names.index(name) for name in burst.names]
    elif len(found) > 1 and names != list(found.names) and set(burst.names) & set(names):
        missing = next(name for name in burst.names if name not in names)
        raise ValueError(f"{path} has no weight map for {missing}: give one for each frame")
    elif len(found) not in (1, len(burst)) and selection is not None:
        order = order[selection]
    if len(order) not in (1, len(burst)):
        raise ValueError(
            f"{path}: the masks are {len(order)}, and the frames {len(burst)}; give one, or one for each"
        )
    for index, number in enumerate(order):
        ours, theirs = (
            each.metadata[at].shape or each.frames.shape[1:3]
            for each, at in ((burst, index), (found, number))
        )
        if ours != theirs:
            raise ValueError(
                f"{path}: the masks are unlike the frames: {found.names[number]} is {theirs[1]}×{theirs[0]}, "
                f"and {burst.names[index]} {ours[1]}×{ours[0]}; give one, or one for each frame, of its size"
            )
    masks = found.frames if order == list(range(len(found))) else found.frames[order]
    if burst.metadata[0].fits_header and found.metadata[0].fits_header:  # their rows may run the other way
        turn = found.metadata[0].orientation, burst.metadata[0].orientation
        masks = np.moveaxis(turned(np.moveaxis(masks, 0, -1), *turn), -1, 0)
    masks = masks[:, : burst.frames.shape[1], : burst.frames.shape[2]]
    if found.metadata[0].fits_header and masks.dtype.kind == "f":
        for mask in masks:  # pipelines mark bad pixels in several ways
            mask[~((mask > 0) & (mask < np.inf))] = 0
            evict(masks)
    return masks if masks.ndim == 3 else masks.max(axis=3)
