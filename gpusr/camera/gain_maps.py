"""A raw file's own maps of its lens's shading, as a flat field."""

import numpy as np

from ..geometry.homography import Shape
from ..geometry.window import Window
from ..runtime.arrays import HostArray


def flat_from(gains: HostArray, shape: Shape, window: Window, *, mosaic: bool) -> HostArray:
    """(planes, h, w): the share of the light that reaches a window of a frame, for a `Camera`'s gains."""
    rows = _interpolation(window.y, window.height, shape[0], gains.shape[0])
    columns = _interpolation(window.x, window.width, shape[1], gains.shape[1])
    if not mosaic:
        return np.asarray(1 / (rows @ np.moveaxis(gains, -1, 0) @ columns.T))
    flat = np.empty((1, *window.shape), np.float32)
    for site, (row, column) in enumerate(np.ndindex(2, 2)):
        y = slice((row - window.y) % 2, None, 2)
        x = slice((column - window.x) % 2, None, 2)
        flat[0, y, x] = 1 / (rows[y] @ gains[..., site] @ columns[x].T)
    return flat


def _interpolation(start: int, count: int, side: int, nodes: int) -> HostArray:
    """(count, nodes): linear, between nodes that reach from a frame's first pixel to its last."""
    places = (start + np.arange(count))[:, None] / max(side - 1, 1) * (nodes - 1)
    return np.asarray(np.maximum(1 - np.abs(places - np.arange(nodes)), 0), np.float32)
