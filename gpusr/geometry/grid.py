"""The pixels of the output: how many there are, and where they lie on the reference frame."""

from dataclasses import dataclass, replace

from .homography import Floats, Shape, resizing, translation
from .window import Window


@dataclass(frozen=True)
class Grid:
    region: Window  # the part of the reference frame that the output shows
    zoom: float  # output pixels across one pixel of the reference frame
    shape: Shape
    placement: Floats | None = None  # from the reference frame, if the grid does not follow its axes

    @classmethod
    def over(cls, region: Window, zoom: float) -> "Grid":
        return cls(region, zoom, (round(region.height * zoom), round(region.width * zoom)))

    @property
    def from_reference(self) -> Floats:
        """The matrix that takes points of the reference frame to this grid."""
        if self.placement is not None:
            return self.placement
        return resizing(self.zoom) @ translation(-self.region.x, -self.region.y)

    def finer(self, factor: int) -> "Grid":
        """The same grid, with each pixel cut into factor × factor."""
        placement = None if self.placement is None else resizing(factor) @ self.placement
        shape = self.shape[0] * factor, self.shape[1] * factor
        return replace(self, zoom=self.zoom * factor, shape=shape, placement=placement)
