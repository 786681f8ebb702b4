"""3×3 homographies on column vectors (x, y, 1), with pixel centres on integers."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]  # float64, which NumPy's own hints lose track of
Shape: TypeAlias = tuple[int, int]


def translation(x: ArrayLike, y: ArrayLike) -> Floats:
    """One shift, or a stack of them."""
    matrices = np.zeros((*np.shape(x), 3, 3)) + np.eye(3)
    matrices[..., 0, 2] = x
    matrices[..., 1, 2] = y
    return matrices


def resizing(zoom: float) -> Floats:
    """Scale about the image's top-left edge, as an ordinary resize does."""
    return translation(-0.5, -0.5) @ np.diag([zoom, zoom, 1.0]) @ translation(0.5, 0.5)


def apply(matrices: Floats, points: Floats) -> Floats:
    """Map points (..., n, 2) through matrices (..., 3, 3)."""
    x = points[..., 0]
    y = points[..., 1]
    rows = [
        matrices[..., row, 0, None] * x + matrices[..., row, 1, None] * y + matrices[..., row, 2, None]
        for row in range(3)
    ]
    return np.stack([rows[0] / rows[2], rows[1] / rows[2]], axis=-1)


def outline(shape: Shape, steps: int = 1) -> Floats:
    """Points around the outer edge of an image, `steps` to a side."""
    right = shape[1] - 0.5
    bottom = shape[0] - 0.5
    corners = np.array([[-0.5, -0.5], [right, -0.5], [right, bottom], [-0.5, bottom]])
    strides = (corners[[1, 2, 3, 0]] - corners) / steps
    return np.asarray(corners[:, None] + np.arange(steps)[:, None] * strides[:, None]).reshape(-1, 2)


def grid_points(shape: tuple[int, ...], dtype: DTypeLike = int) -> NDArray[Any]:
    """(h, w, 2): each pixel's (x, y)."""
    return np.moveaxis(np.indices(shape, dtype)[::-1], 0, -1)


def spread_points(shape: Shape, steps: int = 9) -> Floats:
    """A regular grid of points over an image."""
    x, y = np.meshgrid(np.linspace(0, shape[1] - 1, steps), np.linspace(0, shape[0] - 1, steps))
    return np.stack([x.ravel(), y.ravel()], axis=-1)


def rebased(transforms: Floats, reference: int) -> Floats:
    """The same motion, as seen from another frame."""
    result: Floats = np.linalg.inv(transforms[reference]) @ transforms
    result[reference] = np.eye(3)
    return result


def checked(transforms: ArrayLike, edge: Floats, names: Sequence[str] | None = None) -> Floats:
    """Return the transforms scaled so that w is about 1 inside `edge`, or name the frame at fault."""
    try:
        matrices = np.array(transforms, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError("transforms must be numbers: give one 3×3 matrix for each frame") from None
    if matrices.ndim != 3 or matrices.shape[1:] != (3, 3) or not len(matrices):
        raise ValueError(f"transforms have shape {matrices.shape}: give one 3×3 matrix a frame, as (k, 3, 3)")
    if names is not None and len(names) != len(matrices):
        first = (
            f"{names[len(matrices)]} has none" if len(names) > len(matrices) else f"{names[-1]} is the last"
        )
        raise ValueError(
            f"there are {len(matrices)} transforms for {len(names)} frames ({first}): give one for each frame"
        )
    for index, matrix in enumerate(matrices):
        if fault := fault_of(matrix, edge):
            name = f"frame {index}" if names is None else names[index]
            raise ValueError(f"the transform of {name} {fault}: correct it, or leave that frame out")
        matrix /= (edge @ matrix[2, :2]).mean() + matrix[2, 2]
    return matrices


def fault_of(matrix: Floats, edge: Floats) -> str | None:
    """Why a matrix cannot map the frame inside `edge`, if it cannot."""
    if not np.isfinite(matrix).all():
        return "is not finite"
    if not matrix[2].any():
        return "is singular"
    depth = edge @ matrix[2, :2] + matrix[2, 2]
    depth_limit = 1e-9 * np.abs(depth).max()
    if not ((depth > depth_limit).all() or (depth < -depth_limit).all()):
        return "is singular" if np.linalg.matrix_rank(matrix) < 3 else "sends part of it across the horizon"
    mapped = apply(matrix, edge)
    extents = np.linalg.svd(mapped - mapped.mean(axis=0), compute_uv=False)
    return "is singular" if extents[1] <= 1e-8 * max(extents[0], 1.0) else None
