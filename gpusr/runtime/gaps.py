"""Fills the pixels that nothing covers."""

import numpy as np

from .arrays import Array, module_of, to_host


def fill_gaps(planes: Array, known: Array) -> Array:
    """Give each unknown pixel of planes (c, H, W) the value of the nearest known one.

    The planes stay where they are. Only a mask goes to the host, and the places of the gaps come back.
    """
    if known.all():
        return planes
    import cv2

    xp = module_of(planes)
    unknown = ~to_host(known)
    if unknown.all():
        return planes
    labels = cv2.distanceTransformWithLabels(
        unknown.astype(np.uint8), cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL
    )[1]
    # Labels count the known pixels in order.
    gaps, sources = xp.asarray(
        np.array([np.flatnonzero(unknown), np.flatnonzero(~unknown)[labels[unknown] - 1]])
    )
    filled = planes.copy().reshape(len(planes), -1)
    filled[:, gaps] = filled[:, sources]
    return filled.reshape(planes.shape)
