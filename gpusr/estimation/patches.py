"""Chooses the few parts of a large picture that speak for all of it."""

import numpy as np

from ..geometry.window import Window
from .model import Model

# In frame pixels: a tenth of the picture, within these bounds.
LEAST_AREA, MOST_AREA = 160**2, 384**2


def choose_patches(model: Model, budget: int) -> list[Window]:
    """One well-detailed patch in each cell of a grid, as windows of the output."""
    region, zoom, whole = model.motion.region, model.motion.zoom, Window.whole(model.motion.output_shape)
    bytes_per_pixel = len(model.used) * (60 + 40 * bool(model.motion.flow) + 40 * model.sensor.channels)
    rows, columns, side = _layout(region, budget / 2 / bytes_per_pixel)
    if not side:
        return [whole]
    cell = np.array([region.width // columns, region.height // rows])
    size, patches = np.minimum(side, cell), []
    for row, column in np.ndindex(rows, columns):
        corners = [cell * [column, row] + (cell - size) * step // 3 for step in np.ndindex(4, 4)]
        corners.sort(
            key=lambda corner: _detail(model, Window(*(corner + region[:2]).tolist(), *size.tolist()))
        )
        # Not the busiest, which would speak for little of the picture.
        patches.append(Window(*(round(value * zoom) for value in (*corners[-3], *size))).clipped(whole))
    return patches


def _layout(region: Window, affordable: float) -> tuple[int, int, int]:
    """Rows and columns of cells, and the side in frame pixels of the patch in each. Side 0 takes all."""
    area = region.width * region.height
    if area <= 1.5 * LEAST_AREA:
        return 1, 1, 0
    total = np.clip(min(area / 10, affordable), LEAST_AREA, MOST_AREA)
    across = 2 if total < 2 * LEAST_AREA else 3
    rows, columns = (max(1, min(across, side // 64)) for side in region.shape)
    return rows, columns, int(np.sqrt(total / (rows * columns)))


def _detail(model: Model, window: Window) -> float:
    grey, known = model.sensor.grey(model.used[model.reference], window)
    return float(np.sum(np.abs(grey[2:, 2:] - grey[:-2, :-2]), where=known[2:, 2:] & known[:-2, :-2]))
