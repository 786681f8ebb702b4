"""Bundle adjustment: the motion that agrees best with all overlaps of the frames, so that loops close."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import spsolve

from ..geometry.homography import Floats
from .models import GENERATORS, Steps
from .overlaps import Link

# In χ² per degree of freedom, over the median's: where a link's robust weight is halved.
ROBUST_SCALE = 25
# In pixels: Levenberg's damping allows steps of about this length, and so holds still what no link shows.
LONGEST_STEP = 100
MOST_ITERATIONS = 30


class Adjusted(NamedTuple):
    transforms: Floats
    misfits: Floats  # each link's χ²


def adjusted(transforms: Floats, links: list[Link], fixed: int, steps: Steps, count: int) -> Adjusted:
    """Robust Gauss-Newton in the first `count` of each frame's `steps`. The frame `fixed` does not move."""
    first, second = np.array([link[:2] for link in links]).T
    units = np.array([link.steps.from_unit for link in links])
    radii = [[link.steps.radius] for link in links]
    left = np.linalg.inv(np.array([link.warp for link in links]) @ units)
    roots = np.zeros((len(links), 8, 8))
    freedoms = np.array([len(link.information) for link in links])
    for root, link, size in zip(roots, links, freedoms, strict=True):
        root[:size, :size] = np.linalg.cholesky(link.information).T
    generators = steps.from_unit @ GENERATORS[:count] @ np.linalg.inv(steps.from_unit) / steps.radius
    free = np.repeat(np.isin(np.arange(len(transforms)), [*first, *second]), count)
    free[fixed * count : (fixed + 1) * count] = False

    def residuals(between: Floats) -> Floats:
        """(links, 8), whitened: by how much these warps between the frames miss the measured ones."""
        misses = left @ between @ units
        parameters = np.einsum("lij,gij->lg", misses / misses[:, 2:, 2:] - np.eye(3), GENERATORS)
        return np.asarray(
            np.einsum("lij,lj->li", roots, radii * parameters / (GENERATORS**2).sum(axis=(1, 2)))
        )

    for _ in range(MOST_ITERATIONS if count else 0):
        between = np.linalg.inv(transforms[second]) @ transforms[first]
        residual = residuals(between)
        misfits = np.sum(residual**2, axis=1) / freedoms
        weights = 1 / np.sqrt(1 + misfits / (ROBUST_SCALE * max(np.median(misfits), 1)))[:, None]
        nudged = [between + 1e-3 * between @ each for each in generators]
        nudged += [between - 1e-3 * each @ between for each in generators]
        blocks = np.stack([(residuals(each) - residual) * weights / 1e-3 for each in nudged], axis=-1)
        columns = np.hstack([each[:, None] * count + np.arange(count) for each in (first, second)])
        places = np.broadcast_arrays(np.arange(residual.size).reshape(-1, 8, 1), columns[:, None])
        jacobian = sparse.csc_array(
            (blocks.ravel(), [each.ravel() for each in places]), (residual.size, len(free))
        )[:, free]
        normal = jacobian.T @ jacobian + sparse.eye_array(free.sum()) / LONGEST_STEP**2
        step = np.zeros(len(free))
        step[free] = -spsolve(normal.tocsc(), jacobian.T @ (residual * weights).ravel())
        # The exponential keeps a rigid motion rigid.
        transforms = transforms @ expm(np.tensordot(step.reshape(-1, count), generators, 1))
        if np.abs(step).max() < 1e-3:
            break
    residual = residuals(np.linalg.inv(transforms[second]) @ transforms[first])
    return Adjusted(transforms / transforms[:, 2:, 2:], np.sum(residual**2, axis=1))
