"""The user's denoiser as the prior, by plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013)."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..camera.units import FrameUnits
from ..runtime.arrays import Array, HostArray, module_of, to_host
from .interface import Prior, QuadraticForm

# ADMM's penalty at zoom 2, where a frame puts a weight of ¼ on each pixel. More trusts the denoiser more.
PENALTY = 1.0


@dataclass(frozen=True)
class Denoiser:
    """The user's function, which gets images in the frames' own units."""

    function: Callable[[HostArray, float], Any]
    units: FrameUnits
    has_channels: bool

    def __call__(self, planes: HostArray, sigma: float) -> HostArray:
        """On planes (c, H, W) and a noise level, both in working units."""
        values = self.units.from_working(planes)
        image = np.ascontiguousarray(np.moveaxis(values, 0, -1) if self.has_channels else values[0])
        result = np.asarray(to_host(self.function(image, float(sigma * self.units.slope))))
        if result.shape != image.shape or result.dtype.kind not in "iuf" or not np.isfinite(result).all():
            raise ValueError(
                f"the denoiser returned {result.dtype} of shape {result.shape}: "
                f"it must return finite numbers of its image's shape, {image.shape}"
            )
        return np.ascontiguousarray(
            self.units.to_working(np.moveaxis(np.atleast_3d(result), -1, 0)), np.float32
        )

    def digest(self, channels: int) -> str:
        """A digest of what it makes of a test picture.

        A name would not tell two closures apart, or two sets of weights.
        """
        random = np.random.default_rng(0)
        digest = hashlib.sha256()
        picture = random.random((channels, 8, 8)).repeat(8, axis=1).repeat(8, axis=2)
        for sigma in (0.003, 0.05):
            digest.update(self(random.normal(picture, sigma).astype(np.float32), sigma).tobytes())
        return digest.hexdigest()


class _AdmmPenalty(QuadraticForm):
    """penalty · ‖x − (denoised − dual)‖², which draws the image toward what the denoiser made of it."""

    def __init__(self, denoised: Array, dual: Array, penalty: float) -> None:
        self.dual = dual
        self.diagonal = 1
        self.strengths = [penalty] * len(denoised)
        self.linear = penalty * (denoised - dual)

    def add_product(self, out: Array, components: Array) -> None:
        out += self.strengths[0] * components


class DenoiserPrior(Prior):
    def __init__(self, denoiser: Denoiser, channels: int, sigma: float, strength: float, zoom: float) -> None:
        """`sigma` is one frame's noise, and `strength` the user's factor on the penalty."""
        self.components = np.eye(channels).tolist()
        self._denoiser = denoiser
        self._sigma = sigma
        self._penalty = strength * PENALTY * (2 / zoom) ** 2

    def around(self, image: Array, scale: Array, before: QuadraticForm | None = None) -> QuadraticForm:
        if not isinstance(before, _AdmmPenalty):
            return _AdmmPenalty(image, module_of(image).zeros_like(image), self._penalty)
        denoised = self.finished(image, before)
        return _AdmmPenalty(denoised, before.dual + image - denoised, self._penalty)

    def penalty(self, image: Array, scale: Array) -> float:
        """As in regularisation by denoising (Romano, Elad and Milanfar, 2017): xᵀ(x − D(x))."""
        return self._penalty * float((image * (image - self._denoised(image))).sum(dtype=np.float64))

    def finished(self, image: Array, last: QuadraticForm) -> Array:
        assert isinstance(last, _AdmmPenalty)
        return self._denoised(image + last.dual)

    def _denoised(self, image: Array) -> Array:
        return module_of(image).asarray(self._denoiser(to_host(image), self._sigma))
