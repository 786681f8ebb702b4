"""The parts of the output that one problem holds, and the windows of the frames that cover them.

A tile has one part. Tuning has a few patches, which lie one below the other, in the image and in each frame,
so that one launch of a kernel serves them all.
"""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from ..runtime.arrays import Array, HostArray, to_host
from .footprints import Footprints
from .homography import Floats, Shape, translation
from .motion import Motion
from .window import Window

# In frame pixels: the empty rows between two patches, which keep filters and the prior from joining them.
GUTTER = 6


@dataclass(frozen=True)
class Patchwork:
    parts: list[Window]  # of the output
    places: list[Window]  # of the same, in the problem's image
    origins: HostArray  # (parts, k, 2): the x and y of the frames' windows
    frame_shape: Shape  # of every window

    @classmethod
    def over(cls, motion: Motion, parts: list[Window], alignment: int) -> "Patchwork":
        """Origins are multiples of `alignment`."""
        origins, shapes = zip(*(motion.frame_windows(part, alignment) for part in parts), strict=True)
        size = np.max(shapes, axis=0)[::-1]
        last = (np.array(motion.frame_shape[::-1]) - size) // alignment * alignment
        if len(parts) > 1 and size[1] > alignment:  # Each patch of a mosaic must begin with the same row.
            size[1] -= size[1] % alignment
        tops = np.cumsum([0, *(part.height + ceil(GUTTER * motion.zoom) for part in parts)]).tolist()
        places = [part._replace(x=0, y=top) for part, top in zip(parts, tops, strict=False)]
        return cls(parts, places, np.minimum(origins, last), (int(size[1]), int(size[0])))

    def __len__(self) -> int:
        return len(self.parts)

    @property
    def shape(self) -> Shape:
        """Of the problem's image."""
        return self.places[-1].y + self.places[-1].height, max(each.width for each in self.places)

    @property
    def rows(self) -> list[slice]:
        """Of each part, in the problem's frames."""
        height = self.frame_shape[0]
        return [slice(number * height, (number + 1) * height) for number in range(len(self))]

    def has_windows_of(self, other: "Patchwork") -> bool:
        return self.frame_shape == other.frame_shape and np.array_equal(self.origins, other.origins)

    def split(self, image: Array) -> list[HostArray]:
        """Each part of planes (..., H, W), on the host."""
        image = to_host(image)
        return [image[..., *place.slices] for place in self.places]

    def footprints(self, motion: Motion) -> tuple[Footprints, HostArray | None]:
        """With one entry for each window, frame by frame; and which pixels lie on their own part."""
        every = [
            motion.footprints(part, (origins, self.frame_shape))
            for part, origins in zip(self.parts, self.origins, strict=True)
        ]
        if len(every) == 1:
            return every[0], None
        count = len(motion.transforms)
        meshes = [
            np.broadcast_to(each.mesh, (count, *each.mesh.shape[1:]))
            for each in every
            if each.mesh is not None
        ]
        shifts = [each.shifts for each in every if each.shifts is not None]
        joined = replace(
            every[0],
            matrices=self._placed([each.matrices for each in every]),
            output_shape=self.shape,
            mesh=_interleaved(meshes) if meshes else None,
            shifts=_interleaved(shifts) if shifts else None,
        )
        return joined, np.concatenate([each.valid for each in every], axis=1)

    def colour_matrices(self, motion: Motion) -> Floats | None:
        """For each channel, what takes the place of the footprints' matrices."""
        if motion.colours is None:
            return None
        every = np.array(
            [motion.colour_matrices(*each) for each in zip(self.parts, self.origins, strict=True)]
        )
        return np.array([self._placed(list(channel)) for channel in every.swapaxes(0, 1)])

    def _placed(self, matrices: list[Floats]) -> Floats:
        return _interleaved(
            [translation(0, place.y) @ own for place, own in zip(self.places, matrices, strict=True)]
        )


def _interleaved(parts: list[HostArray]) -> HostArray:
    return np.stack(parts, axis=1).reshape(-1, *parts[0].shape[1:])
