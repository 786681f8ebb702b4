"""Refits each frame's motion and brightness against a reconstruction, which has less noise and no aliasing."""

from dataclasses import dataclass

import numpy as np

from ..arrays import HostArray
from ..geometry.homography import Floats
from .models import Steps, surprise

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


def motion_step(patches: list[Evidence], steps: Steps, count: int) -> Floats:
    """One Gauss-Newton step in `count` parameters, shrunk by as much of it as noise could explain."""
    normal, pulls = np.zeros((count, count)), []
    for patch in patches:
        rows, columns = np.indices(patch.weights.shape) // CLUSTER_SIDE
        clusters = (rows * (columns.max() + 1) + columns).ravel()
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
    """Gain and offset from prediction to observation. They stay at 1 and 0 where the patches say little."""
    normal, pull = np.eye(2) * [(noise / 0.02) ** 2, 1e-3], np.zeros(2)
    for patch in patches:
        weights = (patch.weights * (patch.channels == channel)).ravel()
        design = np.stack([patch.predicted.ravel(), np.ones(weights.size)])
        normal += design * weights @ design.T
        pull += design * weights @ (patch.observed - patch.predicted).ravel()
    gain, offset = np.linalg.solve(normal, pull)
    return 1 + float(np.clip(gain, -0.5, 0.5)), float(offset)
