"""Chooses the tiles from the memory budget. docs/large-jobs.md gives the formula."""

import warnings
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ..geometry.grid import Grid
from ..geometry.homography import Shape
from ..geometry.motion import Motion
from ..geometry.window import Window
from ..operators.backend import Backend
from ..operators.cpu.projector import stencil_suits
from ..registration.tracking import REGISTRATION_BYTES
from ..runtime.memory import MEBIBYTE
from ..runtime.threads import thread_count

# In frame pixels. A change in the data reaches this far through the solve before it is lost in rounding.
MARGINS = {"auto": 16, "paper": 20, "stack": 4, "lanczos": 5}
# Budgets are checked against these, so that none that an earlier release accepted is refused. Only half of a
# budget is reserved for tiles, and the other half covers the difference.
CHECKED_MARGINS = MARGINS | {"auto": 12}
# In output pixels. Larger tiles save nothing, and lose more work when a job is stopped.
LARGEST_SIDE = 2048
# The CPU solves tiles side by side, so it takes smaller ones. Smaller still, their margins cost too much.
LARGEST_CPU_SIDE = 768
SMALLEST_SIDE = 32
# Below this, a tile's fixed costs outweigh what it saves by reading fewer frames.
SMALLEST_WIDE_SIDE = 320
# Frames, masks and the output take the rest, or go to disk.
SHARE_OF_MEMORY = 1 / 2
# CuPy's pool grows to half as much again as its arrays.
SHARE_OF_DEVICE = 0.55
STENCIL_BYTES = 100  # for each output pixel
PLACE_BYTES = 8  # for each frame pixel: where its upright square lies


@dataclass(frozen=True)
class Plan:
    output_shape: Shape
    side: int
    margin: int

    @classmethod
    def from_document(cls, stored: dict[str, Any], output_shape: Shape) -> "Plan":
        return cls(output_shape, stored["tile_side"], stored["tile_margin"])

    def as_document(self) -> dict[str, int]:
        return {"tile_side": self.side, "tile_margin": self.margin}

    @property
    def cores(self) -> list[Window]:
        rows, columns = (
            np.linspace(0, size, -(-size // self.side) + 1).astype(int).tolist() for size in self.output_shape
        )
        return [
            Window(x, y, right - x, bottom - y)
            for y, bottom in pairwise(rows)
            for x, right in pairwise(columns)
        ]

    def with_margin(self, core: Window) -> Window:
        return core.grown(self.margin).clipped(Window.whole(self.output_shape))


def quarters(core: Window) -> list[Window]:
    left = core.width // 2
    top = core.height // 2
    columns = ((0, left), (left, core.width - left))
    rows = ((0, top), (top, core.height - top))
    return [
        Window(core.x + x, core.y + y, width, height)
        for y, height in rows
        for x, width in columns
        if width and height
    ]


@dataclass(frozen=True)
class Planner:
    method: str
    solver: str
    channels: int
    backend: Backend
    budget: int
    mosaic: bool = False
    binning: int = 1  # the solve's pixels across one of the output's
    shaken: bool = False  # whether frames have blurs of their own
    variance: bool = False  # whether error bars are made

    def check_budget(
        self,
        shape: Shape,
        count: int,
        region: Window,
        zoom: float,
        *,
        registering: bool,
        decoding: int = 0,
        kernel_side: int = 0,
    ) -> None:
        """Refuse, before any work, a budget that cannot hold even frames that do not move."""
        count = 1 if self.method == "lanczos" else count
        motion = Motion(np.zeros((count, 3, 3)) + np.eye(3), shape, Grid.over(region, zoom))
        margin = int(np.ceil(CHECKED_MARGINS[self.method] * zoom))
        smallest = Plan(motion.output_shape, max(SMALLEST_SIDE, margin), margin + 2 * kernel_side)
        needed = max(self._bytes_per_tile(smallest, motion), decoding)
        if registering and self.method != "lanczos":
            searched = region.grown(max(64, *region.shape)).clipped(Window.whole(shape))
            needed = max(needed, REGISTRATION_BYTES * searched.width * searched.height)
        self._require(needed)

    def plan(self, motion: Motion, kernel_side: int) -> Plan:
        """The largest tiles that fit the host's budget, the GPU's free memory and its textures.

        What was measured since `check_budget` may widen the margins. That is no reason to lose the work.
        """
        device = self.backend.device
        smallest = self._smallest_side(motion.zoom)
        margin = self._margin(motion.zoom) + 2 * kernel_side
        allowance = SHARE_OF_MEMORY * self.budget
        if device and device.cuda:
            allowance = min(allowance, SHARE_OF_DEVICE * device.cuda.free_memory())
        largest = LARGEST_SIDE if device else min(LARGEST_SIDE, LARGEST_CPU_SIDE)
        side = min(max(motion.output_shape), largest // self.binning)
        side = min(side, _side_for_spread_frames(motion))
        while True:
            plan = Plan(motion.output_shape, side, margin)
            fits = self.working_bytes(plan, motion) <= allowance and not (
                device and self.binning * _longest_side(plan, motion) >= device.context.largest_texture
            )
            if fits or side <= smallest:
                if (needed := self._bytes_per_tile(plan, motion)) > self.budget:
                    warnings.warn(
                        f"with the blur and motion that were found, a tile needs {needed / MEBIBYTE:.0f}MB, "
                        "so the job goes over its memory budget",
                        stacklevel=2,
                    )
                return plan
            side = max(int(side * 0.9), smallest)

    def tiles_at_once(self, plan: Plan, motion: Motion) -> int:
        """As many as there are cores and memory for. The plan does not depend on it, so no picture does."""
        affordable = int(SHARE_OF_MEMORY * self.budget / self.working_bytes(plan, motion))
        return 1 if self.backend.device else max(1, min(thread_count(), affordable))

    def working_bytes(self, plan: Plan, motion: Motion) -> float:
        """What the solve of one tile takes."""
        return self._bytes_per_tile(plan, motion) + self._bytes_for_speed(plan, motion)

    def _require(self, needed: float) -> None:
        if needed > SHARE_OF_MEMORY * self.budget:
            # A quarter more leaves room for frames that turn.
            enough = int(np.ceil(1.25 * needed / SHARE_OF_MEMORY / MEBIBYTE))
            raise MemoryError(
                f"a memory budget of {self.budget / MEBIBYTE:.3g}MB is too small for this job: "
                f'give memory="{enough}MB" or more, or use fewer frames or roi='
            )

    def _margin(self, zoom: float) -> int:
        return int(np.ceil(MARGINS[self.method] * zoom))

    def _smallest_side(self, zoom: float) -> int:
        return max(SMALLEST_SIDE, self._margin(zoom))

    def _bytes_per_tile(self, plan: Plan, motion: Motion) -> float:
        channels = self.channels
        per_frame_pixel = 32 + 16 * channels
        per_output_pixel = (80 + 48 * channels) * self.binning**2
        if self.backend.device:
            # Textures, and the buffer through which they are filled.
            per_frame_pixel += 8 + 8 * channels
            per_output_pixel += 12 * channels * self.binning**2
        if self.backend.name == "reference" or self.backend.operator == "bilinear":
            per_frame_pixel += (
                200
                if self.backend.operator == "bilinear"
                else int(32 * (motion.zoom * self.binning + 1) ** 2)
            )
        if self.variance:
            per_frame_pixel += 24 * channels
            per_output_pixel += 32 * channels * self.binning**2
        if motion.flows:
            per_frame_pixel += (32 + 16 * bool(self.backend.device)) * motion.order**2
        if motion.optics(0):
            per_frame_pixel += (64 + 8 * channels) * motion.order**2
        if self.solver != "cg":  # SciPy keeps float64 vectors, and L-BFGS 25 of them
            per_frame_pixel = per_frame_pixel + 32 * channels
            per_output_pixel = per_output_pixel + 320 * channels
        return _bytes(plan, motion, per_frame_pixel, per_output_pixel)

    def _bytes_for_speed(self, plan: Plan, motion: Motion) -> float:
        """What makes tiles smaller, but is no reason to refuse a job: the budget's other half can hold it."""
        places = _bytes(plan, motion, PLACE_BYTES * (self.method == "auto"), 0)
        if device := self.backend.device:
            next_tile = 9 + 5 * self.channels
            all_weights = 64 + 16 * self.channels
            return places + _bytes(
                plan, motion, next_tile + all_weights * bool(device.cuda and self.method == "auto"), 0
            )
        if self.method in ("auto", "paper") and stencil_suits(
            len(motion.transforms), motion.zoom * self.binning / motion.order
        ):
            stencils = (3 if self.mosaic or motion.colours is not None else 1) * (1 + self.shaken)
            return places + _bytes(plan, motion, 0, STENCIL_BYTES * self.binning**2 * stencils)
        return places


def _side_for_spread_frames(motion: Motion) -> int:
    """A frame that touches a tile is read over all of its size, so a wide field needs small tiles."""
    frame_area = np.prod(motion.frame_shape) * motion.zoom**2
    if 2 * frame_area > np.prod(motion.output_shape):
        return max(motion.output_shape)
    return max(int(np.sqrt(frame_area) / 2), SMALLEST_WIDE_SIDE)


def _bytes(plan: Plan, motion: Motion, per_frame_pixel: int, per_output_pixel: int) -> float:
    parts = _sample_parts(plan)
    windows = _sample_windows(plan, motion)
    frame_pixels = max(count * height * width for count, (height, width) in windows)
    return per_frame_pixel * frame_pixels + per_output_pixel * parts[0].width * parts[0].height


def _sample_windows(plan: Plan, motion: Motion) -> list[tuple[int, Shape]]:
    """How many frames some tiles read, and how much of each. One of them reads the most."""
    parts = _sample_parts(plan)
    every = len(motion.transforms)
    if any(len(motion.touching(part)) < every for part in parts):
        some = plan.cores[:: len(plan.cores) // 4096 + 1]
        parts.append(max(map(plan.with_margin, some), key=lambda part: len(motion.touching(part))))
    windows = []
    for part in parts:
        own = motion.touching(part) or [0]
        windows.append(
            (len(own), (motion if len(own) == every else motion.of_frames(own)).frame_windows(part)[1])
        )
    return windows


def _sample_parts(plan: Plan) -> list[Window]:
    """The largest tile, at the corners and in the middle."""
    height, width = (
        min(-(-size // -(-size // plan.side)) + 2 * plan.margin, size) for size in plan.output_shape
    )
    spare_x = plan.output_shape[1] - width
    spare_y = plan.output_shape[0] - height
    places = {(spare_x * x // 2, spare_y * y // 2) for x, y in ((0, 0), (2, 0), (1, 1), (0, 2), (2, 2))}
    return [Window(x, y, width, height) for x, y in places]


def _longest_side(plan: Plan, motion: Motion) -> int:
    longest = max(max(shape) for _, shape in _sample_windows(plan, motion))
    return max(*_sample_parts(plan)[0].shape, motion.order * longest + 1)
