"""The user's denoiser as the prior, by plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013)."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..priors.edge_preserving import EdgePreservingPrior
from ..runtime.arrays import Array, HostArray, to_host
from .linear.conjugate_gradients import conjugate_gradients
from .linear.preconditioner import preconditioner
from .objective import DataTerm
from .problem import Watcher
from .reweighted import Estimate

# A fixed number treats all tiles alike.
ITERATIONS = 12
STEPS = 5  # of conjugate gradients, between two calls of the denoiser
# ADMM's penalty, at zoom 2, where a frame puts a weight of ¼ on each pixel. More believes the denoiser more.
PENALTY = 1.0


@dataclass(frozen=True)
class Denoiser:
    """The user's function, on images in the frames' own units."""

    function: Callable[[HostArray, float], Any]
    low: float  # the value that is 0 in working units
    span: float  # the difference that is 1
    has_channels: bool

    def __call__(self, planes: HostArray, sigma: float) -> HostArray:
        """On planes (c, H, W) in working units."""
        image = (
            np.ascontiguousarray(np.moveaxis(planes, 0, -1) if self.has_channels else planes[0]) * self.span
            + self.low
        )
        result = np.asarray(to_host(self.function(image, float(sigma * self.span))))
        if result.shape != image.shape or result.dtype.kind not in "iuf" or not np.isfinite(result).all():
            raise ValueError(
                f"the denoiser returned {result.dtype} of shape {result.shape}: "
                f"it must return finite numbers of its image's shape, {image.shape}"
            )
        return np.ascontiguousarray(
            (np.moveaxis(np.atleast_3d(result), -1, 0) - self.low) / self.span, np.float32
        )

    def digest(self, channels: int) -> str:
        """Of what it makes of a test picture.

        A name would not tell two closures apart, or two sets of weights.
        """
        random = np.random.default_rng(0)
        digest = hashlib.sha256()
        picture = random.random((channels, 8, 8)).repeat(8, axis=1).repeat(8, axis=2)
        for sigma in (0.003, 0.05):
            digest.update(self(random.normal(picture, sigma).astype(np.float32), sigma).tobytes())
        return digest.hexdigest()


def solve_with_denoiser(
    estimate: Estimate, denoiser: Denoiser, sigma: float, strength: float, watch: Watcher
) -> tuple[Array, list[float]]:
    """Under the estimate's motion and weights, for frames of noise `sigma`.

    Returns the image and its history.
    """
    problem = estimate.problem
    weights = estimate.weights
    image = estimate.image
    xp = problem.projector.xp
    channels = len(image)
    penalty = strength * PENALTY * (2 / problem.zoom) ** 2
    plain = EdgePreservingPrior.plain(channels, 0)
    data_term = DataTerm(problem, weights, plain, image, problem.predicted(image))
    precondition = preconditioner(problem, weights.density, 1, [penalty] * channels)

    def apply(vector: Array, out: Array) -> None:
        data_term.apply(vector, out)
        out += penalty * vector

    denoised = image.copy()
    dual = xp.zeros_like(image)
    history = []
    for number in range(ITERATIONS):
        apply(image, residual := xp.empty_like(image))
        residual = data_term.right_hand_side + penalty * (denoised - dual) - residual
        history += conjugate_gradients(apply, residual, image, iterations=STEPS, precondition=precondition)[
            :1
        ]
        denoised = xp.asarray(denoiser(to_host(image + dual), sigma))
        dual += image - denoised
        watch((number + 1) / ITERATIONS, denoised.copy)
    return denoised, history
