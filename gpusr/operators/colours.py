"""Colours that a lens or the air has put in different places. Each channel has polygons of its own."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..geometry.footprints import Footprints
from ..geometry.homography import Floats, apply, outline, translation
from ..runtime.arrays import Array, module_of
from .projector import LinearMap, Projector, Wrapper


class ColourProjector(Wrapper):
    """One projector for each channel, on an image whose border is repeated outward.

    A channel's polygon may lie beyond the image where the inner projector's does not. The repeated border
    gives it something to see there, so all channels have the same rows.
    """

    def __init__(self, inner: Projector, channels: Sequence[Projector]) -> None:
        super().__init__(inner.footprints, inner)
        self._channels = channels
        self._rims = [
            (each.footprints.output_shape[0] - self.footprints.output_shape[0]) // 2 for each in channels
        ]

    def project(self, image: Array) -> Array:
        return self._forward(image, [each.project for each in self._channels])

    def project_frames(self, image: Array, some: range) -> Array:
        return self._forward(image, [partial(each.project_frames, some=some) for each in self._channels])

    def back_project(self, frames: Array) -> Array:
        return self._backward(frames, [each.back_project for each in self._channels])

    def back_project_frames(self, frames: Array, some: range) -> Array:
        return self._backward(
            frames, [partial(each.back_project_frames, some=some) for each in self._channels]
        )

    def normal(self, weights: Array, uses: int = 1) -> LinearMap:
        normals = [
            each.normal(weights[number % len(weights)][None], uses)
            for number, each in enumerate(self._channels)
        ]

        def apply_each(image: Array, out: Array) -> None:
            for plane, target, normal, rim in zip(image, out, normals, self._rims, strict=True):
                padded = _padded(plane, rim)
                normal(padded, product := self.xp.empty_like(padded))
                target[...] = _folded(product, rim)[0]

        return apply_each

    def _forward(self, image: Array, products: Sequence[Callable[[Array], Array]]) -> Array:
        each = zip(products, image, self._rims, strict=True)
        return self.xp.concatenate([product(_padded(plane, rim)) for product, plane, rim in each])

    def _backward(self, frames: Array, products: Sequence[Callable[[Array], Array]]) -> Array:
        each = zip(products, frames, self._rims, strict=True)
        return self.xp.concatenate([_folded(product(plane[None]), rim) for product, plane, rim in each])


def displaced(footprints: Footprints, matrices: Floats) -> Footprints:
    """The same pixels under a channel's own matrices, on an output with a rim that holds them all."""
    corners = np.broadcast_to(outline(footprints.output_shape), (len(matrices), 4, 2))
    moves = apply(matrices @ np.linalg.inv(footprints.matrices), corners) - corners
    rim = int(np.abs(moves).max()) + 2
    height, width = footprints.output_shape
    grown = height + 2 * rim, width + 2 * rim
    moved = replace(footprints, matrices=translation(rim, rim) @ matrices, output_shape=grown)
    # Which rows are empty changes with the local motion, and a problem gives those no weight anyway.
    return moved.only(footprints.valid) if footprints.shifts is None else moved


def _padded(plane: Array, rim: int) -> Array:
    return (module_of(plane).pad(plane, rim, mode="edge") if rim else plane)[None]


def _folded(planes: Array, rim: int) -> Array:
    """The adjoint of padding: the rim is added to the border that it repeats. `planes` is overwritten."""
    for _ in range(2 * bool(rim)):
        planes[:, rim] += planes[:, :rim].sum(axis=1)
        planes[:, -rim - 1] += planes[:, -rim:].sum(axis=1)
        planes = planes[:, rim:-rim].swapaxes(1, 2)
    return planes
