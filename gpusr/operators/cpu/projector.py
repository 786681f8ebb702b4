"""Groups blocks of frame pixels by where they land, and shares those tiles among threads."""

import threading
from functools import partial

import numpy as np

from ...camera.colour import site_channels
from ...geometry.blocks import cut_into_blocks
from ...geometry.footprints import Footprints
from ...runtime.arena import empty, zeros
from ...runtime.arrays import HostArray, plain
from ...runtime.lanes import FOUR_LANES, ONE_LANE, Lanes, aligned_zeros
from ...runtime.threads import in_bands, parallel_map, thread_count
from ..optics import MosaicProjector
from ..projector import LinearMap, Projector
from . import kernels, stencil

# In output pixels. A tile and the blocks that stick out of it make tables of about a megabyte.
BLOCK_SPAN = 48
TILE_SPAN = 144
# A stencil pays from so many products on, for frame pixels up to so wide, and so many on each output pixel.
LEAST_USES = 4
LARGEST_SIZE = 2.6
LEAST_DENSITY = 1.0
NO_SITES = np.empty((0, 0), np.int64)


class CpuProjector(Projector):
    def __init__(self, footprints: Footprints) -> None:
        super().__init__(footprints)
        side = int(np.clip(round(BLOCK_SPAN / footprints.typical_size), 2, kernels.LARGEST_SIDE))
        self._geometry = side, *footprints.as_arrays(), footprints.valid
        self._buffers: tuple[HostArray, list[tuple[HostArray, HostArray]]] | None = None
        self._lock = threading.Lock()
        self._single: dict[range, CpuProjector] = {}

    @property
    def _layout(self) -> tuple[HostArray, HostArray]:
        """The tiles and their blocks. They wait for the first product, as a mesh may well move before it."""
        return self.footprints.derived(_group, self._geometry[0])

    def on_mosaic(self, cfa: str) -> Projector:
        return _CpuMosaic(self, cfa)

    def project(self, image: HostArray, sites: HostArray = NO_SITES) -> HostArray:
        frames: HostArray = zeros((1 if len(sites) else len(image), *self.footprints.frames_shape))
        self._sweep(kernels.PROJECT, image, frames, image, sites)
        return frames

    def back_project(self, frames: HostArray, sites: HostArray = NO_SITES) -> HostArray:
        image: HostArray = empty((3 if len(sites) else len(frames), *self.footprints.output_shape))
        self._sweep(kernels.BACK_PROJECT, image, frames, image, sites)
        return image

    def project_frames(self, image: HostArray, some: range) -> HostArray:
        with self._alone(some) as projector:
            return projector.project(image)

    def back_project_frames(self, frames: HostArray, some: range) -> HostArray:
        with self._alone(some) as projector:
            return projector.back_project(frames)

    def normal(self, weights: HostArray, uses: int = 1) -> LinearMap:
        if not self._stencil_pays(uses):
            return lambda image, out: self._sweep(kernels.NORMAL, image, weights, out, NO_SITES)
        too_large = np.zeros(self.footprints.frames_shape, bool)
        stencils = [self._gathered(plane, too_large) for plane in weights]
        rest = CpuProjector(self.footprints.only(too_large)).normal(weights) if too_large.any() else None

        def apply(image: HostArray, out: HostArray) -> None:
            image = plain(image)
            for number, links in enumerate(stencils):
                some = slice(None) if len(stencils) == 1 else slice(number, number + 1)
                in_bands(partial(stencil.apply, links, image[some], out[some]), *image.shape[1:])
            if rest:
                rest(image, more := np.empty_like(out))
                out += more

        return apply

    def _alone(self, some: range) -> "CpuProjector":
        """For just these frames. Closing it frees its buffers, and keeps its layout for the next product."""
        if some not in self._single:
            self._single[some] = CpuProjector(self.footprints.of_frames(some))
        return self._single[some]

    def _stencil_pays(self, uses: int) -> bool:
        size = self.footprints.typical_size
        return uses >= LEAST_USES and stencil_suits(len(self.footprints.matrices), size)

    def _gathered(self, weights: HostArray, too_large: HostArray) -> HostArray:
        """AᵀWA as a stencil, without the pixels that are too large for it."""
        height, width = (side + stencil.REACH for side in self.footprints.output_shape)
        links = np.zeros((height, width, stencil.LINKS), np.float32)
        weights = plain(weights)
        tiles, blocks = self._layout

        def gather(tile: HostArray) -> None:
            workspace = np.zeros(1, stencil.WORKSPACE)
            stencil.gather(blocks[tile[4] : tile[5]], *self._geometry, weights, links, too_large, workspace)

        for wave in _waves(tiles):
            parallel_map(gather, wave)
        in_bands(lambda first, end: stencil.turn_rows(links[first:end]), height, width)
        return links.reshape(height, stencil.LINKS, width)

    def close(self) -> None:
        with self._lock:  # Threads share the projectors of single frames, and each closes them.
            self._buffers = None

    def _sweep(
        self, mode: int, image: HostArray, frames: HostArray, out: HostArray, sites: HostArray
    ) -> None:
        image = plain(image)
        frames = plain(frames)
        with self._lock:
            tiles, blocks = self._layout
            slabs, scratch = self._buffers_for(len(image))
            shares = iter(np.array_split(tiles, min(8 * len(scratch), len(tiles) or 1)))

            def work(buffers: tuple[HostArray, HostArray]) -> None:
                for share in shares:
                    kernels.sweep(
                        mode,
                        share,
                        blocks,
                        *self._geometry,
                        image,
                        frames,
                        sites,
                        slabs,
                        *buffers,
                        _lanes(len(image)),
                    )

            parallel_map(work, scratch)
            if mode & kernels.BACK_PROJECT:
                rows = np.linspace(0, out.shape[1], len(scratch) + 1).astype(int)
                parallel_map(
                    lambda band: kernels.merge(tiles, slabs, rows[band], rows[band + 1], out),
                    range(len(scratch)),
                )

    def _buffers_for(self, channels: int) -> tuple[HostArray, list[tuple[HostArray, HostArray]]]:
        if self._buffers is None or len(self._buffers[0]) != channels:
            tiles = self._layout[0]
            widths = tiles[:, 2]
            heights = tiles[:, 3]
            entries = 3 * ((widths + 1) * (heights + 1)).max(initial=0)
            threads = range(max(1, min(thread_count(), len(tiles))))
            lanes = len(_lanes(channels))
            shape = 2, -(-channels // lanes), entries * lanes
            scratch = [
                (aligned_zeros(shape, np.dtype(float)), aligned_zeros((1,), kernels.WORKSPACE))
                for _ in threads
            ]
            self._buffers = empty((channels, (widths * heights).sum())), scratch
        return self._buffers


class _CpuMosaic(MosaicProjector):
    """Its sweeps take each site's own channel, and so need no frames of three."""

    def __init__(self, inner: CpuProjector, cfa: str) -> None:
        super().__init__(inner, cfa)
        self._polygons = inner
        self._sites = np.array(site_channels(cfa), np.int64).reshape(2, 2)

    def project(self, image: HostArray) -> HostArray:
        return self._polygons.project(image, self._sites)

    def back_project(self, frames: HostArray) -> HostArray:
        return self._polygons.back_project(frames, self._sites)


def _lanes(channels: int) -> Lanes:
    return ONE_LANE if channels == 1 else FOUR_LANES


def stencil_suits(count: int, pixel_size: float) -> bool:
    return pixel_size < LARGEST_SIZE and count >= LEAST_DENSITY * pixel_size**2


def _group(footprints: Footprints, side: int) -> tuple[HostArray, HostArray]:
    """The tiles and blocks that `kernels.sweep` takes. A block joins the tile that holds its centre."""
    blocks = cut_into_blocks(footprints, side)
    if not len(blocks.frames):
        return np.empty((0, 7), np.int64), np.empty((0, 3), np.int32)
    size = np.array(footprints.output_shape[::-1])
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


def _waves(tiles: HostArray) -> list[HostArray]:
    """Groups of tiles that lie apart, so that threads share no destination and no order of sums."""
    low = tiles[:, :2]
    high = tiles[:, :2] + tiles[:, 2:4] + stencil.SPAN
    waves = np.zeros(len(tiles), int)
    for number in range(len(tiles)):
        taken = waves[:number][((low[:number] < high[number]) & (high[:number] > low[number])).all(axis=1)]
        waves[number] = min(set(range(len(taken) + 1)) - set(taken.tolist()))
    return [tiles[waves == wave] for wave in np.unique(waves)]
