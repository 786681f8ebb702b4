"""A rough inverse of the normal equations. With evenly spread frames AᵀA is a blur, so it sharpens."""

import math
from functools import lru_cache

import numpy as np

from ...operators.projector import LinearMap
from ...runtime.arrays import Array, ArrayModule, HostArray
from ...runtime.correlation import Correlation
from ...runtime.fusion import fused, per_plane
from ..problem import Problem

# Less than a full inverse does better where masks and borders thin the frames out.
POWER = 0.7
# It is added to the blur's response, so that frequencies which the frames hardly see are not blown up.
LEAST_RESPONSE = 0.12
LONGEST_REACH = 12  # in output pixels


def preconditioner(
    problem: Problem, density: Array, diagonal: Array, strengths: list[float], reach: int = 1
) -> LinearMap:
    """For AᵀWA plus a prior with this diagonal, times a strength for each plane.

    It divides by the whole system's diagonal, and sharpens where the data outweigh the prior. `reach` is the
    filter's, in frame pixels; more than 1 pays only in a long solve.
    """
    # In output pixels: the box that a sample averages.
    width = 1 if problem.backend.operator == "bilinear" else problem.zoom
    taps = _sharpening(width, reach)
    density = problem.projector.xp.broadcast_to(density, (len(strengths), *density.shape))
    direct, gate = _scales(density, 1 / 3 if problem.cfa else 1, diagonal, per_plane(density, strengths))
    return Correlation(np.outer(taps, taps), gate, gate, direct)


@fused
def _scales(
    xp: ArrayModule, density: Array, share: float, diagonal: Array, strength: Array
) -> tuple[Array, Array]:
    """The factor on the unfiltered residual, and the gate that stands on both sides of the filter.

    Together they divide by the diagonal. The gate closes steeply where the prior rules, which is no blur.
    """
    inverse = 1 / (share * density + strength * diagonal + 1e-6)
    ruling = share * density * inverse
    gate = xp.sqrt(inverse) * ruling * ruling * ruling
    return inverse - gate * gate, gate


@lru_cache
def _sharpening(width: float, frame_pixels: int) -> HostArray:
    """Taps of sum 1, for either axis, against the blur of two boxes: the frame's pixel and the output's."""
    reach = min(2 * math.ceil(frame_pixels * width / 2), LONGEST_REACH)
    frequencies = np.fft.fftfreq(8 * reach)
    response = (np.sinc(frequencies * width) * np.sinc(frequencies)) ** 2
    taps = np.fft.ifft((response + LEAST_RESPONSE) ** -POWER).real[np.arange(-reach, reach + 1)]
    # A window that is an autocorrelation keeps the spectrum positive, as a preconditioner's must be.
    half = np.cos(np.pi * np.arange(-reach // 2, reach // 2 + 1) / (reach + 2))
    taps *= np.convolve(half, half)
    return np.asarray(taps / taps.sum(), np.float32)
