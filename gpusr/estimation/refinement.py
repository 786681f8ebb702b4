"""Refits each frame's motion and brightness against a reconstruction, which has no aliasing."""

from dataclasses import dataclass

import numpy as np

from ..geometry.homography import Floats
from ..registration.models import Steps, surprise
from ..runtime.arrays import HostArray

CLUSTER_SIDE = 8


@dataclass(frozen=True)
class Evidence:
    """One frame's pixels in one patch. Values are (planes, h, w)."""

    positions: Floats  # (h, w, 2), in the reference frame
    observed: HostArray
    predicted: HostArray
    slopes: HostArray  # (2, planes, h, w): of the prediction, per reference pixel along x and y
    weights: HostArray  # (h, w)
    channels: HostArray  # which channel each value belongs to

    @property
    def clusters(self) -> HostArray:
        """(h·w,): the square of neighbours, whose errors are not independent, that each pixel is in."""
        rows, columns = np.indices(self.weights.shape) // CLUSTER_SIDE
        return np.ravel(rows * (columns.max() + 1) + columns)


def motion_step(patches: list[Evidence], steps: Steps, count: int) -> Floats:
    """One Gauss-Newton step in `count` parameters, shrunk by as much of it as noise could explain."""
    normal, pulls = np.zeros((count, count)), []
    for patch in patches:
        clusters = patch.clusters
        pull = np.zeros((count, clusters.max() + 1))
        for plane, residual in enumerate(patch.observed - patch.predicted):
            design = steps.jacobian(patch.positions.reshape(-1, 2), *patch.slopes[:, plane].reshape(2, -1))[
                :count
            ]
            weighted = design * patch.weights.ravel()
            normal += weighted @ design.T
            pull += [np.bincount(clusters, row) for row in weighted * residual.ravel()]
        pulls.append(pull)
    pull = np.hstack(pulls)
    if np.count_nonzero(pull[0]) < 2 * count:
        return np.eye(3)
    inverse = np.linalg.inv(normal + 1e-6 * np.trace(normal) * np.eye(count))
    step = inverse @ pull.sum(axis=1)
    pull -= pull.mean(axis=1, keepdims=True)
    significance = surprise(step, inverse @ pull @ pull.T @ inverse + 1e-10 * np.eye(count), 0)
    return steps.matrix(step * max(0, 1 - 1 / (significance + 1e-9)))


def brightness_step(patches: list[Evidence], channel: int, noise: float) -> tuple[float, float]:
    """Gain and offset from prediction to observation. They stay at 1 and 0 where the patches say little.

    They are fitted to the means of clusters, or a frame's sharpness would pass for its gain.
    """
    normal, pull = np.eye(2) * [(noise / 0.02) ** 2, 1e-3], np.zeros(2)
    for patch in patches:
        weights = patch.weights * (patch.channels == channel)
        total, predicted, observed = (
            np.bincount(patch.clusters, (weights * each).sum(axis=0).ravel())
            for each in (1, patch.predicted, patch.observed)
        )
        design = np.stack([predicted / np.maximum(total, 1e-20), np.ones(len(total))])
        normal += design * total @ design.T
        pull += design @ (observed - predicted)
    gain, offset = np.linalg.solve(normal, pull)
    return 1 + float(np.clip(gain, -0.5, 0.5)), float(offset)
