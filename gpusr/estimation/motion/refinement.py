"""Refits each frame's homography against a reconstruction, which has no aliasing."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...geometry.homography import Floats, apply, spread_points
from ...geometry.motion import Motion
from ...model.model import Model
from ...priors.links import mix
from ...registration.models import Steps, surprise
from ...runtime.arithmetic import mean_product
from ...runtime.arrays import Array, HostArray, module_of, to_host
from ...runtime.filters import gaussian, smooth
from ...solvers.likelihood.residuals import residual_of
from ...solvers.reweighted import Estimate

# In frame pixels: the side of a cluster, within which errors are not independent.
CLUSTER_SIDE = 8
# So many samples tell how the channels' errors go together.
COLOUR_SAMPLES = 20_000
# As a share of the channels' mean. No mix of them is taken to vary less, not even in grey stored as colour.
LEAST_VARIANCE = 0.01
# In frame pixels: the error that the registration can leave in a shaken or noisy frame. It is far less in a
# sharp one, but there the evidence outweighs any prior.
LIKELY_ERROR = 0.3


class Evidence(NamedTuple):
    """Weighted sums over clusters of pixels. Only these leave a device.

    The last two axes are the frames and their clusters.
    """

    positions: Floats  # (2, k, n), in the reference frame
    sums: HostArray  # (5, k, n): of the prediction's gradients x and y and the residual r: xx xy yy xr yr

    @classmethod
    def of(cls, estimate: Estimate, processed: float) -> "Evidence":
        """`processed`, from 0 to 1, is how surely a camera has demosaicked the frames."""
        problem = estimate.problem
        anchor = problem.model.anchor
        xp = problem.projector.xp
        origins = problem.patches.origins
        shape = problem.patches.frame_shape
        predicted, x, y = problem.with_gradients(estimate.image)
        residual = residual_of(problem, slice(None), predicted)
        if (
            anchor is not None
            and problem.model.kernels
            and (kernel := problem.model.kernels[anchor]) is not None
        ):
            # A shaken frame's fine detail lies where the hand paused, and its coarse detail at the middle
            # of the trail. The anchor places the whole result, so it takes the middle.
            taps = gaussian(max(kernel.shape) / 3 / problem.zoom)
            for planes in (x, y, residual):
                planes[:, anchor] = smooth(
                    planes[:, anchor] * problem.counted(slice(anchor, anchor + 1)), taps
                )
        if processed:
            # Demosaicking draws zippers at the Nyquist frequency, which stay with the sensor. Frames would
            # slide until theirs line up, so this filter takes that frequency out.
            taps = np.array([processed / 4, 1 - processed / 2, processed / 4], np.float32)
            counted = problem.counted(slice(None))
            x, y, residual = (smooth(each * counted, taps) for each in (x, y, residual))
        if len(residual) > 1:
            x, y, residual = _whitened((x, y, residual), residual, estimate.weights.samples)
        pairs = (x, x), (x, y), (y, y), (x, residual), (y, residual)
        products = xp.stack([mean_product(*pair) for pair in pairs]) * estimate.weights.samples
        sums = _cluster_sums(products.reshape(len(pairs), -1, *shape)).reshape(*products.shape[:2], -1)
        rows, columns = (
            np.minimum(np.arange(0, side, CLUSTER_SIDE) + (CLUSTER_SIDE - 1) / 2, side - 1) for side in shape
        )
        centres = np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2)
        positions = [
            problem.motion.reference_points(number, (centres + own[:, None]).reshape(-1, 2))
            for number, own in enumerate(origins.swapaxes(0, 1))
        ]
        return cls(np.moveaxis(np.array(positions), -1, 0), sums)


def _whitened(arrays: Iterable[Array], residual: Array, weights: Array) -> list[Array]:
    """With their channels mixed so that the residual's are independent and equally large.

    This is generalised least squares. Without it, colour moiré pulls the motion.
    """
    stride = residual[0].size // COLOUR_SAMPLES | 1  # An odd one does not keep to the same columns.
    some = np.s_[:, ::stride]
    errors, weights = (to_host(each.reshape(len(each), -1)[some]) for each in (residual, weights))
    variances, axes = np.linalg.eigh((errors * weights).astype(np.float64) @ errors.T)
    shares = variances / (variances.mean() + 1e-30)
    matrix = (axes / np.sqrt(shares + LEAST_VARIANCE)).T
    return [mix(matrix, each.reshape(len(each), -1, each.shape[-1])).reshape(each.shape) for each in arrays]


def _cluster_sums(planes: Array) -> HostArray:
    leading = planes.shape[:-2]
    height, width = planes.shape[-2:]
    rows = -(-height // CLUSTER_SIDE)
    columns = -(-width // CLUSTER_SIDE)
    padded = module_of(planes).zeros((*leading, rows * CLUSTER_SIDE, columns * CLUSTER_SIDE), np.float32)
    padded[..., :height, :width] = planes
    bands = padded.reshape(*leading, rows, CLUSTER_SIDE, -1).sum(axis=-2)
    return to_host(bands.reshape(*leading, -1, CLUSTER_SIDE).sum(axis=-1)).astype(np.float64)


def refined_transforms(model: Model, evidence: Evidence, parameters: list[int]) -> Floats:
    """The anchor's own correction is undone for all, so that the image does not drift.

    The reference defines the output's place, so it never moves, even if it is not the anchor.
    """
    steps = Steps(model.motion.region)
    moves = np.array([motion_step(evidence, frame, steps, count) for frame, count in enumerate(parameters)])
    moves = np.linalg.inv(moves[model.reference if model.anchor is None else model.anchor]) @ moves
    moves = np.array([steps.restricted(move, count) for move, count in zip(moves, parameters, strict=True)])
    moves[model.reference] = np.eye(3)
    moves[np.equal(parameters, 0)] = np.eye(3)
    return np.asarray(moves @ model.motion.transforms)


def motion_step(evidence: Evidence, frame: int, steps: Steps, count: int) -> Floats:
    """One Gauss-Newton step in `count` parameters, with James-Stein shrinkage by its sandwich covariance."""
    points = evidence.positions[:, frame].T
    xx, xy, yy, xr, yr = evidence.sums[:, frame]
    one = np.ones(len(points))
    zero = np.zeros(len(points))
    x = steps.jacobian(points, one, zero)[:count]
    y = steps.jacobian(points, zero, one)[:count]
    normal = (x * xx + y * xy) @ x.T + (x * xy + y * yy) @ y.T
    scores = x * xr + y * yr
    if not count or np.count_nonzero(scores[0]) < 2 * count:
        return np.eye(3)
    inverse = np.linalg.inv(normal + 1e-6 * np.trace(normal) * np.eye(count))
    step = inverse @ scores.sum(axis=1)
    scores -= scores.mean(axis=1, keepdims=True)
    covariance = inverse @ scores @ scores.T @ inverse + 1e-10 * np.eye(count)
    # A frame may show only a corner of the patches, as a bracket's darkest does. A fit to that would throw
    # the rest of it far off, so the step is weighed against a prior that keeps the region where it is.
    step = np.linalg.solve(np.eye(count) + covariance @ _prior_precision(steps)[:count, :count], step)
    chi_square = surprise(step, covariance, 0)
    return steps.matrix(step * max(0, 1 - 1 / (chi_square + 1e-9)))


def _prior_precision(steps: Steps) -> Floats:
    """(8, 8): of a step's parameters, if it moves the region's points by about `LIKELY_ERROR`."""
    points = spread_points(steps.region.shape) + steps.region[:2]
    one = np.ones(len(points))
    x, y = (steps.jacobian(points, *along) for along in ((one, 0 * one), (0 * one, one)))
    return np.asarray((x @ x.T + y @ y.T) / len(points) / LIKELY_ERROR**2)


def movement(before: Motion, after: Motion) -> float:
    """How far the typical frame has moved, in pixels."""
    points = spread_points(before.region.shape) + before.region[:2]
    moved = apply(after.transforms @ np.linalg.inv(before.transforms), points) - points
    return float(np.median(np.linalg.norm(moved, axis=-1).mean(axis=1)))
