"""Rectangles of whole pixels."""

from collections.abc import Iterable
from typing import NamedTuple

from .homography import Shape


class Window(NamedTuple):
    x: int
    y: int
    width: int
    height: int

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> "Window":
        return cls(0, 0, shape[1], shape[0])

    @classmethod
    def at(cls, corner: Iterable[int], shape: Shape) -> "Window":
        x, y = map(int, corner)
        return cls(x, y, shape[1], shape[0])

    @property
    def shape(self) -> Shape:
        return self.height, self.width

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.y, self.y + self.height), slice(self.x, self.x + self.width)

    def grown(self, margin: int) -> "Window":
        return Window(self.x - margin, self.y - margin, self.width + 2 * margin, self.height + 2 * margin)

    def scaled(self, factor: int) -> "Window":
        return Window(self.x * factor, self.y * factor, self.width * factor, self.height * factor)

    def clipped(self, bounds: "Window") -> "Window":
        x = max(self.x, bounds.x)
        y = max(self.y, bounds.y)
        right = min(self.x + self.width, bounds.x + bounds.width)
        bottom = min(self.y + self.height, bounds.y + bounds.height)
        return Window(x, y, max(right - x, 0), max(bottom - y, 0))

    def middle(self, side: int) -> "Window":
        """The part around the centre that is at most `side` pixels either way."""
        width = min(side, self.width)
        height = min(side, self.height)
        return Window(self.x + (self.width - width) // 2, self.y + (self.height - height) // 2, width, height)

    def moved_into(self, bounds: "Window") -> "Window":
        x = max(min(self.x, bounds.x + bounds.width - self.width), bounds.x)
        y = max(min(self.y, bounds.y + bounds.height - self.height), bounds.y)
        return Window(x, y, self.width, self.height).clipped(bounds)

    def relative_to(self, outer: "Window") -> "Window":
        return Window(self.x - outer.x, self.y - outer.y, self.width, self.height)
