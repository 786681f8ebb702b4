"""Refits each frame's motion and brightness against a reconstruction, which has no aliasing."""

from typing import NamedTuple

import numpy as np

from ..camera.colour import sample_channels
from ..geometry.homography import Floats
from ..registration.models import Steps, surprise
from ..runtime.arrays import Array, HostArray, module_of, to_host
from ..runtime.fusion import mean_product
from ..solvers.problem import Problem
from ..solvers.reweighted import Estimate

CLUSTER_SIDE = 8


class Evidence(NamedTuple):
    """Weighted sums over clusters: squares of neighbouring pixels, whose errors are not independent.

    The last two axes are the frames and their clusters. Only these sums leave a device.
    """

    positions: Floats  # (2, k, n), in the reference frame
    slopes: HostArray  # (5, k, n): of the prediction's slopes x and y and the residual r: xx, xy, yy, xr, yr
    values: HostArray  # (3, channels, k, n): of 1, the prediction and the observation

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate) -> "Evidence":
        xp, (origins, shape) = problem.projector.xp, problem.windows
        predicted, across, down = problem.with_slopes(estimate.image)
        weights, residual = xp.minimum(estimate.trust.weights, problem.weights), problem.data - predicted
        if problem.clipped is not None:
            weights *= ~problem.clipped.any(axis=0)
        pairs = (across, across), (across, down), (down, down), (across, residual), (down, residual)
        slopes = _cluster_sums(xp.stack([mean_product(*pair) for pair in pairs]) * weights)
        channels = np.arange(len(estimate.image))[:, None, None] == sample_channels(
            problem.cfa, len(estimate.image), shape
        )
        own = weights * xp.asarray(channels)[:, None]
        values = np.stack([_cluster_sums(own * each) for each in (1, predicted, problem.data)])
        rows, columns = (
            np.minimum(np.arange(0, side, CLUSTER_SIDE) + (CLUSTER_SIDE - 1) / 2, side - 1) for side in shape
        )
        centres = np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2)
        positions = [
            problem.motion.reference_points(index, centres + origin) for index, origin in enumerate(origins)
        ]
        return cls(np.moveaxis(np.array(positions), -1, 0), slopes, values)

    @classmethod
    def joined(cls, patches: list["Evidence"]) -> "Evidence":
        return cls(*(np.concatenate(each, axis=-1) for each in zip(*patches, strict=True)))


def _cluster_sums(planes: Array) -> HostArray:
    leading, (height, width) = planes.shape[:-2], planes.shape[-2:]
    rows, columns = -(-height // CLUSTER_SIDE), -(-width // CLUSTER_SIDE)
    padded = module_of(planes).zeros((*leading, rows * CLUSTER_SIDE, columns * CLUSTER_SIDE), np.float32)
    padded[..., :height, :width] = planes
    bands = padded.reshape(*leading, rows, CLUSTER_SIDE, -1).sum(axis=-2)
    return to_host(bands.reshape(*leading, -1, CLUSTER_SIDE).sum(axis=-1)).astype(np.float64)


def motion_step(evidence: Evidence, frame: int, steps: Steps, count: int) -> Floats:
    """One Gauss-Newton step in `count` parameters, shrunk by as much of it as noise could explain."""
    points, (xx, xy, yy, xr, yr) = evidence.positions[:, frame].T, evidence.slopes[:, frame]
    one, zero = np.ones(len(points)), np.zeros(len(points))
    across, down = steps.jacobian(points, one, zero)[:count], steps.jacobian(points, zero, one)[:count]
    normal = (across * xx + down * xy) @ across.T + (across * xy + down * yy) @ down.T
    pull = across * xr + down * yr
    if np.count_nonzero(pull[0]) < 2 * count:
        return np.eye(3)
    inverse = np.linalg.inv(normal + 1e-6 * np.trace(normal) * np.eye(count))
    step = inverse @ pull.sum(axis=1)
    pull -= pull.mean(axis=1, keepdims=True)
    significance = surprise(step, inverse @ pull @ pull.T @ inverse + 1e-10 * np.eye(count), 0)
    return steps.matrix(step * max(0, 1 - 1 / (significance + 1e-9)))


def brightness_step(evidence: Evidence, frame: int, channel: int, noise: float) -> tuple[float, float]:
    """Gain and offset from prediction to observation. They stay at 1 and 0 where the patches say little.

    They are fitted to the means of clusters, or a frame's sharpness would pass for its gain.
    """
    total, predicted, observed = evidence.values[:, channel, frame]
    design = np.stack([predicted / np.maximum(total, 1e-20), np.ones(len(total))])
    normal = design * total @ design.T + np.diag([(noise / 0.02) ** 2, 1e-3])
    gain, offset = np.linalg.solve(normal, design @ (observed - predicted))
    return 1 + float(np.clip(gain, -0.5, 0.5)), float(offset)
