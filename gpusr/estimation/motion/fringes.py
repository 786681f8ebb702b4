"""Measures how red and blue lie against green: lateral chromatic aberration, and the air's dispersion.

Each has a shift, and a change of scale. They are found by Lucas-Kanade steps on the frames' average, with a
gain for each small block, since an edge has another contrast in each colour.
"""

import cv2
import numpy as np

from ...geometry.extent import edge_of
from ...geometry.homography import Floats, apply
from ...geometry.motion import Motion
from ...geometry.window import Window
from ...registration.models import Steps, surprise
from ...runtime.arrays import Array, HostArray
from ...runtime.filters import blurred
from ...runtime.threads import parallel_map
from ...solvers.problem import Problem

# In frame pixels: the σ of each step's band. The wide ones reach a planet's dispersion.
SCALES = (4, 4, 2, 2, 1, 1, 1)
# In frame pixels: the side of a block with one gain.
BLOCK_SIDE = 8
# In frame pixels. Colours that are nowhere further apart than this are not worth polygons of their own.
LEAST_FRINGE = 0.1
# No lens magnifies one colour by more. A disc that seems to is only more blurred in that colour.
LARGEST_SCALE = 0.003
# A shift along x, a shift along y, and the scale, among the parameters of `Steps`.
PARAMETERS = [0, 1, 3]


def measure_fringes(problem: Problem, image: Array) -> Floats | None:
    """(3, 3, 3): from where each channel shows a point to where green does. None if they all agree.

    `image` (3, H, W) is the problem's average.
    """
    motion = problem.motion
    steps = Steps(motion.region)
    patches = [
        _on_frame_grid(motion, *each)
        for each in zip(problem.patches.parts, problem.patches.split(image), strict=True)
    ]
    red, blue = parallel_map(lambda channel: _displacement(patches, channel, steps), (0, 2))
    colours = np.array([red, np.eye(3), blue])
    return colours if largest_fringe(colours, motion.region) > LEAST_FRINGE else None


def largest_fringe(colours: Floats, region: Window) -> float:
    """In frame pixels."""
    corners = edge_of(region)
    return float(max(np.linalg.norm(apply(each, corners) - corners, axis=1).max() for each in colours))


def _on_frame_grid(motion: Motion, part: Window, image: HostArray) -> tuple[HostArray, Floats]:
    """The planes at about the frames' resolution, and where in the reference each pixel lies (h, w, 2)."""
    height, width = (max(round(side / motion.zoom), 1) for side in part.shape)
    planes = np.array([cv2.resize(each, (width, height), interpolation=cv2.INTER_AREA) for each in image])
    grid = np.stack(np.meshgrid(np.arange(width), np.arange(height)), axis=-1)
    points = (grid + 0.5) * [part.width / width, part.height / height] - 0.5 + part[:2]
    return planes, apply(np.linalg.inv(motion.to_output), points)


def _displacement(patches: list[tuple[HostArray, Floats]], channel: int, steps: Steps) -> Floats:
    found = np.zeros(4)
    covariance = np.eye(3)
    for scale in SCALES:
        blocks = [
            _blocks(planes[channel], planes[1], points, found, scale, steps) for planes, points in patches
        ]
        normals, scores, products = (np.concatenate(each) for each in zip(*blocks, strict=True))
        if np.count_nonzero(scores[:, 0]) < 4 * len(PARAMETERS):
            return np.eye(3)
        normal = normals.sum(axis=0)
        inverse = np.linalg.inv(normal + 1e-6 * np.trace(normal) * np.eye(3))
        score = scores.sum(axis=0)
        most = LARGEST_SCALE * steps.radius
        growth = np.clip(found[3] + inverse[2] @ score, -most, most) - found[3]
        shift = np.linalg.lstsq(normal[:2, :2], score[:2] - growth * normal[:2, 2], 1e-4)[0]
        found[PARAMETERS] += [*shift.clip(-scale, scale), growth]
        covariance = inverse @ scores.T @ scores @ inverse + 1e-10 * np.eye(3)
    # Among channels that share no edges, a few blocks match by chance. Their overall correlation shows that.
    shared, own_power, green_power = products.sum(axis=0)
    correlation = max(shared, 0) / np.sqrt(own_power * green_power + 1e-30)
    # This is James-Stein shrinkage, for blocks that err together with their neighbours.
    for own in ([0, 1], [2]):
        indices = np.take(PARAMETERS, own)
        chi_square = correlation**2 * surprise(found[indices], covariance[np.ix_(own, own)], 0)
        found[indices] *= max(0, 1 - BLOCK_SIDE / (chi_square + 1e-9))
    return steps.matrix(found)


def _blocks(
    plane: HostArray, green: HostArray, points: Floats, found: Floats, scale: float, steps: Steps
) -> tuple[HostArray, HostArray, HostArray]:
    """Each block's normal matrix (n, 3, 3) and score (n, 3), weighted by how well green explains it.

    The third array (n, 3) holds the product of its band with green's, and the power of each.
    """
    inner = Window.whole(plane.shape).grown(-2)
    rows, columns = (max(side, 0) // BLOCK_SIDE for side in inner.shape)
    if not rows or not columns:
        return np.zeros((0, 3, 3)), np.zeros((0, 3)), np.zeros((0, 3))

    def in_blocks(values: HostArray) -> HostArray:
        values = values[inner.slices][: rows * BLOCK_SIDE, : columns * BLOCK_SIDE]
        return (
            values.reshape(rows, BLOCK_SIDE, columns, BLOCK_SIDE, -1)
            .swapaxes(1, 2)
            .reshape(rows * columns, -1)
        )

    def normalised(band: HostArray) -> tuple[HostArray, HostArray]:
        values, dy, dx = map(in_blocks, (band, *np.gradient(band)))
        x, y = (in_blocks(points[..., axis]).ravel() for axis in (0, 1))
        jacobian = steps.jacobian(np.column_stack([x, y]), dx.ravel(), dy.ravel())[PARAMETERS]
        size = np.linalg.norm(values, axis=1, keepdims=True) + 1e-6
        return values / size, jacobian.reshape(3, *values.shape) / size

    grid = np.stack(np.meshgrid(np.arange(plane.shape[1]), np.arange(plane.shape[0])), axis=-1)
    source = np.asarray(grid + apply(np.linalg.inv(steps.matrix(found)), points) - points, np.float32)
    own, theirs = (blurred(each, scale) - blurred(each, 2 * scale) for each in (plane, green))
    own = cv2.remap(own, source, None, cv2.INTER_LANCZOS4, borderMode=cv2.BORDER_REFLECT_101)
    products = [in_blocks(each).sum(axis=1) for each in (own * theirs, own**2, theirs**2)]
    own, own_jacobian = normalised(own)
    theirs, their_jacobian = normalised(theirs)
    jacobian = (own_jacobian + their_jacobian) / 2
    residual = own - theirs
    jacobian -= theirs * (jacobian * theirs).sum(axis=2, keepdims=True)
    correlation = (own * theirs).sum(axis=1).clip(0, 1)
    weights = correlation**4 / (1 - correlation**2 + 1 / 100)
    normals = np.einsum("n,inm,jnm->nij", weights, jacobian, jacobian)
    return normals, np.einsum("n,inm,nm->ni", weights, jacobian, residual), np.transpose(products)
