"""Draws A x and Aᵀ y. Shaders sum raw overlaps; dividing by each quad's area is a weight like any other."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...camera.colour import site_channels
from ...geometry.blocks import shift_ranges
from ...geometry.footprints import Footprints
from ...gpu.device import Device
from ...gpu.quads import Quads
from ...gpu.textures import IntegerPairs, Planes, Texture
from ...runtime.arrays import Array, HostArray, to_host
from ..projector import LinearMap, Projector, Wrapper
from .areas import ShiftedQuads
from .instances import FRAME_BOX, OUTPUT_BOX, Instances, lay_out

CHANNELS_PER_PASS = 4
# Output pixels under one draw: a fraction of a second on the slowest GPU.
PIXELS_PER_DRAW = 2**24
# All blocks of a draw get as many quads as its largest, which has at most so many times the smallest's.
SIZE_RATIO = 1.15
SOURCE_UNIT, WEIGHTS_UNIT, MESH_UNIT, SHIFTS_UNIT = range(4)
Resource = TypeVar("Resource", bound=Texture | Quads)


class Batch(NamedTuple):
    """As many frames as fit, one below the other, in a texture."""

    frames: slice
    quads: Quads
    runs: list[tuple[range, int, int]]  # of blocks, with the most frame pixels and output pixels of one
    mesh: IntegerPairs | None
    shifts: Planes | None


class GlProjector(Projector):
    """`sites`, where a product takes it, is a mosaic's pattern as shaders/planes.glsl reads it, or 0."""

    movable = True

    def __init__(self, footprints: Footprints, device: Device, *, gather: bool) -> None:
        super().__init__(footprints)
        self.xp = device.xp
        self._context = device.context
        self._gather = gather
        count, height, width = footprints.frames_shape
        limit = device.context.largest_texture
        if max(height + 1, width + 1, *footprints.output_shape) > limit:
            raise ValueError(
                f"frames of {width}×{height} and an output of {footprints.output_shape[1]}×"
                f"{footprints.output_shape[0]} exceed this GPU's textures of {limit} px: "
                "use gpusr.reconstruct, which works in tiles, or the cpu back end"
            )
        self._layout = layout = footprints.derived(lay_out, limit)
        self._stack_shape = layout.per_batch * height, width
        self._resources = ExitStack()
        self._transfer = device.new_transfer()
        self._resources.callback(self._transfer.release)
        self._textures: dict[tuple[Any, ...], Planes] = {}
        self._loaded_weights: object = None
        self._singles: dict[range, Batch] = {}
        with self._context.current(), ExitStack() as on_failure:
            on_failure.callback(self.close)
            self._batches = [
                self._new_batch(slice(first, min(first + layout.per_batch, count)))
                for first in range(0, count, layout.per_batch)
            ]
            if footprints.shifts is None:
                self._inverse_areas = self.xp.asarray(layout.inverse_areas)
                self._place(layout.instances)
            else:
                self._shifted_quads = ShiftedQuads(replace(footprints, shifts=None), self.xp)
                self.move(self.xp.asarray(footprints.shifts))
            on_failure.pop_all()

    @property
    def valid(self) -> HostArray:
        return to_host(self.valid_rows())

    def valid_rows(self) -> Array:
        return self._inverse_areas > 0

    def move(self, shifts: Array) -> None:
        """Only each block's range of shifts passes through the host."""
        self.shifts = shifts
        self._loaded_weights = None
        self._inverse_areas = self._shifted_quads.inverse_areas(shifts)
        ranges = to_host(shift_ranges(shifts, self._layout.side)).reshape(-1, 4)
        with self._context.current():
            for batch in self._batches:
                assert batch.shifts
                self._transfer.upload(batch.shifts, _stacked(shifts[batch.frames].swapaxes(0, 1)))
            self._place(self._layout.shifted(ranges, self.footprints.output_shape))

    def on_mosaic(self, cfa: str) -> Projector:
        return _GlMosaic(self, cfa)

    def project(self, image: Array, sites: int = 0) -> Array:
        return self.project_frames(image, range(len(self.footprints.matrices)), sites)

    def back_project(self, frames: Array, sites: int = 0) -> Array:
        return self.back_project_frames(frames, range(len(self.footprints.matrices)), sites)

    def project_frames(self, image: Array, some: range, sites: int = 0) -> Array:
        frames = self.xp.empty(
            (1 if sites else len(image), len(some), *self.footprints.frame_shape), np.float32
        )
        with self._context.current():
            for group, image_texture, stack in self._passes(len(image), len(some), sites):
                self._transfer.upload(image_texture, image[group])
                for batch, own in self._batches_of(some):
                    stack.start_drawing(clear=True)
                    self._draw(batch, image_texture, stack, sites, forward=True)
                    self._transfer.download(stack, _stacked(frames[group, own]))
        frames *= self._inverse_areas[some.start : some.stop]
        return frames

    def back_project_frames(self, frames: Array, some: range, sites: int = 0) -> Array:
        image = self.xp.empty((3 if sites else len(frames), *self.footprints.output_shape), np.float32)
        frames = frames * self._inverse_areas[some.start : some.stop]
        with self._context.current():
            for group, image_texture, stack in self._passes(len(image), len(some), sites):
                image_texture.start_drawing(clear=True)
                for batch, own in self._batches_of(some):
                    self._transfer.upload(stack, _stacked(frames[group, own]))
                    image_texture.start_drawing(clear=False)
                    self._draw(batch, stack, image_texture, sites, forward=False)
                self._transfer.download(image_texture, image[group])
        return image

    def normal(self, weights: Array, uses: int = 1, sites: int = 0) -> LinearMap:
        """The frames never leave their texture, and the weights are uploaded once."""

        def apply(image: Array, out: Array) -> None:
            with self._context.current():
                for group, image_texture, stack in self._passes(len(image), weights.shape[1], sites):
                    self._transfer.upload(image_texture, image[group])
                    total = self._planes("total", image_texture.channels, self.footprints.output_shape)
                    total.start_drawing(clear=True)
                    own = weights if len(weights) == 1 else weights[group]
                    for batch in self._batches:
                        factors = self._planes((group.start, batch.frames.start), len(own), self._stack_shape)
                        if self._loaded_weights != (token, len(image)):
                            scaled = own[:, batch.frames] * self._inverse_areas[batch.frames] ** 2
                            self._transfer.upload(factors, _stacked(scaled))
                        stack.start_drawing(clear=True)
                        self._draw(batch, image_texture, stack, sites, forward=True, weights=factors)
                        total.start_drawing(clear=False)
                        self._draw(batch, stack, total, sites, forward=False)
                    self._transfer.download(total, out[group])
                self._loaded_weights = token, len(image)

        token = object()
        return apply

    def close(self) -> None:
        with self._context.current():
            self._resources.close()

    def _new_batch(self, frames: slice) -> Batch:
        height, width = self.footprints.frame_shape
        lattice = self._layout.lattice
        mesh = (
            None if lattice is None else self._owned(IntegerPairs(lattice[frames].reshape(-1, width + 1, 2)))
        )
        rows = (frames.stop - frames.start) * (height + 1)
        shifts = None if self.footprints.shifts is None else self._owned(Planes(2, rows, width + 1))
        return Batch(frames, self._owned(Quads()), [], mesh, shifts)

    def _place(self, instances: Instances) -> None:
        """Give the batches their blocks. Those of single frames get theirs when they are next drawn."""
        self._instances = instances
        for batch in self._batches:
            self._fill(batch, instances.of_frames(batch.frames))
        for batch in self._singles.values():
            batch.runs.clear()

    def _fill(self, batch: Batch, instances: Instances) -> None:
        sizes = instances.pixels(OUTPUT_BOX)
        starts = np.zeros(min(len(instances.frames), 1), int)
        if not self._gather or not sizes.all():
            drawn = np.flatnonzero(sizes)
            classes = (np.log(sizes[drawn]) / np.log(SIZE_RATIO) * (not self._gather)).astype(np.uint8)
            order = drawn[np.argsort(classes, kind="stable")]
            instances = instances.of(order)
            sizes = sizes[order]
            starts = np.flatnonzero(np.diff(np.sort(classes), prepend=-1))
        most = [np.maximum.reduceat(each, starts).tolist() for each in (instances.pixels(FRAME_BOX), sizes)]
        blocks = map(range, starts, [*starts[1:], len(sizes)])
        batch.runs[:] = zip(blocks, *most, strict=True)
        batch.quads.fill(instances.attributes, 1 if self._gather else int(np.max(most, initial=1)))

    def _batches_of(self, some: range) -> Iterator[tuple[Batch, slice]]:
        """Those that draw just these frames, each with its place among them."""
        for batch in self._batches:
            own = range(max(some.start, batch.frames.start), min(some.stop, batch.frames.stop))
            if own and len(own) < batch.frames.stop - batch.frames.start:
                if own not in self._singles:
                    self._singles[own] = batch._replace(quads=self._owned(Quads()), runs=[])
                batch = self._singles[own]
                if not batch.runs:
                    self._fill(
                        batch, self._instances.alone(own, self.footprints.frame_shape[0], batch.frames.start)
                    )
            if own:
                yield batch, slice(own.start - some.start, own.stop - some.start)

    def _owned(self, resource: Resource) -> Resource:
        self._resources.callback(resource.release)
        return resource

    def _planes(self, purpose: object, channels: int, shape: tuple[int, int]) -> Planes:
        if (purpose, channels, shape) not in self._textures:
            self._textures[purpose, channels, shape] = self._owned(Planes(channels, *shape))
        return self._textures[purpose, channels, shape]

    def _passes(self, channels: int, frames: int, sites: int) -> Iterator[tuple[slice, Planes, Planes]]:
        """Each group of channels that is drawn at once, with its textures for the image and the frames."""
        height, width = self.footprints.frame_shape
        shape = min(frames, self._layout.per_batch) * height, width
        for first in range(0, channels, CHANNELS_PER_PASS):
            count = min(CHANNELS_PER_PASS, channels - first)
            image = self._planes("image", count, self.footprints.output_shape)
            yield slice(first, first + count), image, self._planes("frames", 1 if sites else count, shape)

    def _draw(
        self,
        batch: Batch,
        source: Planes,
        target: Planes,
        sites: int,
        *,
        forward: bool,
        weights: Planes | None = None,
    ) -> None:
        if not self._gather:
            shaders = "scatter.vert", "scatter.frag"
        else:
            kind = "forward" if forward else "two_cuts" if self._layout.two_cuts else "adjoint"
            shaders = "gather.vert", f"gather_{kind}.frag"
        for unit, texture in enumerate((source, weights, batch.mesh, batch.shifts)):
            if texture is not None:
                texture.bind(unit)
        self._context.program(
            *shaders,
            FORWARD=forward,
            MESH=batch.mesh is not None,
            SHIFTS=batch.shifts is not None,
            SITES=sites,
            CHANNELS=source.channels,
            TARGET_CHANNELS=target.channels,
            WEIGHT_CHANNELS=weights.channels if weights else 0,
        ).use(
            source=SOURCE_UNIT,
            weights=WEIGHTS_UNIT,
            mesh=MESH_UNIT,
            shifts=SHIFTS_UNIT,
            target_size=(target.width, target.height),
            longest_span=self._layout.longest_span,
        )
        for blocks, frame_pixels, output_pixels in batch.runs:
            quads = 1 if self._gather else output_pixels if forward else frame_pixels
            batch.quads.draw(blocks, quads, max(1, PIXELS_PER_DRAW // output_pixels))


class _GlMosaic(Wrapper):
    """Each site draws its own colour alone."""

    inner: GlProjector

    def __init__(self, inner: GlProjector, cfa: str) -> None:
        super().__init__(inner.footprints, inner)
        self._sites = sum(channel << 2 * site for site, channel in enumerate(site_channels(cfa)))

    def project(self, image: Array) -> Array:
        return self.inner.project(image, self._sites)

    def back_project(self, frames: Array) -> Array:
        return self.inner.back_project(frames, self._sites)

    def project_frames(self, image: Array, some: range) -> Array:
        return self.inner.project_frames(image, some, self._sites)

    def back_project_frames(self, frames: Array, some: range) -> Array:
        return self.inner.back_project_frames(frames, some, self._sites)

    def normal(self, weights: Array, uses: int = 1) -> LinearMap:
        return self.inner.normal(weights, uses, self._sites)


def _stacked(frames: Array) -> Array:
    """Frames (channels, n, h, w) as (channels, rows, w). It is a view if each channel is contiguous."""
    return frames.reshape(len(frames), -1, frames.shape[3])
