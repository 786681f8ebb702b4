"""The public functions that build an operator from its parts."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from ..camera.burst import CFA_PATTERNS
from ..geometry.footprints import Footprints
from ..geometry.homography import Shape, apply, grid_points
from ..geometry.lens import Lens
from ..geometry.motion import Motion, checked_zoom
from .backend import check_choice
from .camera import Optics
from .optics import psf_kernel
from .public import Operator, Recipe


def polygon_operator(
    transforms: ArrayLike,
    frame_shape: tuple[int, int],
    zoom: float,
    *,
    backend: str = "auto",
    lens: Lens | None = None,
    flow: ArrayLike | None = None,
    psf: float | ArrayLike | None = None,
    cfa: str | None = None,
    output_shape: tuple[int, int] | None = None,
) -> Operator:
    """The paper's operator: a frame pixel is the mean of the image over the polygon that it covers.

    Parameters
    ----------
    transforms : (k, 3, 3) array
        Each takes (x, y, 1) from its frame to the reference frame. Pixel centres lie on integers.
    frame_shape : (h, w)
        In pixels, without channels.
    zoom : float
        Image pixels across one pixel of the reference frame, from 1 to 32.
    backend : str
        "auto", "gl", "gl-gather", "cpu" or "reference".
    lens : Lens, optional
        Its distortion is removed, and `transforms` are then between undistorted frames.
    flow : (k, h, w, 2) array, optional
        Local motion as (dx, dy), in frame pixels: the pixel at p shows the scene where its transform puts
        p + flow[p]. A pixel whose edge this strains by more than 0.4 is torn, and has an empty row.
    psf : float, (m, n) array or (k, m, n) array, optional
        A blur of the image, before the polygons: a Gaussian's σ in frame pixels, a kernel with odd sides
        in image pixels, or one such kernel for each frame. Kernels are scaled to a sum of 1.
    cfa : str, optional
        The frames' Bayer pattern, such as "RGGB". The image then has R, G and B, and each site sees one.
    output_shape : (H, W), optional
        By default (round(h·zoom), round(w·zoom)). The image's top left corner is always the reference
        frame's. To move it, multiply the transforms by a translation.

    Returns
    -------
    Operator

    Raises
    ------
    ValueError
        If an argument has the wrong shape or range, or a transform is singular or crosses the horizon.
    RuntimeError
        If the back end that was named cannot run here.

    Examples
    --------
    A frame whose pixels each show what lies half a pixel to their right:

    >>> flow = np.zeros((1, 1, 2, 2)) + [0.5, 0]
    >>> with gpusr.polygon_operator([np.eye(3)], (1, 2), 1, flow=flow, output_shape=(1, 3)) as A:
    ...     A.forward(np.array([[0, 2, 6]])).round(3).tolist()
    [[[1.0, 4.0]]]
    """
    motion = _motion(transforms, frame_shape, zoom, lens)
    if output_shape is not None:
        motion = replace(
            motion, grid=replace(motion.grid, shape=_checked_shape("output_shape", output_shape))
        )
    if cfa is not None:
        check_choice("cfa", cfa := str(cfa).upper(), CFA_PATTERNS)
    kernel = psf_kernel(psf, motion.zoom)
    count = len(motion.transforms)
    if kernel is not None and kernel.shape[:-2] not in ((), (count,)):
        raise ValueError(f"psf has {len(kernel)} kernels for {count} frames: give one, or one for each frame")
    shared, own = (None, list(kernel)) if kernel is not None and kernel.ndim == 3 else (kernel, None)
    footprints = motion.footprints() if flow is None else _with_flow(motion, flow)
    return Operator(Recipe(footprints, Optics(shared, own, None, cfa), backend, motion.zoom))


def bilinear_operator(
    transforms: ArrayLike,
    frame_shape: tuple[int, int],
    zoom: float,
    *,
    backend: str = "auto",
    lens: Lens | None = None,
) -> Operator:
    """The operator that the paper compares with: a frame pixel samples the image at its centre.

    Parameters
    ----------
    transforms, frame_shape, zoom, lens
        As in `polygon_operator`.
    backend : str
        "auto", "cpu" or "reference". It is a stored matrix on all three.

    Returns
    -------
    Operator

    Raises
    ------
    ValueError
        As `polygon_operator` does, and for a back end of OpenGL.

    Examples
    --------
    >>> with gpusr.bilinear_operator([np.eye(3)], (1, 1), 3) as A:
    ...     A.forward(np.diag([9, 5, 9])).round(3).tolist()
    [[[5.0]]]
    """
    motion = _motion(transforms, frame_shape, zoom, lens)
    return Operator(
        Recipe(motion.footprints(), Optics(None, None, None, None), backend, motion.zoom, "bilinear")
    )


def _motion(transforms: ArrayLike, frame_shape: Shape, zoom: float, lens: Lens | None) -> Motion:
    return Motion.checked(
        transforms, _checked_shape("frame_shape", frame_shape), checked_zoom(zoom), lens=lens
    )


def _checked_shape(name: str, shape: Shape) -> Shape:
    if np.shape(shape) != (2,) or any(side < 1 or side != int(side) for side in shape):
        raise ValueError(f"{name} is {shape}: give (height, width) in whole pixels, without channels")
    return int(shape[0]), int(shape[1])


def _with_flow(motion: Motion, given: ArrayLike) -> Footprints:
    """The flow is linear between the pixels' centres, and goes straight on to the frame's edge."""
    flow = np.asarray(given, np.float64)
    rigid = motion.footprints()
    if flow.shape != (*rigid.frames_shape, 2) or not np.isfinite(flow).all():
        raise ValueError(
            f"flow has shape {flow.shape}: give finite shifts (dx, dy) of shape {(*rigid.frames_shape, 2)}"
        )
    corners = grid_points(tuple(motion.order * side + 1 for side in rigid.frame_shape)) / motion.order - 0.5
    shifts = np.empty((len(flow), 2, *corners.shape[:2]), np.float32)
    for index, own in enumerate(flow):
        padded = np.pad(np.moveaxis(own, -1, 0), ((0, 0), (1, 1), (1, 1)), "reflect", reflect_type="odd")
        moves = [
            ndimage.map_coordinates(each, np.moveaxis(corners[..., ::-1], -1, 0) + 1, order=1)
            for each in padded
        ]
        landed = apply(motion.to_output, motion.reference_points(index, corners + np.stack(moves, axis=-1)))
        shifts[index] = np.moveaxis(landed, -1, 0) + 0.5 - rigid.corners(index)
    return replace(rigid, shifts=shifts)
