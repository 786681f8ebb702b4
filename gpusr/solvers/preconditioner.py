"""A rough inverse of the normal equations. With evenly spread frames AᵀA is a blur, so it sharpens."""

import math

import numpy as np

from ..operators.projector import LinearMap, Wrapper
from ..runtime.arrays import Array, ArrayModule, HostArray
from ..runtime.filters import Correlation
from ..runtime.fusion import fused, per_plane
from .problem import Problem

# Less than a full inverse does better where masks and borders thin the frames out.
POWER = 0.7
LEAST_RESPONSE = 0.02
LONGEST_REACH = 12  # in output pixels


def preconditioner(problem: Problem, density: Array, diagonal: Array, strengths: list[float]) -> LinearMap:
    """For AᵀWA plus a prior with this diagonal, times a strength for each plane.

    It divides by both, and sharpens where the data rule.
    """
    xp, kernel = problem.projector.xp, _sharpening(problem)
    kernel[len(kernel) // 2, len(kernel) // 2] -= kernel.sum()
    density = xp.broadcast_to(density, (len(strengths), *density.shape))
    inverse, gate = _scales(density, 1 / 3 if problem.cfa else 1, diagonal, per_plane(density, strengths))
    return Correlation(kernel, gate, gate, inverse)


@fused
def _scales(
    xp: ArrayModule, density: Array, share: float, diagonal: Array, strength: Array
) -> tuple[Array, Array]:
    inverse = 1 / (share * density + strength * diagonal + 1e-6)
    ruling = share * density * inverse
    return inverse, xp.sqrt(inverse) * ruling * ruling * ruling


def _sharpening(problem: Problem) -> HostArray:
    """A kernel of sum 1 against the blur of two boxes, the frame's pixel and the output's."""
    projector = problem.projector
    while projector is not problem.polygons and isinstance(projector, Wrapper):
        projector = projector.inner
    width = problem.zoom if projector is problem.polygons else 1  # the bilinear operator has no larger box
    reach = min(2 * math.ceil(width), LONGEST_REACH)
    frequencies = np.fft.fftfreq(8 * reach)
    response = (np.sinc(frequencies * width) * np.sinc(frequencies)) ** 2
    kernel = np.fft.ifft2((np.outer(response, response) + LEAST_RESPONSE) ** -POWER).real
    # A window that is an autocorrelation keeps the spectrum positive, as a preconditioner's must be.
    half, taps = (
        np.cos(np.pi * np.arange(-reach // 2, reach // 2 + 1) / (reach + 2)),
        np.arange(-reach, reach + 1),
    )
    window = np.convolve(half, half)
    kernel = kernel[np.ix_(taps, taps)] * np.outer(window, window)
    return np.asarray(kernel / kernel.sum(), np.float32)
