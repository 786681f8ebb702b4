"""How whole frames lie on the output, and which part of each a piece of the output needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..runtime.arena import empty
from ..runtime.arrays import HostArray
from ..runtime.threads import parallel_map
from .distortion import Distortion, Optics
from .flow import Flow
from .footprints import Footprints
from .grid import Grid
from .homography import Floats, Shape, apply, checked, grid_points, outline, resizing, translation
from .lens import Lens, polygon_order
from .window import Window

LARGEST_ZOOM = 32
MAP_STEP = 8  # in pixels: maps between frames are exact so far apart, and linear in between


def checked_zoom(zoom: float) -> float:
    if not isinstance(zoom, Real):
        raise ValueError(f"the zoom is {zoom!r}, a {type(zoom).__name__}: give a number")
    if not 1 <= float(zoom) <= LARGEST_ZOOM:
        raise ValueError(f"the zoom is {zoom}: choose one from 1 to {LARGEST_ZOOM}")
    return float(zoom)


@dataclass(frozen=True)
class Motion:
    transforms: Floats  # (k, 3, 3), from each undistorted frame to the reference frame
    frame_shape: Shape
    grid: Grid
    lens: Lens | None = None
    order: int = 1  # straight pieces in each edge of a pixel
    flows: tuple[Flow | None, ...] = ()  # one for each frame, on top of its transform; or none at all
    distortions: tuple[Distortion, ...] = ()  # one for each frame, in place of a lens
    colours: Floats | None = None  # (c, 3, 3): from where each channel shows a point to where green does

    @classmethod
    def checked(
        cls,
        transforms: ArrayLike,
        frame_shape: Shape,
        zoom: float,
        *,
        region: Window | None = None,
        lens: Lens | None = None,
        names: Sequence[str] | None = None,
    ) -> "Motion":
        order = polygon_order(lens, frame_shape) if lens else 1
        edge = lens.undistort(outline(frame_shape, 16)) if lens else outline(frame_shape)
        grid = Grid.over(region or Window.whole(frame_shape), checked_zoom(zoom))
        return cls(checked(transforms, edge, names), frame_shape, grid, lens, order)

    @property
    def zoom(self) -> float:
        return self.grid.zoom

    @property
    def region(self) -> Window:
        return self.grid.region

    @property
    def output_shape(self) -> Shape:
        return self.grid.shape

    @property
    def to_output(self) -> Floats:
        """From the reference frame to the output."""
        return self.grid.from_reference

    def optics(self, index: int) -> Optics | None:
        return self.distortions[index] if self.distortions else self.lens

    def of_frames(self, indices: list[int]) -> "Motion":
        distortions = tuple(self.distortions[index] for index in indices) if self.distortions else ()
        flows = tuple(self.flows[index] for index in indices) if self.flows else ()
        return replace(self, transforms=self.transforms[indices], distortions=distortions, flows=flows)

    def shifts_at(self, index: int, x: Floats, y: Floats) -> HostArray:
        """(2, h, w): a frame's local motion at points (h, w) of the reference."""
        flow = self.flows[index] if self.flows else None
        return flow.at(x, y) if flow else np.zeros((2, *x.shape), np.float32)

    def touching(self, part: Window) -> list[int]:
        """The frames that may fall on a part of the output."""
        low, high = self._boxes
        near = ((low < np.add(part[:2], part[2:])) & (high > np.subtract(part[:2], 1))).all(axis=1)
        return list(np.flatnonzero(near).tolist())

    @cached_property
    def _boxes(self) -> tuple[Floats, Floats]:
        edge = outline(self.frame_shape, 16)
        edges = np.array([self.reference_points(index, edge) for index in range(len(self.transforms))])
        landed = apply(self.to_output, edges)
        reaches = self.zoom * np.array([[flow.reach if flow else 0] for flow in self.flows or (None,)])
        return landed.min(axis=1) - reaches, landed.max(axis=1) + reaches

    def reference_points(self, index: int, points: Floats) -> Floats:
        """Where points of a frame's sensor lie in the reference frame, local motion aside."""
        optics = self.optics(index)
        return apply(self.transforms[index], optics.undistort(points) if optics else points)

    def frame_points(self, index: int, output_points: Floats) -> Floats:
        """Where points of the output lie on a frame's sensor, local motion aside."""
        points = apply(np.linalg.inv(self.to_output @ self.transforms[index]), output_points)
        if (optics := self.optics(index)) is None:
            return points
        # Far outside the frame a lens polynomial turns back, and would land inside it again. So the map goes
        # straight on from there, which also keeps it smooth enough to be interpolated.
        edge = optics.undistort(outline(self.frame_shape, 16))
        inner = np.clip(points, edge.min(axis=0) - 2, edge.max(axis=0) + 2)
        return np.asarray(optics.distort(inner) + (points - inner))

    def counterparts(self, index: int, window: Window, other: int, factor: int = 1) -> NDArray[np.float32]:
        """(h, w, 2): where another frame's sensor has what these pixels show, local motion aside.

        With a `factor`, it is for the centres of the window's blocks of factor × factor pixels.
        """

        def mapping(nodes: Floats) -> Floats:
            points = inner = apply(resizing(factor), nodes) + window[:2]
            if self.lens:  # Its model holds only within the frame, and the map's nodes reach beyond.
                inner = np.clip(points, -0.5, np.array(self.frame_shape[::-1]) - 0.5)
            landed = self.frame_points(other, apply(self.to_output, self.reference_points(index, inner)))
            return np.asarray(landed + (points - inner))

        return dense_map(mapping, (window.height // factor, window.width // factor))

    def frame_windows(self, part: Window, alignment: int = 1) -> tuple[NDArray[np.int64], Shape]:
        """The (x, y) origins, and the one shape, of the pieces of the frames that cover `part`."""
        size = np.array(self.frame_shape[::-1])
        low = np.zeros((len(self.transforms), 2))
        high = np.zeros((len(self.transforms), 2)) + size
        for index, matrix in enumerate(np.linalg.inv(self.to_output @ self.transforms)):
            edge = self._source_outline(index, part)
            if (edge @ matrix[2, :2] + matrix[2, 2] > 0).all():  # else the piece is unbounded
                points = self.frame_points(index, edge)
                low[index] = np.floor(points.min(axis=0))
                high[index] = np.ceil(points.max(axis=0)) + 1
        low = np.clip(low, 0, size) // alignment * alignment
        extent = np.maximum((np.clip(high, 0, size) - low).max(axis=0), 1)
        extent = np.minimum(extent + (size - extent) % alignment, size).astype(np.int64)
        return np.minimum(low, size - extent).astype(np.int64), (int(extent[1]), int(extent[0]))

    def footprints(
        self, part: Window | None = None, windows: tuple[NDArray[np.int64], Shape] | None = None
    ) -> Footprints:
        """The pixels of the frames' `windows` as polygons on `part` of the output; by default, all on all."""
        rigid = self._rigid_footprints(part, windows)
        if not self.flows:
            return rigid
        corner = np.array(self.region[:2]) + np.array(part[:2] if part else (0, 0)) / self.zoom - 0.5
        shifts = empty(
            (len(self.transforms), 2, *(self.order * side + 1 for side in rigid.frame_shape)), np.float32
        )

        def place(index: int) -> None:
            x, y = rigid.corners(index)
            shifts[index] = self.zoom * self.shifts_at(
                index, x / self.zoom + corner[0], y / self.zoom + corner[1]
            )

        parallel_map(place, range(len(shifts)))
        return replace(rigid, shifts=shifts)

    def colour_matrices(self, part: Window, origins: NDArray[np.int64]) -> Floats | None:
        """(c, k, 3, 3): what takes the place of the footprints' matrices for each channel."""
        if self.colours is None:
            return None
        return np.array([self._matrices(self.transforms @ each, part, origins) for each in self.colours])

    def local_motion_map(self, side: int) -> Floats:
        """The mean length of the shifts over the region, on a grid of at most `side` points either way."""
        shrink = min(self.zoom, side / max(self.region.shape))
        x, y = np.meshgrid(
            *(
                np.linspace(start, start + size - 1, max(1, round(size * shrink)))
                for start, size in zip(self.region[:2], self.region[2:], strict=True)
            )
        )
        total = sum((np.hypot(*flow.at(x, y)) for flow in self.flows if flow), np.zeros(x.shape))
        return np.asarray(total / max(len(self.flows) - 1, 1))

    def flows_within(self, part: Window) -> list[Flow | None]:
        """The frames' flows, without what lies far from a part of the output."""
        edges = np.concatenate([self._source_outline(index, part) for index in range(len(self.transforms))])
        points = apply(np.linalg.inv(self.to_output), edges)
        # Windows share one shape, so they reach further than their frames need.
        spare = np.ptp(points, axis=0) / 2
        low = points.min(axis=0) - spare
        high = points.max(axis=0) + spare
        return [flow and flow.within(low, high) for flow in self.flows]

    def _source_outline(self, index: int, part: Window) -> Floats:
        """Points of the output around all that a frame's local motion brings into `part`."""
        edge: Floats = outline(part.shape, 16) + np.array([part.x, part.y])
        if not self.flows or not (flow := self.flows[index]):
            return edge
        points = apply(np.linalg.inv(self.to_output), edge)
        low, high = flow.sources(points.min(axis=0), points.max(axis=0))
        return apply(self.to_output, low + (outline((1, 1), 16) + 0.5) * (high - low))

    def _matrices(self, transforms: Floats, part: Window, origins: NDArray[np.int64]) -> Floats:
        """To `part` from the windows' lattices, or from their undistorted places if there is a lens."""
        matrices = translation(0.5 - part.x, 0.5 - part.y) @ self.to_output @ transforms
        return np.asarray(matrices if self.optics(0) else matrices @ translation(*(origins.T - 0.5)))

    def _rigid_footprints(
        self, part: Window | None, windows: tuple[NDArray[np.int64], Shape] | None
    ) -> Footprints:
        part = part or Window.whole(self.output_shape)
        origins, shape = windows or (np.zeros((len(self.transforms), 2), np.int64), self.frame_shape)
        matrices = self._matrices(self.transforms, part, origins)
        if self.optics(0) is None:
            return Footprints(matrices, shape, part.shape)
        columns, rows = (np.arange(side * self.order + 1) / self.order - 0.5 for side in shape[::-1])
        lattice = np.stack(np.meshgrid(columns, rows), axis=-1)
        distinct = origins if self.distortions or (origins != origins[0]).any() else origins[:1]
        mesh = np.empty((len(distinct), *lattice.shape))
        for index, (plane, origin) in enumerate(zip(mesh, distinct, strict=True)):
            optics = self.optics(index)
            assert optics
            for top in range(0, len(rows), 32):  # strips keep Newton's temporaries in the cache
                plane[top : top + 32] = optics.undistort(lattice[top : top + 32] + origin)
        return Footprints(matrices, shape, part.shape, mesh, self.order)


def dense_map(mapping: Callable[[Floats], Floats], shape: Shape) -> NDArray[np.float32]:
    """(h, w, 2): a smooth mapping of each pixel's (x, y), interpolated between every few of them."""
    import cv2

    rows, columns = (side // MAP_STEP + 3 for side in shape)
    nodes = (grid_points((rows, columns)) - 0.5) * MAP_STEP - 0.5
    points = np.nan_to_num(mapping(nodes)).clip(-1e6, 1e6).astype(np.float32)
    dense = cv2.resize(points, None, fx=MAP_STEP, fy=MAP_STEP)
    return np.ascontiguousarray(dense[MAP_STEP:, MAP_STEP:][: shape[0], : shape[1]], np.float32)
