"""Reads a tuning as a job of any format version stores it."""

from typing import Any

import numpy as np

from ..solvers.noise import Noise
from ..solvers.prior import Prior
from ..solvers.tuning import Tuning


def tuning_from(stored: dict[str, Any]) -> Tuning:
    if "prior" not in stored:
        return _migrated(stored)
    parts = {"noise": Noise(**stored["noise"]), "prior": Prior(**stored["prior"])}
    return Tuning(**stored | parts)


def _migrated(stored: dict[str, Any]) -> Tuning:
    """Versions 1 and 2 have a line for the variance, and version 2 may add a curve to it."""
    (intercept, slope), factors = stored["noise_line"], stored["misfits"]
    knots, excess = np.transpose(stored.get("noise_curve") or [[0, 0]])
    levels = np.unique([0, *knots, 1])
    variances = np.maximum(
        intercept + slope * levels + np.interp(levels, knots, excess), stored["noise"] ** 2
    )
    # Their roughness was a share of the local contrast, which is about half the gradient.
    roughness = stored.get("roughness", 0) / 2
    noise = Noise(
        levels.tolist(),
        variances.tolist(),
        stored["noise"],
        roughness,
        stored["shading"],
        factors,
        [0] * len(factors),
    )
    # Version 2 gave seeing the frames' mean geometry, unless a reference was named.
    is_mean = (stored.get("scene"), stored.get("named_reference")) == ("seeing", False)
    return Tuning(
        noise,
        Prior(stored["damping"], stored["components"], stored["stiffness"]),
        None if is_mean else stored.get("trusted_frame", stored.get("arbiter")),
        True,
        stored.get("frame_weights", [min(1, 2 / factor) / factor for factor in factors]),
    )
