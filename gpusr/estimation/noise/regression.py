"""Gamma regression: fits variances to squared residuals, whose scatter is in proportion to their mean."""

import numpy as np
from scipy.optimize import nnls

from ...runtime.arrays import HostArray


def gamma_step(
    design: HostArray, observed: HostArray, expected: HostArray, weights: HostArray, penalty: HostArray
) -> HostArray:
    """One step of iteratively reweighted least squares toward `design` @ coefficients = `observed`.

    `expected` is the last step's fit, `weights` are robust ones, and `penalty` is a quadratic form in the
    coefficients. They are variances, so none comes out below 0.
    """
    rows = design / expected[:, None]
    normal = rows.T * weights @ rows + penalty
    right = rows.T @ (weights * observed / expected)
    scale = 1 / np.sqrt(np.diag(normal) + 1e-20)
    root = np.linalg.cholesky(normal * np.outer(scale, scale) + 1e-9 * np.eye(len(right)))
    return np.asarray(scale * nnls(root.T, np.linalg.solve(root, scale * right))[0])
