"""What the window shows, painted into one array. Positions count pixel edges of the reference frame."""

from dataclasses import dataclass, field

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..geometry.window import Window
from ..runtime.arrays import HostArray

BACKGROUND = (22, 24, 29)
ACCENT = (255, 180, 0)
BAR_HEIGHT = 28
KEYS = {
    "drag, wheel, + -": "pan and zoom",
    "F": "fit the picture to the window",
    "L": "split against Lanczos; drag the line",
    "Left, Right": "step through the registered frames",
    "Space": "back to the result",
    "right-drag, Shift-drag": "reconstruct that region",
    "A": "reconstruct the whole frame",
    "S": "save",
    "H": "show or hide this help",
    "Q, Esc": "quit",
}


@dataclass
class Layer:
    pixels: HostArray  # (h, w, 3) bytes
    region: Window
    label: str


@dataclass
class Scene:
    size: tuple[int, int]  # the window's width and height
    # "reference" is the whole frame, under "lanczos", "result" or "frame", which show the region.
    layers: dict[str, Layer] = field(default_factory=dict)
    centre: HostArray = field(default_factory=lambda: np.zeros(2))
    scale: float = 1.0  # window pixels to a frame pixel
    split: float | None = 0.5  # as a share of the width
    selection: tuple[HostArray, HostArray] | None = None  # two corners, in the window
    status: str = "starting"
    help: bool = False

    def to_frame(self, point: HostArray) -> HostArray:
        return np.asarray(self.centre + (point - self._middle) / self.scale)

    def fit(self) -> None:
        if layer := self.layers.get("result") or self.layers.get("reference"):
            x, y, width, height = layer.region
            self.centre = np.array([x + width / 2, y + height / 2])
            self.scale = float(np.min(1.92 * self._middle / [width, height]))

    def magnify(self, factor: float, about: HostArray | None = None) -> None:
        about = self._middle if about is None else about
        fixed = self.to_frame(about)
        self.scale = float(np.clip(self.scale * factor, 0.01, 256))
        self.centre = self.centre + fixed - self.to_frame(about)

    def paint(self) -> HostArray:
        width, height = self.size
        layers = self.layers
        canvas = np.empty((height, width, 3), np.uint8)
        canvas[:] = BACKGROUND
        if "reference" in layers:
            self._place(layers["reference"], canvas)
            canvas //= 2
        labels = []
        if front := layers.get("frame") or layers.get("result"):
            self._place(front, canvas)
            labels.append(((width - 10, 8), "ra", front.label))
            if self.split is not None and "lanczos" in layers:
                line = round(self.split * width)
                self._place(layers["lanczos"], canvas[:, :line])
                canvas[:, max(line - 1, 0) : line + 1] = ACCENT
                labels.append(((10, 8), "la", layers["lanczos"].label))
        return self._annotated(canvas, labels)

    @property
    def _middle(self) -> HostArray:
        return np.array([self.size[0] / 2, max(self.size[1] - BAR_HEIGHT, 1) / 2])

    def _place(self, layer: Layer, canvas: HostArray) -> None:
        """Draw only the layer's visible part, so the cost follows the window and not the image."""
        size = np.array(layer.pixels.shape[1::-1])
        step = self.scale * np.array(layer.region[2:]) / size
        corner = self._middle + (np.array(layer.region[:2]) - self.centre) * self.scale
        low, high = (
            np.clip(np.rint(edge), 0, canvas.shape[1::-1]).astype(int)
            for edge in (corner, corner + size * step)
        )
        if (high <= low).any():
            return
        samples = 1 if step.min() >= 1 else 2  # across each window pixel, against aliasing
        pitch = 1 / (step * samples)
        matrix = np.column_stack([np.diag(pitch), (low - corner) / step + pitch / 2 - 0.5])
        flags = cv2.WARP_INVERSE_MAP | (cv2.INTER_NEAREST if step.min() >= 4 else cv2.INTER_LINEAR)
        shape = (high - low).tolist()
        fine = [samples * side for side in shape]
        warped = cv2.warpAffine(layer.pixels, matrix, fine, flags=flags, borderMode=cv2.BORDER_REPLICATE)
        canvas[low[1] : high[1], low[0] : high[0]] = cv2.resize(warped, shape, interpolation=cv2.INTER_AREA)

    def _annotated(self, canvas: HostArray, labels: list[tuple[tuple[int, int], str, str]]) -> HostArray:
        width, height = self.size
        picture = Image.fromarray(canvas)
        font = ImageFont.load_default(15)
        draw = ImageDraw.Draw(picture)
        if self.selection:
            draw.rectangle(np.sort(self.selection, axis=0).ravel().tolist(), outline=ACCENT, width=2)
        for position, anchor, text in labels:
            draw.text(position, text, "white", font, anchor, stroke_width=2, stroke_fill=BACKGROUND)
        draw.rectangle((0, height - BAR_HEIGHT, width, height), BACKGROUND)
        draw.text((10, height - BAR_HEIGHT / 2), self.status.replace("×", "x"), "white", font, "lm")
        draw.rectangle((width - 100, height - BAR_HEIGHT, width, height), BACKGROUND)
        draw.text((width - 10, height - BAR_HEIGHT / 2), "H for help", ACCENT, font, "rm")
        if self.help:
            draw.rectangle((20, 40, 500, 60 + 24 * len(KEYS)), BACKGROUND, ACCENT)
            for row, (keys, action) in enumerate(KEYS.items()):
                draw.text((36, 52 + 24 * row), keys, ACCENT, font)
                draw.text((216, 52 + 24 * row), action, "white", font)
        return np.asarray(picture)
