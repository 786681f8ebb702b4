"""Images of any units and size, as 8-bit pictures for a screen."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..runtime.arrays import HostArray
from ..runtime.spill import strips, thumbnail

# A picture whose mean is below the first is brightened toward the second, by at most a display's gamma.
DARK = 0.15
COMFORTABLE = 0.3
LARGEST_GAMMA = 2.4


@dataclass(frozen=True)
class Tone:
    """What shows as black and white, and the curve between. Pictures that are compared share one."""

    black: float
    white: float
    gamma: float = 1.0
    stretched: bool = False

    @classmethod
    def of(cls, image: HostArray, sample_type: np.dtype[Any], full_scale: float | None = None) -> "Tone":
        """Full scale if the image uses much of it. Scientific data rarely does, and is stretched."""
        some = thumbnail(image, 512)
        some = some[~np.isnan(some)] if not np.isnan(some).all() else np.zeros(1)
        low, high = np.percentile(some, [0.1, 99.9]).tolist()
        full = full_scale or (float(np.iinfo(sample_type).max) if sample_type.kind in "iu" else 1.0)
        if low > -0.2 * full and 0.3 * full < high < 1.3 * full:
            # Bytes have had their curve.
            if sample_type == np.uint8 or some.mean() > DARK * full:
                return cls(0, full)
        elif high - low < 1e-3 * abs(high) and 0 <= high <= full:  # a blank picture
            return cls(0, full)
        high = high if high > low else low + 1
        mean = float(np.clip((some.mean() - low) / (high - low), 1e-6, 1))
        gamma = min(np.log(mean) / np.log(COMFORTABLE), LARGEST_GAMMA) if mean < DARK else 1.0
        return cls(low, high, float(gamma), stretched=True)

    def __call__(self, image: HostArray) -> HostArray:
        """(h, w, 3) bytes. Channels that are not R, G and B are averaged."""
        if image.shape[2:] != (3,):
            image = image.reshape(*image.shape[:2], -1).mean(axis=2, keepdims=True)
        scaled = np.clip(np.nan_to_num((image - self.black) / (self.white - self.black)), 0, 1)
        scaled = np.rint(255 * (scaled if self.gamma == 1 else scaled ** (1 / self.gamma)))
        return np.broadcast_to(scaled.astype(np.uint8), (*image.shape[:2], 3)).copy()


def reduced(image: HostArray, side: int) -> HostArray:
    """Means of whole blocks, no larger than `side`."""
    factor = -(-max(image.shape[:2]) // side)
    if factor == 1:
        return np.asarray(image)
    down, across = (min(factor, size) for size in image.shape[:2])
    height = image.shape[0] // down
    width = image.shape[1] // across
    parts = []
    for strip in strips(image[: height * down, : width * across], 16 * down):
        rows = strip.reshape(-1, down, *strip.shape[1:]).mean(axis=1)
        parts.append(rows.reshape(len(rows), width, across, *strip.shape[2:]).mean(axis=2))
    return np.concatenate(parts)


def encoded(pixels: HostArray, kind: str, quality: int = 90) -> bytes:
    """A PNG or JPEG file's contents."""
    file = io.BytesIO()
    grey = (pixels == pixels[..., :1]).all()
    Image.fromarray(pixels[..., 0] if grey else pixels).save(file, kind, quality=quality, subsampling=0)
    return file.getvalue()


def side_by_side(panels: Mapping[str, HostArray]) -> HostArray:
    """Pictures of one size in a row, each under its caption."""
    height, width, _ = next(iter(panels.values())).shape
    gap = 8
    heading = 32
    sheet = Image.new("RGB", (len(panels) * (width + gap) + gap, heading + height + gap), "#16181d")
    for number, (caption, pixels) in enumerate(panels.items()):
        left = gap + number * (width + gap)
        sheet.paste(Image.fromarray(pixels), (left, heading))
        ImageDraw.Draw(sheet).text((left, heading / 2), caption, "white", ImageFont.load_default(17), "lm")
    return np.asarray(sheet)
