"""Pictures of the whole result: maps of a quantity, each with its legend, and an overview."""

import cv2
import numpy as np

from ..geometry.window import Window
from ..runtime.arrays import HostArray
from .pictures import Tone, reduced

MAP_SIDE = 640
# Its lightness rises evenly, so it also reads without colour vision.
COLOURS = cv2.applyColorMap(np.arange(256, dtype=np.uint8), cv2.COLORMAP_VIRIDIS).reshape(256, 3)[:, ::-1]


def heat_map(values: HostArray, top: float, unit: str) -> tuple[HostArray, str]:
    """Pixels for values of 0 to `top`, and their legend in HTML."""
    stops = ", ".join(f"#{colour.tobytes().hex()}" for colour in COLOURS[::51])
    labels = f"<span>0</span><span>{top / 2:g}</span><span>{top:g}{unit}</span>"
    legend = f'<div class="legend" style="--colours: {stops}">{labels}</div>'
    return COLOURS[Tone(0, top)(reduced(values, MAP_SIDE))[..., 0]], legend


def overview(image: HostArray, tone: Tone, marked: Window) -> HostArray:
    pixels = tone(reduced(image, MAP_SIDE))
    box = [round(value * pixels.shape[1] / image.shape[1]) for value in marked]
    return np.asarray(cv2.rectangle(pixels, box, (255, 180, 0), 2))
