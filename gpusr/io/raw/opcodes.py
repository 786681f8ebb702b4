"""DNG's opcodes: corrections that a camera leaves to the developer."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...geometry.homography import Shape
from ...geometry.window import Window
from ...runtime.arrays import HostArray

WARP = 1
VIGNETTE = 3
BAD_CONSTANT = 4
BAD_LIST = 5
GAIN_MAP = 9
NAMES = (
    "WarpRectilinear WarpFisheye FixVignetteRadial FixBadPixelsConstant FixBadPixelsList TrimBounds MapTable "
    "MapPolynomial GainMap DeltaPerRow DeltaPerColumn ScalePerRow ScalePerColumn WarpRectilinear2"
)
# Gains are kept at so many nodes along each side of a frame, which is finer than any camera's map.
NODES = 65


class Opcode(NamedTuple):
    stage: int  # 1 for the samples as they are stored, 2 for linear ones, and 3 once they are demosaicked
    number: int
    head: bytes  # its version and flags
    body: bytes

    @property
    def name(self) -> str:
        return dict(enumerate(NAMES.split(), 1)).get(self.number, f"opcode {self.number}")

    @property
    def is_gain(self) -> bool:
        return self.number in (GAIN_MAP, VIGNETTE) and self.stage > 1

    @property
    def is_mask(self) -> bool:
        return self.number in (BAD_CONSTANT, BAD_LIST) and self.stage == 1


def opcodes_in(stage: int, data: bytes) -> Iterator[Opcode]:
    start = 4
    for _ in range(int.from_bytes(data[:4])):
        number, head, size = struct.unpack_from(">I8sI", data, start)
        yield Opcode(stage, number, head, data[start + 16 : start + 16 + size])
        start += 16 + size


def gains_of(
    opcodes: list[Opcode], active: Shape, crop: Window, cfa: str | None, channels: int
) -> HostArray | None:
    """(NODES, NODES, n), from the first pixel of the crop to its last: for each site, or each channel."""
    if not (opcodes := [each for each in opcodes if each.is_gain]):
        return None
    y, x = np.meshgrid(
        *(
            start + np.linspace(0, side - 1, NODES)
            for start, side in zip(crop[1::-1], crop.shape, strict=True)
        ),
        indexing="ij",
    )
    gains = np.ones((NODES, NODES, 4 if cfa else channels), np.float32)
    for opcode in opcodes:
        if opcode.number == VIGNETTE:
            *terms, across, down = struct.unpack(">7d", opcode.body)
            centre = np.array([across, down]) * (np.array(active[::-1]) - 1)
            squares = ((x - centre[0]) ** 2 + (y - centre[1]) ** 2) / _reach(centre, active) ** 2
            gains *= np.polyval([*terms[::-1], 1], squares)[..., None]
            continue
        top, left, bottom, right, plane, planes, *pitch, rows, columns = struct.unpack_from(
            ">10I", opcode.body
        )
        down, across, first_y, first_x, maps = struct.unpack_from(">4dI", opcode.body, 40)
        table = np.frombuffer(opcode.body, ">f4", rows * columns * maps, 76).reshape(rows, columns, maps)
        places = [
            ((y + 0.5) / active[0] - first_y) / (down or 1),
            ((x + 0.5) / active[1] - first_x) / (across or 1),
        ]
        # The area of one site begins and ends up to a pitch inside the frame.
        inside = (
            (y > top - pitch[0])
            & (y < bottom + pitch[0] - 1)
            & (x > left - pitch[1])
            & (x < right + pitch[1] - 1)
        )
        for index in range(gains.shape[2]):
            own = index if not cfa else "RGB".index(cfa[index]) if opcode.stage == 3 else 0
            row = crop.y + index // 2 - top
            column = crop.x + index % 2 - left
            if plane <= own < plane + planes and not (cfa and (row % pitch[0] or column % pitch[1])):
                values = table[..., min(own - plane, maps - 1)].astype(np.float32)
                gains[..., index] *= np.where(
                    inside, ndimage.map_coordinates(values, places, order=1, mode="nearest"), 1
                )
    if not (gains > 0).all():
        raise ValueError("its gain map is not above 0 everywhere")
    return gains


def sound_pixels(opcodes: list[Opcode], stored: HostArray) -> HostArray | None:
    """(h, w), over all that is stored: False for the pixels that the camera lists as bad."""
    if not (opcodes := [each for each in opcodes if each.is_mask]) or stored.ndim > 2:
        return None
    sound = np.ones(stored.shape, bool)
    for opcode in opcodes:
        values = np.frombuffer(opcode.body, ">u4").astype(np.int64)
        if opcode.number == BAD_CONSTANT:
            sound &= stored != values[0]
            continue
        end = 3 + 2 * values[1]
        sound[*values[3:end].reshape(-1, 2).clip(0, np.array(stored.shape) - 1).T] = False
        for top, left, bottom, right in values[end : end + 4 * values[2]].reshape(-1, 4):
            sound[top:bottom, left:right] = False
    return sound


def warps_for(data: bytes, active: Shape, shown: tuple[float, float, float, float]) -> bytes:
    """The warps of a third list, for a picture of the part (x, y, width, height) of the active area."""
    warps = []
    for opcode in (each for each in opcodes_in(3, data) if each.number == WARP):
        values = np.frombuffer(opcode.body, ">f8", offset=4).astype(np.float64)
        centre = values[-2:] * active[::-1]
        shape = shown[:1:-1]
        # Radii are in units of the way from the centre to the furthest corner.
        scale = _reach(centre - shown[:2], shape) / _reach(centre, active)
        terms = values[:-2].reshape(-1, 6) * scale ** np.array([0, 2, 4, 6, 1, 1])
        body = opcode.body[:4] + np.append(terms, (centre - shown[:2]) / shown[2:]).astype(">f8").tobytes()
        warps.append(struct.pack(">I8sI", WARP, opcode.head, len(body)) + body)
    return len(warps).to_bytes(4) + b"".join(warps) if warps else b""


def _reach(centre: HostArray, shape: tuple[float, ...]) -> float:
    return float(np.hypot(*np.maximum(centre, np.array(shape[::-1]) - centre)))
