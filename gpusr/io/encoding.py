"""A result's values in a file's sample type: rounded and clipped, never wrapped."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.arrays import HostArray
from ..runtime.spill import strips

DEPTHS: dict[str, np.dtype[Any]] = {"8": np.dtype("u1"), "16": np.dtype("u2"), "float": np.dtype("f4")}
# What the formats that cannot hold everything can, the best last.
LIMITED_DEPTHS = {"PNG": ("8", "16"), "JPEG": ("8",), "DNG": ("16", "float")}


@dataclass(frozen=True)
class Encoding:
    dtype: np.dtype[Any]
    scale: float = 1.0
    low: float = 0.0

    def __call__(self, values: HostArray) -> HostArray:
        if self.dtype.kind == "f":
            return values.astype(self.dtype)
        limits = np.iinfo(self.dtype)
        # float32 cannot hold the limits of the wider types, nor float64 the largest 64-bit integer.
        wide: HostArray = values.astype(np.float32 if self.dtype.itemsize < 4 else np.float64)
        rounded: HostArray = np.rint((wide - self.low) * self.scale)
        rounded[np.isnan(rounded)] = limits.min if self.dtype.kind == "i" else 0
        return rounded.clip(limits.min, np.nextafter(limits.max + 1.0, 0) // 1).astype(self.dtype)

    def with_alpha(self, values: HostArray) -> HostArray:
        """(h, w, c + 1), transparent where the values are NaN."""
        values = np.atleast_3d(values)
        return np.dstack(
            [self(values), ~np.isnan(values[..., 0]) * self.dtype.type(np.iinfo(self.dtype).max)]
        )

    def whole(self, image: HostArray, *, alpha: bool = False) -> HostArray:
        encode = self.with_alpha if alpha else self
        encoded = np.empty((len(image), *encode(image[:1]).shape[1:]), self.dtype)
        top = 0
        for strip in strips(image):
            encoded[top : top + len(strip)] = encode(strip)
            top += len(strip)
        return encoded


def choose_encoding(
    image: HostArray, source: np.dtype[Any], full_scale: float | None, kind: str, depth: int | str | None
) -> Encoding:
    """The input's type and units; or, in another integer type, full scale for full scale."""
    source = source.newbyteorder("=") if source.kind in "iu" or source.itemsize == 8 else DEPTHS["float"]
    target = source if depth is None else DEPTHS[str(depth)]
    if kind in LIMITED_DEPTHS and target not in [DEPTHS[name] for name in LIMITED_DEPTHS[kind]]:
        target = DEPTHS[LIMITED_DEPTHS[kind][-1]]
    if target == source or target.kind == "f":
        return Encoding(target)
    white = np.iinfo(target).max
    if source in DEPTHS.values() and source.kind == "u":
        return Encoding(target, white / (full_scale or np.iinfo(source).max))
    # These reductions pass over NaN.
    lows, highs = np.transpose(
        [[each.reduce(strip, None) for each in (np.fmin, np.fmax)] for strip in strips(image)]
    )
    low = float(np.nanmin(lows))
    high = float(np.nanmax(highs))
    if source.kind == "f" and low > -0.5 and high < 1.5:  # 0..1, and the overshoot at edges
        return Encoding(target, white)
    low = min(low, 0.0)
    warnings.warn(
        f"{source.name} values have no full scale, so {low:g}..{high:g} is stretched to 0..{white}; "
        "to keep the units, write TIFF, FITS or .npy at the input's depth",
        stacklevel=4,
    )
    return Encoding(target, white / (high - low or 1), low)
