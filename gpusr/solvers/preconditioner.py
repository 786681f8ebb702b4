"""A rough inverse of the normal equations. With evenly spread frames AᵀA is a blur, so it sharpens."""

import math
from functools import lru_cache

import numpy as np

from ..operators.projector import LinearMap, Wrapper
from ..runtime.arrays import Array, ArrayModule, HostArray
from ..runtime.filters import Correlation
from ..runtime.fusion import fused, per_plane
from .problem import Problem

# Less than a full inverse does better where masks and borders thin the frames out.
POWER = 0.7
LEAST_RESPONSE = 0.12
LONGEST_REACH = 12  # in output pixels


def preconditioner(
    problem: Problem, density: Array, diagonal: Array, strengths: list[float], reach: int = 1
) -> LinearMap:
    """For AᵀWA plus a prior with this diagonal, times a strength for each plane.

    It divides by both, and sharpens where the data rule, over about `reach` frame pixels each way. Only
    a solve of many steps gains by more than one.
    """
    taps = _sharpening(_pixel_width(problem), reach)
    density = problem.projector.xp.broadcast_to(density, (len(strengths), *density.shape))
    direct, gate = _scales(density, 1 / 3 if problem.cfa else 1, diagonal, per_plane(density, strengths))
    return Correlation(np.outer(taps, taps), gate, gate, direct)


@fused
def _scales(
    xp: ArrayModule, density: Array, share: float, diagonal: Array, strength: Array
) -> tuple[Array, Array]:
    inverse = 1 / (share * density + strength * diagonal + 1e-6)
    ruling = share * density * inverse
    gate = xp.sqrt(inverse) * ruling * ruling * ruling
    return inverse - gate * gate, gate


def _pixel_width(problem: Problem) -> float:
    """In output pixels: the box that a sample averages. The bilinear operator has none larger than 1."""
    projector = problem.projector
    while projector is not problem.polygons and isinstance(projector, Wrapper):
        projector = projector.inner
    return problem.zoom if projector is problem.polygons else 1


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
