"""Chooses the few parts of a large picture that speak for all of it."""

from dataclasses import replace

import numpy as np

from ..camera.reader import Reader
from ..geometry.extent import edge_of, shares_within, union_of
from ..geometry.grid import Grid
from ..geometry.homography import apply
from ..geometry.window import Window
from ..model.model import Model

# In frame pixels: the patches cover at least this, below which the estimates are noisy.
LEAST_AREA = 25_600
# In frame pixels: the patches cover a thirtieth of a large picture, up to this.
MOST_AREA = 147_456
# The frames, their greys and the output take the rest.
SHARE_OF_MEMORY = 1 / 2


def choose_patches(reader: Reader, model: Model, budget: int, *, shared: bool = False) -> list[Window]:
    """One well-detailed patch in each cell of a grid, as windows of the output.

    With `shared`, detail counts only as far as several frames show it.
    """
    region = model.motion.region
    zoom = model.motion.zoom
    whole = Window.whole(model.motion.output_shape)
    rows, columns, side = _layout(region, SHARE_OF_MEMORY * budget / _bytes_per_pixel(model))
    if not side:
        return [whole]
    cell = np.array([region.width // columns, region.height // rows])
    size = np.minimum(side, cell)
    chosen = []
    steepest = []
    for row, column in np.ndindex(rows, columns):
        corners = [cell * [column, row] + (cell - size) * step // 3 for step in np.ndindex(4, 4)]
        windows = [Window(*(corner + region[:2]).tolist(), *size.tolist()) for corner in corners]
        detail, steepness = np.transpose([_gradients(reader, model, window) for window in windows])
        if shared:
            others = np.array([_others(model, window) for window in windows])
            detail = detail * others
            steepness = steepness * others
        # Not the busiest, which would be untypical of the picture.
        chosen.append(corners[np.argsort(detail, kind="stable")[-3]])
        steepest.append((steepness.max(), corners[steepness.argmax()]))
    # But one lies on the steepest edges, which tell a soft lens from a soft background.
    sharpest = int(np.argmax([steepness for steepness, _ in steepest]))
    chosen[sharpest] = steepest[sharpest][1]
    return [Window(*(round(value * zoom) for value in (*corner, *size))).clipped(whole) for corner in chosen]


def fit_budget(model: Model, parts: list[Window], budget: int) -> bool:
    """Whether tuning on these patches has the memory that it would like. Their least area may need more."""
    area = sum(part.width * part.height for part in parts) / model.motion.zoom**2
    return area * _bytes_per_pixel(model) <= SHARE_OF_MEMORY * budget


def _bytes_per_pixel(model: Model) -> float:
    """What tuning was measured to take for a frame pixel: its samples, and the pictures of both halves."""
    channels = model.sensor.layout.channels
    samples = len(model.frames) * (60 + 40 * bool(model.motion.flows) + 40 * channels)
    return samples + (300 + 120 * channels) * (model.motion.zoom * model.binning) ** 2


def _layout(region: Window, affordable: float) -> tuple[int, int, int]:
    """Rows and columns of cells, and the side in frame pixels of the patch in each. Side 0 takes all."""
    area = region.width * region.height
    if area <= 1.5 * LEAST_AREA:
        return 1, 1, 0
    total = np.clip(min(area / 30, affordable), LEAST_AREA, MOST_AREA)
    rows, columns = (max(1, min(2, side // 64)) for side in region.shape)
    return rows, columns, int(np.sqrt(total / (rows * columns)))


def _others(model: Model, window: Window) -> float:
    """How many frames besides the reference show a window."""
    return float(sum(shares_within(edge_of(window)[None], edge)[0] for edge in model.outlines)) - 1


def _gradients(reader: Reader, model: Model, window: Window) -> tuple[float, float]:
    """The sum of the reference's gradients in a window, and the least of their steepest hundredth."""
    if not np.allclose(model.frames[model.reference].transform, np.eye(3)):
        edge = model.motion.frame_points(model.reference, apply(model.motion.to_output, edge_of(window)))
        window = union_of(edge[None]).clipped(Window.whole(reader.shape))
    if min(window.shape) < 3:
        return 0.0, 0.0
    grey, known = reader.grey(model.used[model.reference], window)
    gradients = np.abs(grey[2:, 2:] - grey[:-2, :-2]) * (known[2:, 2:] & known[:-2, :-2])
    return (float(gradients.sum()), float(np.percentile(gradients, 99))) if gradients.size else (0.0, 0.0)


def around(model: Model, key: int, numbers: list[int]) -> Model:
    """The model of these frames, as if the `key` frame were the reference of a burst. The plane stays."""
    if key == model.reference:
        return model.of_frames(numbers)
    grid = Grid.over(union_of(model.outlines[key][None]), model.grid.zoom)
    return replace(model, reference=key, anchor=None if model.anchor is None else key, grid=grid).of_frames(
        numbers
    )
