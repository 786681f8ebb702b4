"""Rectangles around and within frames. `edges` (k, n, 2) are points around each, in one plane."""

import numpy as np

from .homography import Floats, outline
from .window import Window

# In pixels. An edge that passes a pixel's border by less is taken to lie on it.
ROUNDING = 1e-6
# A plane holds a frame while its pixels grow by less than this factor, as they do 60° from its axis.
MOST_STRETCH = 4


def union_of(edges: Floats) -> Window:
    low = edges.min(axis=(0, 1)) + 0.5
    high = edges.max(axis=(0, 1)) + 0.5
    return _between(np.floor(low + ROUNDING), np.ceil(high - ROUNDING))


def common_of(edges: Floats) -> Window:
    """The largest upright rectangle that lies in every frame. It is empty if they share no place."""
    from scipy.optimize import linprog, minimize_scalar

    normals = (np.roll(edges, -1, axis=1) - edges)[..., ::-1] * [1, -1]
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    normals *= np.sign(np.sum(normals * (edges - edges.mean(axis=1, keepdims=True)), axis=-1, keepdims=True))
    limits = np.sum(normals * edges, axis=-1).ravel()
    normals = normals.reshape(-1, 2)

    def largest(log_aspect: float) -> tuple[Floats, Floats]:
        """Its centre and half its sides. For one shape, this is a linear program."""
        sides = np.exp([log_aspect, -log_aspect])
        rows = np.column_stack([normals, np.abs(normals) @ sides])
        *centre, size = linprog([0, 0, -1], rows, limits, bounds=(None, None)).x
        return np.array(centre), max(size, 0) * sides

    best = minimize_scalar(lambda each: -largest(each)[1].prod(), bounds=(-4, 4), options={"xatol": 1e-9})
    centre, half = largest(best.x)
    return _between(np.ceil(centre - half + 0.5 - 1e-3), np.floor(centre + half + 0.5 + 1e-3))


def shares_within(edges: Floats, other: Floats) -> Floats:
    """(k,): the share of each frame that lies within another outline (n, 2)."""
    import cv2

    shares = np.zeros(len(edges))
    centre = other.mean(axis=0)
    near = ((edges.min(axis=1) < other.max(axis=0)) & (edges.max(axis=1) > other.min(axis=0))).all(axis=1)
    # OpenCV misjudges outlines that share an edge, so one of them is made a hair larger.
    hull = cv2.convexHull(((other - centre) * 1.0003).astype(np.float32))
    for index in np.flatnonzero(near):
        own = cv2.convexHull((edges[index] - centre).astype(np.float32))
        shares[index] = cv2.intersectConvexConvex(own, hull)[0] / cv2.contourArea(own)
    return shares.clip(0, 1)


def edge_of(window: Window) -> Floats:
    return np.asarray(outline(window.shape) + window[:2])


def stretch_of(before: Floats, after: Floats) -> float:
    """How much longer the most stretched piece of an outline has become. It is NaN past the horizon."""
    first, second = (np.linalg.norm(each - np.roll(each, 1, axis=0), axis=1) for each in (before, after))
    return float(np.max(second / first))


class TooWideError(ValueError):
    """No plane can hold the frames."""


def too_wide(name: str, reference: str) -> TooWideError:
    return TooWideError(
        f"the sweep is too wide for a plane: {name} lies so far from {reference} that its pixels would be "
        f"stretched over {MOST_STRETCH} times; name a frame in the middle as the reference, "
        "or take fewer frames"
    )


def _between(low: Floats, high: Floats) -> Window:
    return Window(*(int(each) for each in (*low, *np.maximum(high - low, 0))))
