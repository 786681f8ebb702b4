"""Blur and colour filters. Each wraps any projector, so it is written once for all back ends."""

from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike

from ..camera.colour import colour_filter
from ..geometry.homography import Shape
from ..runtime.arena import empty
from ..runtime.arrays import Array, ArrayModule, HostArray
from ..runtime.correlation import Correlation
from ..runtime.filters import gaussian
from .projector import LinearMap, Projector, Wrapper

LARGEST_SIGMA = 16


def psf_kernel(psf: float | ArrayLike | None, zoom: float) -> HostArray | None:
    """A kernel on the output's grid, from itself or from a Gaussian's σ in frame pixels. None for no blur.

    A stack of kernels, one for each frame, gives a stack.
    """
    values = psf_values(psf)
    if values.ndim == 0:
        if not 0 <= values <= LARGEST_SIGMA:
            raise ValueError(f"the PSF's σ is {values}: give 0 to {LARGEST_SIGMA} frame pixels")
        return np.outer(taps := gaussian(float(values) * zoom), taps) if values else None
    if values.ndim not in (2, 3) or not all(side % 2 for side in values.shape[-2:]):
        raise ValueError(
            f"the PSF has shape {values.shape}: give one grey kernel with odd sides, so that it has a "
            "centre, or one such kernel for each frame"
        )
    sums = values.sum(axis=(-2, -1), keepdims=True)
    if not np.isfinite(values).all() or (sums <= 0).any():
        raise ValueError("the PSF must be finite and have a positive sum")
    return np.asarray(values / sums, np.float32)


def psf_values(psf: float | ArrayLike | None) -> HostArray:
    """As one array. Kernels of unlike sizes are centred in the largest."""
    if isinstance(psf, list | tuple) and psf and all(np.ndim(each) == 2 for each in psf):
        shapes = np.array([np.shape(each) for each in psf])
        if not (shapes % 2).all():
            raise ValueError(
                "a frame's PSF has an even side: give kernels with odd sides, so that they have a centre"
            )
        rims = (shapes.max(axis=0) - shapes) // 2
        psf = [np.pad(each, rim[:, None]) for each, rim in zip(psf, rims, strict=True)]
    return np.asarray(0 if psf is None else psf, np.float64)


class Blur:
    """A convolution of planes, and its adjoint. Its rows sum to 1 at the border too, so flat stays flat."""

    def __init__(self, kernel: HostArray, xp: ArrayModule, shape: Shape) -> None:
        flipped = kernel[::-1, ::-1]
        scale = _border_scale(flipped, xp, shape)
        self.forward = Correlation(flipped, after=scale)
        self.adjoint = Correlation(kernel, before=scale)


def _border_scale(kernel: HostArray, xp: ArrayModule, shape: Shape) -> Array:
    """(1, H, W): 1 over the sum of those of a correlation's taps that fall on the image.

    It changes only near the border, so the host takes it from an image as small as the kernel.
    """
    small = tuple(map(min, shape, kernel.shape)) if xp is np else shape
    scale = 1 / xp.maximum(Correlation(kernel)(xp.ones((1, *small), np.float32)), 1e-3)
    for axis in (2, 1) if xp is np else ():
        repeats = np.ones(small[axis - 1], int)
        repeats[len(repeats) // 2] += shape[axis - 1] - len(repeats)
        scale = scale.repeat(repeats, axis)
    return scale


class BlurredProjector(Wrapper):
    """A C, where C convolves the image."""

    def __init__(self, inner: Projector, kernel: HostArray) -> None:
        super().__init__(inner.footprints, inner)
        blur = Blur(kernel, self.xp, self.footprints.output_shape)
        self._blur = blur.forward
        self._blur_transposed = blur.adjoint

    def project(self, image: Array) -> Array:
        return self.inner.project(self._blur(image))

    def project_frames(self, image: Array, some: range) -> Array:
        return self.inner.project_frames(self._blur(image), some)

    def back_project(self, frames: Array) -> Array:
        return self._blur_transposed(self.inner.back_project(frames))

    def normal(self, weights: Array, uses: int = 1) -> LinearMap:
        sharp = self.inner.normal(weights, uses)
        scratch = cache(partial(empty, xp=self.xp))

        def apply(image: Array, out: Array) -> None:
            sharp(self._blur(image, out), scratch(image.shape))
            self._blur_transposed(scratch(image.shape), out)

        return apply


def behind_blur(projector: Projector, kernel: HostArray) -> Projector:
    """By the back end's own way, if it has one."""
    return projector.behind_blur(kernel) or BlurredProjector(projector, kernel)


class MosaicProjector(Wrapper):
    """From R, G and B planes to frames of one plane, in which each site sees one colour.

    It serves the back ends that work out all three channels at about the cost of one.
    """

    def __init__(self, inner: Projector, cfa: str) -> None:
        super().__init__(inner.footprints, inner)
        self._filter = self.xp.asarray(colour_filter(cfa, self.footprints.frame_shape)[:, None])

    def project(self, image: Array) -> Array:
        frames = self.inner.project(image)
        frames *= self._filter
        return frames.sum(axis=0, keepdims=True)

    def project_frames(self, image: Array, some: range) -> Array:
        return (self.inner.project_frames(image, some) * self._filter).sum(axis=0, keepdims=True)

    def back_project_frames(self, frames: Array, some: range) -> Array:
        return self.inner.back_project_frames(frames * self._filter, some)

    def back_project(self, frames: Array) -> Array:
        return self.inner.back_project(frames * self._filter)

    def normal(self, weights: Array, uses: int = 1) -> LinearMap:
        return self.inner.normal(weights * self._filter, uses)
