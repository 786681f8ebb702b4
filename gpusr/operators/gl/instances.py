"""Recentres each block of frame pixels in float64, so that shaders can work in float32.

A block has a guess, which is a homography or an affine map, and a range within which a lens or local motion
moves its points from there. Only that range changes when a mesh is refitted.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...geometry.blocks import block_boxes
from ...geometry.footprints import Footprints
from ...geometry.homography import Floats, Shape, apply, translation
from ...runtime.arrays import HostArray
from .areas import measure_quads
from .lattice import fitted_blocks

# In output pixels. Within half of this from an anchor, float32 is good to 2e-6.
BLOCK_SPAN = 64
# In output pixels. Under local motion, smaller blocks keep the range of their shifts narrow.
SHIFTED_BLOCK_SPAN = 32
# In output pixels: what float32 may add to a range.
ROUNDING = np.array([-1e-4, -1e-4, 1e-4, 1e-4], np.float32)
# A block's attributes, as shaders/block.glsl and gather.vert list them.
ANCHORS = 0
FRAME_BOX = 1
OUTPUT_BOX = 2
TO_OUTPUT = 3
TO_FRAME = 6
RANGE = 9
OUTLINE = 10
SIDES = 11
# The corners of a box (left, top, right, bottom).
CORNERS = [[0, 1], [2, 1], [0, 3], [2, 3]]


@dataclass(frozen=True)
class Instances:
    """Blocks as they are drawn."""

    frames: HostArray  # (n,)
    attributes: HostArray  # (n, 12, 4)

    def of(self, chosen: HostArray | slice) -> "Instances":
        return Instances(self.frames[chosen], self.attributes[chosen])

    def pixels(self, box: int) -> HostArray:
        """(n,): in each block's FRAME_BOX or OUTPUT_BOX."""
        left, top, right, bottom = self.attributes[:, box].T
        return np.asarray((right - left) * (bottom - top), np.int64)

    def of_frames(self, frames: slice | range) -> "Instances":
        return self.of(slice(*np.searchsorted(self.frames, [frames.start, frames.stop])))

    def alone(self, frames: range, height: int, first: int) -> "Instances":
        """Some frames of a batch that begins with the frame `first`, for a texture that holds no others."""
        own = self.of_frames(frames)
        rows = (frames.start - first) * height
        attributes = own.attributes.copy()
        attributes[:, ANCHORS, 1] -= rows
        attributes[:, TO_OUTPUT : TO_OUTPUT + 2, 3] += [rows, -rows]
        return Instances(own.frames, attributes)


@dataclass(frozen=True)
class Layout:
    """What the host works out before anything is drawn. No change of the local motion outdates it."""

    instances: Instances  # without local motion
    bounds: HostArray  # (n, 4): around each block's points, from its anchor on the output
    side: int  # of a block, in frame pixels
    per_batch: int  # so many frames fit in a texture
    two_cuts: bool  # whether every output pixel is narrower than a frame pixel, both ways
    lattice: HostArray | None  # (k, h + 1, w + 1, 2): a lens's points on the output, in fixed point
    inverse_areas: HostArray | None  # (k, h, w), unless they depend on local motion
    longest_span: float  # the most output pixels that a frame pixel spans

    def shifted(self, ranges: HostArray, shape: Shape) -> Instances:
        """For the least and greatest shift (n, 4) in each block. An anchor follows by whole pixels."""
        attributes = self.instances.attributes.copy()
        whole = np.rint((ranges[:, :2] + ranges[:, 2:]) / 2)
        attributes[:, ANCHORS, 2:] += whole
        attributes[:, TO_FRAME + 1 : TO_FRAME + 3, 3] = whole
        ranges = ranges - np.tile(whole, 2) + ROUNDING
        attributes[:, RANGE] += ranges
        boxes = _pixel_boxes(self.bounds + ranges, attributes[:, ANCHORS, 2:], shape)
        attributes[:, OUTPUT_BOX] = boxes
        attributes[:, OUTLINE, :2] = boxes[:, :2]
        attributes[:, SIDES, ::3] = boxes[:, 2:] - boxes[:, :2]
        return Instances(self.instances.frames, attributes)


def lay_out(footprints: Footprints, limit: int) -> Layout:
    """For textures of at most `limit` rows."""
    count, height, _ = footprints.frames_shape
    moves = footprints.shifts is not None
    batches = -(-count // max(1, limit // (height + 1)))
    per_batch = -(-count // batches)
    span = SHIFTED_BLOCK_SPAN if moves else BLOCK_SPAN
    side = int(np.clip(span / footprints.typical_size, 2, span))
    rigid = replace(footprints, shifts=None) if moves else footprints
    inverse_areas, longest_span = measure_quads(rigid)
    # Local motion may bring any block onto the output.
    frames, boxes = block_boxes(footprints.frames_shape, side, None if moves else rigid.valid)
    ranges: Floats = np.zeros((len(frames), 4))
    lattice = None
    guesses = footprints.matrices[frames]
    if footprints.mesh is not None:
        lattice, guesses, ranges = fitted_blocks(footprints, frames, boxes)
        ranges += ROUNDING
    points = apply(guesses, boxes[:, CORNERS].astype(np.float64))
    bounds = np.hstack(
        [np.minimum.reduce([*points.swapaxes(0, 1)]), np.maximum.reduce([*points.swapaxes(0, 1)])]
    )
    bounds += ranges
    near = bounds.clip(-1e6, 1e6) if moves else bounds.clip(0, footprints.output_shape[::-1] * 2)
    frame_anchors, anchors = ((box[:, :2] + box[:, 2:]) // 2 for box in (boxes, near))
    bounds = bounds - np.tile(anchors, 2)
    points = points - anchors[:, None]
    boxes = boxes - np.tile(frame_anchors, 2)
    to_output = translation(*-anchors.T) @ guesses @ translation(*frame_anchors.T)
    to_frame = np.linalg.inv(to_output)
    slots = frames % per_batch

    attributes = np.zeros((len(frames), SIDES + 1, 4), np.float32)
    attributes[:, ANCHORS] = np.hstack([frame_anchors, anchors])
    attributes[:, ANCHORS, 1] += slots * height
    attributes[:, FRAME_BOX] = boxes
    attributes[:, RANGE] = ranges
    attributes[:, TO_OUTPUT:RANGE, :3] = np.hstack([to_output, to_frame])
    # Each frame's lattice has one row more than its pixels.
    attributes[:, TO_OUTPUT, 3] = slots
    attributes[:, TO_OUTPUT + 1, 3] = slots * height
    if not moves:
        attributes[:, OUTPUT_BOX] = _pixel_boxes(bounds, anchors, footprints.output_shape)
        hull = points if lattice is None else np.hstack([points + ranges[:, None, each] for each in CORNERS])
        attributes[:, OUTLINE, :2], attributes[:, SIDES] = _outlines(hull, attributes[:, OUTPUT_BOX])
    two_cuts = footprints.projective and _widest_output_pixel(to_frame, boxes[:, CORNERS], points) < 0.95
    return Layout(
        Instances(frames, attributes),
        bounds.astype(np.float32),
        side,
        per_batch,
        two_cuts,
        lattice,
        None if moves else inverse_areas,
        longest_span,
    )


def _pixel_boxes(bounds: HostArray, anchors: HostArray, shape: Shape) -> HostArray:
    """The output pixels within the bounds. Both count from the anchors."""
    boxes = np.hstack([np.floor(bounds[:, :2]), np.ceil(bounds[:, 2:])])
    anchors = np.tile(anchors, 2)
    return np.asarray((boxes + anchors).clip(0, np.array(shape[::-1] * 2, np.float32)) - anchors)


def _widest_output_pixel(to_frame: Floats, lattice: Floats, points: Floats) -> float:
    """Its extent along either axis of the frame, in frame pixels."""
    depth = (points * to_frame[:, None, 2, :2]).sum(axis=-1) + to_frame[:, None, 2, 2]
    gradients = to_frame[:, None, :2, :2] - lattice[..., None] * to_frame[:, None, None, 2, :2]
    return float((np.abs(gradients).sum(axis=-1) / depth[..., None]).max(initial=0))


def _outlines(points: Floats, boxes: Floats) -> tuple[Floats, Floats]:
    """A corner and two sides of a rectangle around the centre of each output pixel that a block touches."""
    along = points[:, 1] - points[:, 0]
    along /= np.linalg.norm(along, axis=-1, keepdims=True)
    axes = np.stack([along, along[:, ::-1] * [-1, 1]], axis=1)
    turned = points @ axes.transpose(0, 2, 1)
    # Half a pixel's extent along the axes, and room for the rasteriser's snapping.
    padding = np.abs(along).sum(axis=-1, keepdims=True) / 2 + 0.125
    low = turned.min(axis=1) - padding
    size = np.ptp(turned, axis=1) + 2 * padding
    upright = (boxes[:, 2:] - boxes[:, :2]).prod(axis=1) < size.prod(axis=1)
    axes[upright] = np.eye(2)
    low[upright] = boxes[upright, :2]
    size[upright] = (boxes[:, 2:] - boxes[:, :2])[upright]
    return (low[..., None] * axes).sum(axis=1), (size[..., None] * axes).reshape(-1, 4)
