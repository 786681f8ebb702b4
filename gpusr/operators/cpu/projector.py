"""Groups blocks of frame pixels by where they land, and shares those tiles among threads."""

import threading

import numpy as np

from ...geometry.blocks import Blocks, cut_into_blocks
from ...geometry.footprints import Footprints
from ...runtime.arrays import HostArray
from ...runtime.threads import parallel_map, thread_count
from ..projector import LinearMap, Projector
from . import kernels

# In output pixels. A tile and the blocks that stick out of it make tables of about a megabyte.
BLOCK_SPAN = 48
TILE_SPAN = 144


class CpuProjector(Projector):
    def __init__(self, footprints: Footprints) -> None:
        super().__init__(footprints)
        side = int(np.clip(round(BLOCK_SPAN / footprints.typical_size), 2, kernels.LARGEST_SIDE))
        self._tiles, blocks = _group(cut_into_blocks(footprints, side), footprints.output_shape)
        self._geometry = blocks, side, *footprints.as_arrays(), footprints.valid
        self._buffers: tuple[HostArray, list[tuple[HostArray, HostArray]]] | None = None
        self._lock = threading.Lock()

    def project(self, image: HostArray) -> HostArray:
        frames = np.zeros((len(image), *self.footprints.frames_shape), np.float32)
        self._sweep(kernels.PROJECT, image, frames, image)
        return frames

    def back_project(self, frames: HostArray) -> HostArray:
        image = np.empty((len(frames), *self.footprints.output_shape), np.float32)
        self._sweep(kernels.BACK_PROJECT, image, frames, image)
        return image

    def normal(self, weights: HostArray) -> LinearMap:
        return lambda image, out: self._sweep(kernels.NORMAL, image, weights, out)

    def close(self) -> None:
        self._buffers = None

    def _sweep(self, mode: int, image: HostArray, frames: HostArray, out: HostArray) -> None:
        # One array type means one compiled version. Neither call copies what is already right.
        image, frames = (np.require(array, np.float32, ("C", "W", "A")) for array in (image, frames))
        with self._lock:
            slabs, scratch = self._buffers_for(len(image))
            shares = iter(np.array_split(self._tiles, min(8 * len(scratch), len(self._tiles) or 1)))

            def work(buffers: tuple[HostArray, HostArray]) -> None:
                for tiles in shares:
                    kernels.sweep(mode, tiles, *self._geometry, image, frames, slabs, *buffers)

            parallel_map(work, scratch)
            if mode & kernels.BACK_PROJECT:
                rows = np.linspace(0, out.shape[1], len(scratch) + 1).astype(int)
                parallel_map(
                    lambda band: kernels.merge(self._tiles, slabs, rows[band], rows[band + 1], out),
                    range(len(scratch)),
                )

    def _buffers_for(self, channels: int) -> tuple[HostArray, list[tuple[HostArray, HostArray]]]:
        if self._buffers is None or len(self._buffers[0]) != channels:
            widths, heights = self._tiles[:, 2], self._tiles[:, 3]
            entries = 3 * ((widths + 1) * (heights + 1)).max(initial=0)
            threads = range(max(1, min(thread_count(), len(self._tiles))))
            scratch = [(np.zeros((2, channels, entries)), np.zeros(1, kernels.WORKSPACE)) for _ in threads]
            self._buffers = np.empty((channels, (widths * heights).sum()), np.float32), scratch
        return self._buffers


def _group(blocks: Blocks, output_shape: tuple[int, int]) -> tuple[HostArray, HostArray]:
    """The tiles and blocks that `kernels.sweep` takes. A block joins the tile that holds its centre."""
    if not len(blocks.frames):
        return np.empty((0, 7), np.int64), np.empty((0, 3), np.int32)
    size = np.array(output_shape[::-1])
    counts = np.maximum(np.round(size / TILE_SPAN), [1, 2]).astype(np.int64)
    centres = (blocks.output_boxes[:, :2] + blocks.output_boxes[:, 2:]) // 2
    owners = np.minimum(centres * counts // size, counts - 1) @ [1, counts[0]]
    order = np.lexsort((centres[:, 0], centres[:, 1] // BLOCK_SPAN, owners))
    firsts = np.unique(owners[order], return_index=True)[1]
    boxes = blocks.output_boxes[order]
    low = np.minimum(np.minimum.reduceat(boxes[:, :2], firsts), size - 1)
    extent = np.maximum(np.maximum.reduceat(boxes[:, 2:], firsts) - low, 1)
    areas = extent.prod(axis=1)
    tiles = np.column_stack([low, extent, firsts, np.append(firsts[1:], len(order)), areas.cumsum() - areas])
    listed = np.column_stack([blocks.frames, blocks.frame_boxes[:, :2]])[order]
    return np.ascontiguousarray(tiles, np.int64), np.ascontiguousarray(listed, np.int32)
