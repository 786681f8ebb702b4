"""Draws A x and Aᵀ y. Shaders sum raw overlaps; dividing by each quad's area is a weight like any other."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ...geometry.footprints import Footprints
from ...gpu.device import Device
from ...gpu.quads import Quads
from ...gpu.textures import IntegerPairs, Planes, Texture
from ...runtime.arrays import Array, HostArray
from ..projector import LinearMap, Projector
from .areas import measure_quads
from .instances import Instances, describe_blocks, fixed_point_mesh

CHANNELS_PER_PASS = 4
# Output pixels under one draw: a fraction of a second on the slowest GPU.
PIXELS_PER_DRAW = 2**24
SOURCE_UNIT, WEIGHTS_UNIT, MESH_UNIT = range(3)
Resource = TypeVar("Resource", bound=Texture | Quads)


@dataclass(frozen=True)
class Batch:
    """As many frames as fit, one below the other, in a texture."""

    frames: slice
    instances: Instances
    quads: Quads
    mesh: IntegerPairs | None


class GlProjector(Projector):
    def __init__(self, footprints: Footprints, device: Device, *, gather: bool) -> None:
        super().__init__(footprints)
        self.xp, self._context, self._gather = device.xp, device.context, gather
        count, height, width = footprints.frames_shape
        limit = device.context.largest_texture
        if max(height + 1, width + 1, *footprints.output_shape) > limit:
            raise ValueError(
                f"frames of {width}×{height} and an output of {footprints.output_shape[1]}×"
                f"{footprints.output_shape[0]} exceed this GPU's textures of {limit} px: "
                "use gpusr.reconstruct, which works in tiles, or the cpu back end"
            )
        inverse_areas, self._longest_span, per_batch, blocks = footprints.derived(lay_out, limit)
        self._inverse_areas = self.xp.asarray(inverse_areas)
        self._stack_shape = per_batch * height, width
        self._resources, self._transfer = ExitStack(), device.new_transfer()
        self._resources.callback(self._transfer.release)
        self._textures: dict[tuple[Any, ...], Planes] = {}
        self._loaded_weights: object = None
        self._batches: list[Batch] = []
        with self._context.current(), ExitStack() as on_failure:
            on_failure.callback(self.close)
            for number, instances in enumerate(blocks):
                if instances is not None:
                    self._add_batch(range(count)[number * per_batch :][:per_batch], instances)
            on_failure.pop_all()

    def project(self, image: Array) -> Array:
        frames = self.xp.zeros((len(image), *self.footprints.frames_shape), np.float32)
        with self._context.current():
            for group, image_texture, stack in self._passes(len(image)):
                self._transfer.upload(image_texture, image[group])
                for batch in self._batches:
                    stack.start_drawing(clear=True)
                    self._draw(batch, image_texture, stack, forward=True)
                    self._transfer.download(stack, _stacked(frames[group], batch))
        frames *= self._inverse_areas
        return frames

    def back_project(self, frames: Array) -> Array:
        image = self.xp.empty((len(frames), *self.footprints.output_shape), np.float32)
        frames = frames * self._inverse_areas
        with self._context.current():
            for group, image_texture, stack in self._passes(len(frames)):
                image_texture.start_drawing(clear=True)
                for batch in self._batches:
                    self._transfer.upload(stack, _stacked(frames[group], batch))
                    image_texture.start_drawing(clear=False)
                    self._draw(batch, stack, image_texture, forward=False)
                self._transfer.download(image_texture, image[group])
        return image

    def normal(self, weights: Array, uses: int = 1) -> LinearMap:
        """The frames never leave their texture, and the weights are uploaded once."""

        def apply(image: Array, out: Array) -> None:
            with self._context.current():
                for group, image_texture, stack in self._passes(len(image)):
                    self._transfer.upload(image_texture, image[group])
                    total = self._planes("total", stack.channels, self.footprints.output_shape)
                    total.start_drawing(clear=True)
                    own = weights if len(weights) == 1 else weights[group]
                    for batch in self._batches:
                        factors = self._planes((group.start, batch.frames.start), len(own), self._stack_shape)
                        if self._loaded_weights != (token, len(image)):
                            self._transfer.upload(factors, _stacked(own * self._inverse_areas**2, batch))
                        stack.start_drawing(clear=True)
                        self._draw(batch, image_texture, stack, forward=True, weights=factors)
                        total.start_drawing(clear=False)
                        self._draw(batch, stack, total, forward=False)
                    self._transfer.download(total, out[group])
                self._loaded_weights = token, len(image)

        token = object()
        return apply

    def close(self) -> None:
        with self._context.current():
            self._resources.close()

    def _add_batch(self, frames: range, instances: Instances) -> None:
        most_quads = 1 if self._gather else max(instances.frame_pixels, instances.output_pixels)
        quads, mesh = self._owned(Quads(instances.attributes, most_quads)), None
        if not self.footprints.projective:
            mesh = self._owned(IntegerPairs(fixed_point_mesh(self.footprints, frames)))
        self._batches.append(Batch(slice(frames.start, frames.stop), instances, quads, mesh))

    def _owned(self, resource: Resource) -> Resource:
        self._resources.callback(resource.release)
        return resource

    def _planes(self, purpose: object, channels: int, shape: tuple[int, int]) -> Planes:
        if (purpose, channels) not in self._textures:
            self._textures[purpose, channels] = self._owned(Planes(channels, *shape))
        return self._textures[purpose, channels]

    def _passes(self, channels: int) -> Iterator[tuple[slice, Planes, Planes]]:
        """Each group of channels that is drawn at once, with its textures for the image and the frames."""
        for first in range(0, channels, CHANNELS_PER_PASS):
            count = min(CHANNELS_PER_PASS, channels - first)
            image = self._planes("image", count, self.footprints.output_shape)
            yield slice(first, first + count), image, self._planes("frames", count, self._stack_shape)

    def _draw(
        self, batch: Batch, source: Planes, target: Planes, *, forward: bool, weights: Planes | None = None
    ) -> None:
        instances = batch.instances
        if not self._gather:
            shaders = "scatter.vert", "scatter.frag"
            quads = instances.output_pixels if forward else instances.frame_pixels
        elif forward:
            shaders, quads = ("gather.vert", "gather_forward.frag"), 1
        else:
            shaders, quads = (
                ("gather.vert", f"gather_{'two_cuts' if instances.two_cuts else 'adjoint'}.frag"),
                1,
            )
        for unit, texture in ((SOURCE_UNIT, source), (WEIGHTS_UNIT, weights), (MESH_UNIT, batch.mesh)):
            if texture is not None:
                texture.bind(unit)
        self._context.program(
            *shaders,
            FORWARD=forward,
            MESH=batch.mesh is not None,
            CHANNELS=source.channels,
            WEIGHT_CHANNELS=weights.channels if weights else 0,
        ).use(
            source=SOURCE_UNIT,
            weights=WEIGHTS_UNIT,
            mesh=MESH_UNIT,
            target_size=(target.width, target.height),
            longest_span=self._longest_span,
        )
        batch.quads.draw(quads, max(1, PIXELS_PER_DRAW // instances.output_pixels))


def lay_out(footprints: Footprints, limit: int) -> tuple[HostArray, float, int, list[Instances | None]]:
    """What the host works out before anything is drawn, for textures of at most `limit` rows."""
    count, height, _ = footprints.frames_shape
    per_batch = min(count, max(1, limit // (height + 1)))
    return *measure_quads(footprints), per_batch, describe_blocks(footprints, per_batch)


def _stacked(frames: Array, batch: Batch) -> Array:
    """A view of the batch's frames as (channels, rows, width)."""
    return frames.reshape(len(frames), -1, frames.shape[3])[
        :, batch.frames.start * frames.shape[2] : batch.frames.stop * frames.shape[2]
    ]
