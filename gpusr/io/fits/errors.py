"""The extensions that observatories put beside a science image: its errors and its flags."""

import warnings
from typing import Any

import numpy as np

from ...camera.burst import StatedNoise
from ...runtime.arrays import HostArray

# For each extension's name, the power of its values that is a variance.
POWERS = {"ERR": 2, "ERROR": 2, "SIGMA": 2, "VAR": 1, "VARIANCE": 1, "IVAR": -1}
FLAGS = "DQ"
# JWST sets this bit on the pixels that must not be used. Its other bits only inform.
DO_NOT_USE = 1
# The brightest pixels, as a share of all, which show how the variance grows with the light.
BRIGHT_SHARE = 0.01
# As a share of the sky's variance: the least that a dark pixel's is taken to be.
LEAST_VARIANCE = 0.25


def companions(units: Any, number: int) -> dict[str, Any]:
    """By name, the errors and flags of a science unit: those of its version, or else those that follow it."""
    science = units[number]
    end = next((at for at in range(number + 1, len(units)) if units[at].name == science.name), len(units))
    return {
        unit.name: unit
        for at, unit in enumerate(units)
        if unit.name in (*POWERS, FLAGS)
        and at != number
        and unit.is_image
        and unit.shape in (science.shape, science.shape[-2:])
        and (unit.ver == science.ver if "EXTVER" in unit.header else number < at < end)
    }


def unflagged(flags: HostArray, header: Any) -> HostArray:
    if str(header.get("TELESCOP", "")).strip().upper() == "JWST":
        return np.asarray(flags.astype(np.int64) & DO_NOT_USE == 0)
    return np.asarray(flags == 0)


def weights_from(pixels: HostArray, name: str, values: HostArray) -> tuple[HostArray, StatedNoise] | None:
    """Parts a variance into a line in the brightness, and a weight (h, w) for what is each pixel's own.

    The whole inverse variance would weigh a star's bright samples least, and an average would lose flux.
    """
    with np.errstate(all="ignore"):
        variance = np.where(values > 0, values, np.nan).astype(np.float64) ** POWERS[name]
    light = pixels.astype(np.float64)
    known = np.isfinite(variance) & np.isfinite(light)
    if not known.any():
        warnings.warn(f"the {name} extension holds no value above 0, and is not used", stacklevel=2)
        return None
    some = np.s_[:: known.sum() // 2**18 + 1]
    levels = light[known][some]
    variances = variance[known][some]
    sky = float(np.median(levels))
    usual = float(np.median(variances))
    bright = levels > np.quantile(levels, 1 - BRIGHT_SHARE)
    slope = np.median((variances[bright] - usual) / (levels[bright] - sky)) if bright.any() else 0
    noise = StatedNoise(sky, usual, max(float(slope), 0))
    line = np.maximum(usual + noise.slope * (light - sky), LEAST_VARIANCE * usual)
    weights = np.where(known, line / variance, 0).reshape(*pixels.shape[:2], -1).min(axis=2)
    return weights.astype(np.float32), noise
