"""Dark frames and flat fields."""

import numpy as np

from ..runtime.arrays import HostArray
from ..runtime.spill import evict
from .burst import Burst, Frames, is_grey
from .orientation import swaps_axes, turned


def master_frame(kind: str, given: Frames | None, lights: Burst) -> HostArray | None:
    """One frame, or the mean of several, as planes that lie as the first light does. NaN where unknown."""
    if given is None:
        return None
    shape = lights.frames.shape[1:]
    wanted = lights.metadata[0].orientation
    if isinstance(given, Burst):
        stack = given.frames
        orientations = [each.orientation for each in given.metadata]
        if stack.ndim == 4 and len(shape) == 2 and is_grey(stack):
            stack = stack[..., 0]
        if swaps_axes(wanted) and stack.shape[1:3] != shape[:2]:  # without a tag, it lies as it was stored
            orientations = [each or 1 for each in orientations]
        # A raw file's masks only mark what is clipped.
        masks = None if given.metadata[0].camera else given.masks
    else:
        stack = (
            np.ma.filled(given.astype(np.float32), np.nan)
            if isinstance(given, np.ma.MaskedArray)
            else np.asarray(given)
        )
        stack = stack if stack.shape[1:] == shape else stack[None]
        orientations = [None] * len(stack)
        masks = None
    total = np.zeros(shape, np.float32)
    count = np.zeros(shape, np.float32)
    for index, own in enumerate(orientations):
        if (frame := turned(stack[index], own, wanted)).shape != shape:
            raise ValueError(
                f"the {kind} frame has shape {frame.shape}, but the frames have {shape}: give one like them"
            )
        known = np.isfinite(frame)
        if masks is not None:
            known = (known.T & (turned(masks[index], own, wanted) > 0).T).T
        total += np.where(known, frame / np.float32(len(stack)), 0)
        count += known
        evict(stack)
    total *= len(stack) / np.where(count > 0, count, np.nan)
    return np.moveaxis(total.reshape(*shape[:2], -1), -1, 0)
