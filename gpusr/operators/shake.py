"""A blur of its own for each frame: shake, focus or seeing."""

from collections.abc import Sequence
from functools import cache, partial
from typing import TypeAlias

import numpy as np

from ..runtime.arena import empty
from ..runtime.arrays import Array, HostArray, to_host
from ..runtime.fusion import per_plane
from .optics import Blur, behind_blur
from .projector import LinearMap, Projector, Wrapper

# For each frame, a kernel on the output's grid, or None if the frame has no blur of its own.
Kernels: TypeAlias = Sequence[HostArray | None]
# In cycles per frame pixel. What a blur leaves of this frequency says how much aliasing it leaves.
NYQUIST = 0.5
# As a share of a kernel's peak. Smaller taps are dropped, which leaves few of a smear's to be summed.
LEAST_TAP = 0.002
# The same for the pooled kernel. It only steers the steps, and a narrower one makes them more cautious.
LEAST_POOLED_TAP = 0.02


def gaussian_kernel(covariance: HostArray) -> HostArray:
    """The discrete Gaussian of a 2×2 covariance, in x and y. It keeps its variance, however narrow it is."""
    reach = int(3 * np.sqrt(np.diag(covariance).max())) + 1
    x, y = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(4 * reach + 1)] * 2)
    (xx, xy), (_, yy) = covariance
    exponent = xx * (1 - np.cos(x)) + yy * (1 - np.cos(y)) + xy * np.sin(x) * np.sin(y)
    return _kernel_of(np.exp(-exponent), reach, LEAST_TAP)


class ShakenProjector(Wrapper):
    """Frame k sees the image through its own kernel. That takes a convolution for each such frame."""

    def __init__(self, inner: Projector, kernels: Kernels) -> None:
        super().__init__(inner.footprints, inner)
        self._kernels = kernels
        self._soft = [index for index, kernel in enumerate(kernels) if kernel is not None]

    def project(self, image: Array) -> Array:
        if len(self._soft) > len(self._kernels) / 2:
            return self.project_frames(image, range(len(self._kernels)))
        frames = self.inner.project(image)
        for index in self._soft:
            frames[:, index] = self.project_frame(image, index)
        return frames

    def project_frames(self, image: Array, some: range) -> Array:
        frames = [
            self.inner.project_frame(
                self._blur(index).forward(image) if index in self._soft else image, index
            )
            for index in some
        ]
        return self.xp.stack(frames, 1)

    def back_project(self, frames: Array) -> Array:
        image = self.inner.back_project(frames * per_plane(frames, [each is None for each in self._kernels]))
        for index in self._soft:
            own = self.inner.back_project_frame(self.xp.ascontiguousarray(frames[:, index]), index)
            image += self._blur(index).adjoint(own)
        return image

    def _blur(self, index: int) -> Blur:
        """It is made anew each time, as it holds a whole plane."""
        return Blur(np.asarray(self._kernels[index]), self.xp, self.footprints.output_shape)


class PooledProjector(ShakenProjector):
    """The same, but its AᵀWA is an approximation whose cost does not grow with the number of frames.

    A share of each frame counts as sharp. The rest of all frames share one blur, which has their mean power
    spectrum. Soft frames hardly alias, so it matters little which of them has which blur.
    """

    def normal(self, weights: Array, uses: int = 1) -> LinearMap:
        totals = to_host(weights.sum(axis=(0, 2, 3))) + 1e-12
        shares, kernel = _pooled(self._kernels, totals, self.footprints.typical_size * self.footprints.order)
        sharp = self.inner.normal(weights * per_plane(weights, shares), uses)
        soft = behind_blur(self.inner, kernel).normal(weights * per_plane(weights, 1 - shares), uses)
        scratch = cache(partial(empty, xp=self.xp))

        def apply(image: Array, out: Array) -> None:
            sharp(image, out)
            soft(image, scratch(image.shape))
            out += scratch(image.shape)

        return apply


def _pooled(kernels: Kernels, totals: HostArray, zoom: float) -> tuple[HostArray, HostArray]:
    """Each frame's sharp share, and the kernel for the rest, for frames of these total weights."""
    reach = max(max(kernel.shape) for kernel in kernels if kernel is not None) // 2 + 2
    side = 4 * reach + 1
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))
    ring = np.exp(-((side * (radius - NYQUIST / zoom)) ** 2))
    shares = np.ones(len(kernels))
    rest = np.zeros((side, side))
    for index, kernel in enumerate(kernels):
        if kernel is not None:
            power = np.abs(np.fft.fft2(kernel, (side, side))) ** 2
            shares[index] = min(np.average(power, weights=ring), 1 - 1e-6)
            rest += totals[index] * np.maximum(power - shares[index], 0)
    return shares, _kernel_of(np.sqrt(rest), reach, LEAST_POOLED_TAP)


def _kernel_of(transfer: HostArray, reach: int, least: float) -> HostArray:
    """The middle of the kernel that has this transfer function, scaled to a sum of 1."""
    taps = np.arange(-reach, reach + 1)
    kernel = np.fft.ifft2(transfer).real[np.ix_(taps, taps)]
    kernel[np.abs(kernel) < least * kernel.max()] = 0
    rim = reach - np.abs(np.argwhere(kernel) - reach).max()  # of zeros, which would only widen the margins
    kernel = kernel[rim : len(kernel) - rim, rim : len(kernel) - rim]
    return np.asarray(kernel / kernel.sum(), np.float32)
