"""Recentres each block of frame pixels in float64, so that shaders can work in float32."""

from dataclasses import dataclass

import numpy as np

from ...geometry.blocks import cut_into_blocks, hull_points
from ...geometry.footprints import Footprints
from ...geometry.homography import Floats, apply, translation
from ...runtime.arrays import HostArray

# In output pixels. Within half of this from an anchor, float32 is good to 2e-6.
BLOCK_SPAN = 64
# Under local motion, smaller blocks keep an affine guess close.
SHIFTED_BLOCK_SPAN = 24
MESH_FRACTION_BITS = 20


@dataclass(frozen=True)
class Instances:
    attributes: HostArray  # (n, 11, 4), as shaders/block.glsl and gather.vert list them
    frame_pixels: int  # the most in one block
    output_pixels: int  # the most under one block
    two_cuts: bool  # whether every output pixel is narrower than a frame pixel, both ways


def describe_blocks(footprints: Footprints, frames_per_batch: int) -> list[Instances | None]:
    """The blocks of each batch of frames; None for a batch that misses the output."""
    span = BLOCK_SPAN if footprints.shifts is None else SHIFTED_BLOCK_SPAN
    blocks = cut_into_blocks(footprints, int(np.clip(span / footprints.typical_size, 2, span)))
    batches: list[Instances | None] = []
    for batch in range(-(-len(footprints.matrices) // frames_per_batch)):
        own = blocks.frames // frames_per_batch == batch
        boxes = blocks.frame_boxes[own], blocks.output_boxes[own]
        frames = blocks.frames[own]
        batches.append(
            _describe(footprints, blocks.side, frames, frames % frames_per_batch, *boxes)
            if own.any()
            else None
        )
    return batches


def fixed_point_mesh(footprints: Footprints, frames: range) -> HostArray:
    """The frames' lattice points on the output, stacked, as shaders/geometry.glsl reads them."""
    planes = []
    for index in frames:
        points = np.clip(np.stack(footprints.corners(index), axis=-1), 0, footprints.output_shape[::-1])
        planes.append(np.rint(points * 2**MESH_FRACTION_BITS).astype(np.int64).astype(np.uint32))
    return np.concatenate(planes)


def _describe(
    footprints: Footprints,
    side: int,
    frames: HostArray,
    slots: HostArray,
    frame_boxes: HostArray,
    output_boxes: HostArray,
) -> Instances:
    frame_anchors, output_anchors = ((box[:, :2] + box[:, 2:]) // 2 for box in (frame_boxes, output_boxes))
    hull, points = hull_points(footprints, frames, frame_boxes, side)
    lattice, points = (hull - frame_anchors[:, None]).astype(np.float64), points - output_anchors[:, None]
    attributes = np.zeros((len(frames), 11, 4))
    attributes[:, 0] = np.hstack([frame_anchors, output_anchors])
    attributes[:, 0, 1] += slots * footprints.frame_shape[0]
    attributes[:, 1] = frame_boxes - np.tile(frame_anchors, 2)
    attributes[:, 2] = output_boxes - np.tile(output_anchors, 2)
    if footprints.projective:
        to_output = (
            translation(*-output_anchors.T) @ footprints.matrices[frames] @ translation(*frame_anchors.T)
        )
        to_frame = np.linalg.inv(to_output)
        attributes[:, 3:6, :3] = to_output
        two_cuts = _widest_output_pixel(to_frame, lattice, points) < 0.95
    else:
        # An affine guess and a bound on its error are enough to find the candidates.
        to_frame = np.zeros((len(frames), 3, 3)) + np.eye(3)
        homogeneous = np.concatenate([points, np.ones_like(points[..., :1])], axis=-1)
        to_frame[:, :2] = (np.linalg.pinv(homogeneous) @ lattice).transpose(0, 2, 1)
        attributes[:, 3, 3] = slots  # each frame's lattice has one row more than its pixels
        attributes[:, 6, 3] = np.abs(apply(to_frame, points) - lattice).max(axis=(1, 2)) + 1e-4
        two_cuts = False
    attributes[:, 6:9, :3] = to_frame
    attributes[:, 9, :2], attributes[:, 10] = _outlines(points, attributes[:, 2])
    largest = (int((box[:, 2:] - box[:, :2]).prod(axis=1).max()) for box in (frame_boxes, output_boxes))
    return Instances(attributes, next(largest), max(next(largest), 1), two_cuts)


def _widest_output_pixel(to_frame: Floats, lattice: Floats, points: Floats) -> float:
    """Its extent along either axis of the frame, in frame pixels."""
    depth = (points * to_frame[:, None, 2, :2]).sum(axis=-1) + to_frame[:, None, 2, 2]
    gradients = to_frame[:, None, :2, :2] - lattice[..., None] * to_frame[:, None, None, 2, :2]
    return float((np.abs(gradients).sum(axis=-1) / depth[..., None]).max())


def _outlines(points: Floats, boxes: Floats) -> tuple[Floats, Floats]:
    """A corner and two sides of a rectangle around the centre of each output pixel that a block touches."""
    along = points[:, 1] - points[:, 0]
    along[~along.any(axis=-1), 0] = 1  # an edge of a folded mesh may have no length
    along /= np.linalg.norm(along, axis=-1, keepdims=True)
    axes = np.stack([along, along[:, ::-1] * [-1, 1]], axis=1)
    turned = points @ axes.transpose(0, 2, 1)
    # Half a pixel's extent along the axes, and room for the rasteriser's snapping.
    padding = np.abs(along).sum(axis=-1, keepdims=True) / 2 + 0.125
    low, size = turned.min(axis=1) - padding, np.ptp(turned, axis=1) + 2 * padding
    upright = (boxes[:, 2:] - boxes[:, :2]).prod(axis=1) < size.prod(axis=1)
    axes[upright], low[upright], size[upright] = (
        np.eye(2),
        boxes[upright, :2],
        (boxes[:, 2:] - boxes[:, :2])[upright],
    )
    return (low[..., None] * axes).sum(axis=1), (size[..., None] * axes).reshape(-1, 4)
