"""Linear interpolation as a matrix, so that the values at the knots can be fitted by least squares."""

import numpy as np

from .arrays import HostArray


def interpolation_matrix(points: HostArray, knots: HostArray) -> HostArray:
    """(points, knots). Its columns are hat functions."""
    return np.column_stack([np.interp(points, knots, row) for row in np.eye(len(knots))])
