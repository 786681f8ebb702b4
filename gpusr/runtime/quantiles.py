"""Quantiles of small arrays. NumPy's own take several times as long as its sort, which is vectorised."""

import numpy as np

from .arrays import HostArray


def quantile(values: HostArray, share: float) -> HostArray:
    """As np.quantile along the last axis, which must hold some values and no NaN."""
    ordered = np.sort(values)
    whole, rest = divmod(share * (ordered.shape[-1] - 1), 1)
    below = ordered[..., int(whole)]
    above = ordered[..., int(whole) + bool(rest)]
    return np.asarray(below + rest * (above - below))


def median(values: HostArray) -> HostArray:
    return quantile(values, 1 / 2)
