"""GeoTIFF's tags, and the same made right for a result."""

from typing import Any, TypeAlias

import numpy as np

from ...geometry.homography import Floats, apply, translation

SCALE = 33550
TIE_POINTS = 33922
TRANSFORMATION = 34264
KEYS = 34735
NO_DATA = 42113
TYPES = {SCALE: "d", TIE_POINTS: "d", TRANSFORMATION: "d", KEYS: "H", 34736: "d", 34737: "s", NO_DATA: "s"}
PIXEL_IS_POINT = (1025, 0, 1, 2)  # a key: whole coordinates are pixels' centres, and not their corners
Tags: TypeAlias = tuple[tuple[int, Any], ...]


def no_data_value(tags: Tags) -> float | None:
    try:
        return float(dict(tags)[NO_DATA].replace(",", "."))
    except (KeyError, ValueError):
        return None


def is_placed(tags: Tags) -> bool:
    return any(tag in (TIE_POINTS, TRANSFORMATION) for tag, _ in tags)


def for_result(tags: Tags, to_stored: Floats) -> dict[int, Any]:
    """`to_stored` takes the result's pixel corners to those of the frame as its file stores it."""
    values = dict(tags)
    if PIXEL_IS_POINT in map(tuple, np.reshape(values.get(KEYS, ()), (-1, 4)).tolist()):
        to_stored = translation(-0.5, -0.5) @ to_stored @ translation(0.5, 0.5)
    points = np.reshape(values.get(TIE_POINTS, ()), (-1, 6)).astype(np.float64)
    plane = np.ix_((0, 1, 3), (0, 1, 3))
    if TRANSFORMATION in values:
        matrix = np.reshape(values[TRANSFORMATION], (4, 4)).astype(np.float64)
    elif SCALE in values and len(points):
        matrix = np.diag([values[SCALE][0], -values[SCALE][1], values[SCALE][2], 1.0])
        matrix[:3, 3] = points[0, 3:] - matrix[:3, :3] @ points[0, :3]
    else:  # ground control points
        points[:, :2] = apply(np.linalg.inv(to_stored), points[:, :2])
        return values | ({TIE_POINTS: points.ravel().tolist()} if len(points) else {})
    matrix[plane] = matrix[plane] @ to_stored
    values = {tag: value for tag, value in values.items() if tag not in (SCALE, TIE_POINTS, TRANSFORMATION)}
    if matrix[0, 1] or matrix[1, 0] or not matrix[1, 1] < 0 < matrix[0, 0]:
        return values | {TRANSFORMATION: matrix.ravel().tolist()}
    return values | {
        SCALE: [matrix[0, 0], -matrix[1, 1], matrix[2, 2]],
        TIE_POINTS: [0, 0, 0, *matrix[:3, 3]],
    }
