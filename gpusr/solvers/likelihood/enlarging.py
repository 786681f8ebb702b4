"""Enlarges one frame to the output's grid, on whichever device holds it."""

from functools import cache

import numpy as np

from ...camera.colour import demosaic
from ...runtime.arrays import Array, ArrayModule, HostArray
from ...runtime.filters import least_nearby, smooth
from ...runtime.fusion import fused
from ..problem import Problem

# In frame pixels: the reach of the Lanczos window.
LOBES = 4
# As a share of an output pixel. Where the frame covers less, the fallback stands in.
SLIVER = 1 / 4


def enlarged(problem: Problem, number: int, planes: Array, fallback: Array) -> Array:
    """Enlarge planes on one frame's grid to the output's. Nothing is darker than the samples around it.

    The operator draws each sample as a flat quad, and a filter makes of that what Lanczos would.
    """
    xp = problem.projector.xp
    zoom = problem.zoom
    known = problem.valid[number].astype(np.float32)
    planes = demosaic(planes[0], known, problem.cfa) if problem.cfa else planes
    counts = known[None] if problem.coloured is problem.polygons else xp.stack([known] * len(planes))
    total, share = (
        problem.coloured.back_project_frame(each, number).astype(np.float32, copy=False)
        for each in (planes * known, counts)
    )
    least = SLIVER / zoom**2
    (flat,) = _mean_or_fallback(total, share, least, fallback)
    smoothed = smooth(flat, _smoothing_of_quads(zoom))
    return _within_frame(smoothed, least_nearby(flat, round(zoom)), share, least, fallback)[0]


@fused
def _mean_or_fallback(
    xp: ArrayModule, total: Array, share: Array, least: float, fallback: Array
) -> tuple[Array]:
    return ((share > least) * total / xp.maximum(share, least) + (share <= least) * fallback,)


@fused
def _within_frame(
    xp: ArrayModule, smoothed: Array, darkest: Array, share: Array, least: float, fallback: Array
) -> tuple[Array]:
    """Beyond the frame the fallback stays unfiltered, as it is in a tile that the frame does not touch."""
    return ((share > least) * xp.maximum(smoothed, darkest) + (share <= least) * fallback,)


@cache
def _smoothing_of_quads(zoom: float) -> HostArray:
    """Taps that undo a quad's own blur, and cut off at the frame's Nyquist frequency as Lanczos does."""
    reach = round(LOBES * zoom)
    frequencies = np.fft.fftfreq(8 * reach)
    offsets = np.arange(-reach, reach + 1)
    lanczos = np.sinc(offsets / zoom) * np.sinc(offsets / zoom / LOBES) / zoom
    wanted = np.cos(2 * np.pi * np.outer(frequencies, offsets)) @ lanczos
    quad = np.maximum(np.sinc(frequencies * zoom) / np.sinc(frequencies), 1 / 3)
    taps = np.fft.ifft(wanted / quad).real[offsets]
    return np.asarray(taps / taps.sum(), np.float32)
