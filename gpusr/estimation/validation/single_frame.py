"""The one frame that a result is compared with: the anchor, or else the reference."""

import numpy as np

from ...runtime.arrays import Array, HostArray, to_host
from ...solvers.reweighted import Estimate
from ...solvers.upscale import upscaled


class SingleFrame:
    def __init__(self, estimate: Estimate) -> None:
        anchor = estimate.problem.model.anchor
        self._problem = estimate.problem
        self._inliers = estimate.start.anchor_inliers
        self._is_warped = anchor is None  # Only an anchor has no mesh.
        self.index = estimate.problem.model.reference if anchor is None else anchor

    def predicted(self, image: Array) -> Array:
        """(planes, h, w): its samples, as an image predicts them."""
        return self._problem.projector.project_frame(image, self.index)

    def without_outliers(self, predicted: Array) -> Array:
        """Its own samples, with the predicted ones in place of its outliers."""
        return predicted + self._inliers * (self._problem.data[:, self.index] - predicted)

    def enlarged(self, samples: Array, fallback: HostArray) -> tuple[HostArray, HostArray]:
        """(c, H, W) by Lanczos, and (H, W): where the frame has data. Elsewhere it is the `fallback`."""
        known = to_host(self._problem.weights[0, self.index] > 0)
        planes, covered = upscaled(
            self._problem.model,
            self._problem.patches,
            self.index,
            to_host(samples).astype(np.float32),
            known,
            flow=self._is_warped,
        )
        return np.where(covered > 0, planes, fallback), covered
