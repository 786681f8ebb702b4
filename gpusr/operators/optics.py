"""Blur and colour filters. Each wraps any projector, so it is written once for all back ends."""

from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike

from ..camera.colour import colour_filter
from ..runtime.arrays import Array, HostArray
from ..runtime.filters import Correlation, gaussian
from .projector import LinearMap, Projector, Wrapper

LARGEST_SIGMA = 16


def psf_kernel(psf: float | ArrayLike | None, zoom: float) -> HostArray | None:
    """A kernel on the output's grid, from itself or from a Gaussian's σ in frame pixels. None for no blur."""
    values = np.asarray(0 if psf is None else psf, np.float64)
    if values.ndim == 0:
        if not 0 <= values <= LARGEST_SIGMA:
            raise ValueError(f"the PSF's σ is {values}: give 0 to {LARGEST_SIGMA} frame pixels")
        return np.outer(taps := gaussian(float(values) * zoom), taps) if values else None
    if values.ndim != 2 or not all(side % 2 for side in values.shape):
        raise ValueError(
            f"the PSF has shape {values.shape}: give one grey kernel with odd sides, so that it has a centre"
        )
    if not np.isfinite(values).all() or values.sum() <= 0:
        raise ValueError("the PSF must be finite and have a positive sum")
    return np.asarray(values / values.sum(), np.float32)


class BlurredProjector(Wrapper):
    """A C, where C convolves the image. Its rows sum to 1 at the border too, so flat stays flat."""

    def __init__(self, inner: Projector, kernel: HostArray) -> None:
        super().__init__(inner.footprints, inner)
        flipped = kernel[::-1, ::-1]
        inside = Correlation(flipped)(self.xp.ones((1, *self.footprints.output_shape), np.float32))
        scale = 1 / self.xp.maximum(inside, 1e-3)
        self._blur, self._blur_transposed = (
            Correlation(flipped, after=scale),
            Correlation(kernel, before=scale),
        )

    def project(self, image: Array) -> Array:
        return self.inner.project(self._blur(image))

    def back_project(self, frames: Array) -> Array:
        return self._blur_transposed(self.inner.back_project(frames))

    def normal(self, weights: Array, uses: int = 1) -> LinearMap:
        sharp, scratch = self.inner.normal(weights, uses), cache(partial(self.xp.empty, dtype=np.float32))

        def apply(image: Array, out: Array) -> None:
            sharp(self._blur(image, out), scratch(image.shape))
            self._blur_transposed(scratch(image.shape), out)

        return apply


class MosaicProjector(Wrapper):
    """From R, G and B planes to frames of one plane, in which each site sees one colour."""

    def __init__(self, inner: Projector, cfa: str) -> None:
        super().__init__(inner.footprints, inner)
        self._filter = self.xp.asarray(colour_filter(cfa, self.footprints.frame_shape)[:, None])

    def project(self, image: Array) -> Array:
        frames = self.inner.project(image)
        frames *= self._filter
        return frames.sum(axis=0, keepdims=True)

    def back_project(self, frames: Array) -> Array:
        return self.inner.back_project(frames * self._filter)

    def normal(self, weights: Array, uses: int = 1) -> LinearMap:
        return self.inner.normal(weights * self._filter, uses)
