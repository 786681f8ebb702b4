"""The paper's point of comparison: each frame pixel samples the four output pixels around its centre."""

import numpy as np
from scipy import sparse

from ..geometry.footprints import BORDER_TOLERANCE, Footprints
from ..geometry.homography import Floats, apply
from .stored import StoredProjector


def bilinear_projector(footprints: Footprints) -> StoredProjector:
    height, width = footprints.output_shape
    last = np.array([width - 1, height - 1])
    points = apply(footprints.matrices, _pixel_centres(footprints)).reshape(-1, 2) - 0.5
    if footprints.shifts is not None:
        points += _middles(np.moveaxis(footprints.shifts, 1, -1), footprints.order).reshape(-1, 2)
    rows = np.flatnonzero(((points >= -BORDER_TOLERANCE) & (points <= last + BORDER_TOLERANCE)).all(axis=1))
    inside = np.clip(points[rows], 0, last)
    cell = inside.astype(np.int64)
    weights = []
    columns = []
    for step in np.ndindex(2, 2):
        weights.append(np.where(step, inside - cell, 1 - (inside - cell)).prod(axis=1))
        columns.append(np.minimum(cell + step, last) @ [1, width])
    entries = np.concatenate(weights), (np.tile(rows, 4), np.concatenate(columns))
    matrix = sparse.csr_array(entries, shape=(len(points), height * width))
    matrix.eliminate_zeros()
    return StoredProjector(footprints, matrix)


def _pixel_centres(footprints: Footprints) -> Floats:
    """(1 or k, h·w, 2), before the matrices apply."""
    if footprints.mesh is None:
        rows, columns = np.indices(footprints.frame_shape) + 0.5
        return np.stack([columns, rows], axis=-1).reshape(1, -1, 2)
    return _middles(footprints.mesh, footprints.order)


def _middles(lattices: Floats, order: int) -> Floats:
    corners = lattices[:, ::order, ::order]
    centres = (corners[:, 1:, 1:] + corners[:, :-1, 1:] + corners[:, 1:, :-1] + corners[:, :-1, :-1]) / 4
    return centres.reshape(len(centres), -1, 2)
