"""Video, through PyAV."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.video.reformatter import ColorRange, Colorspace, Interpolation

from ..runtime.arrays import HostArray
from .source import Frame, Source, UnusableError, upright

UNSPECIFIED_COLOURS = 2
# The signs in the display matrix's top-left 2×2, as an EXIF orientation.
ORIENTATIONS = {
    (-1, 0, 0, 1): 2, (-1, 0, 0, -1): 3, (1, 0, 0, -1): 4,
    (0, 1, 1, 0): 5, (0, 1, -1, 0): 6, (0, -1, -1, 0): 7, (0, -1, 1, 0): 8,
}  # fmt: skip


def open_video(path: Path) -> Source:
    # An open file, because FFmpeg takes some names for addresses or patterns.
    with path.open("rb") as file, av.open(file, "r") as container:
        if not container.streams.video:
            raise UnusableError("it holds no video stream; give a clip with pictures")
        stream = container.streams.video[0]
        packets = [
            (packet.is_corrupt, packet.is_discard) for packet in container.demux(stream) if packet.size
        ]
        # An AVI's count includes frames that were dropped on purpose.
        missing = len(packets) < stream.frames and container.format.name != "avi"
        if missing or any(corrupt for corrupt, _ in packets) or _shorter_than_declared(path):
            raise OSError(f"it breaks off after {len(packets)} frames")
        count, shape = sum(not discard for _, discard in packets), (stream.height, stream.width)

    def decode(indices: Sequence[int]) -> Iterator[Frame]:
        wanted = set(indices)
        with path.open("rb") as file, av.open(file, "r") as container:
            for index, frame in enumerate(container.decode(video=0)):
                if index in wanted:
                    if frame.is_corrupt:
                        raise OSError(f"frame {index} is damaged")
                    yield Frame(upright(_pixels(frame), _orientation(frame)))
                    wanted.remove(index)
                if not wanted:
                    return
        raise OSError(f"frame {min(wanted)} does not decode")

    return Source(count, shape, decode, is_video=True)


def _shorter_than_declared(path: Path) -> bool:
    """AVI and Matroska state their length, and FFmpeg reads what there is of a cut one without a word."""
    with path.open("rb") as file:
        head = file.read(128)
    declared = 0
    if head.startswith(b"RIFF"):
        declared = int.from_bytes(head[4:8], "little")
    elif head.startswith(b"\x1a\x45\xdf\xa3") and (segment := head.find(b"\x18\x53\x80\x67\x01")) > 0:
        declared = int.from_bytes(head[segment + 5 : segment + 12])
    return path.stat().st_size < declared and declared not in (
        2**32 - 1,
        2**56 - 1,
    )  # all ones: a live stream


def _pixels(frame: Any) -> HostArray:
    """Full-range grey or RGB, in 16 bits if the clip has more than 8."""
    deep = max(component.bits for component in frame.format.components) > 8
    grey = frame.format.name.startswith("gray")
    layout = ("gray16le" if deep else "gray") if grey else ("rgb48le" if deep else "rgb24")
    # As players do, take an untagged clip for BT.709 if it is high-definition.
    untagged_hd = frame.colorspace == UNSPECIFIED_COLOURS and min(frame.height, frame.width) >= 720
    converted = frame.reformat(
        format=layout,
        src_colorspace=Colorspace.ITU709 if untagged_hd else None,
        src_color_range=frame.color_range,
        dst_color_range=ColorRange.JPEG,
        interpolation=Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT,
    )
    return np.asarray(converted.to_ndarray())


def _orientation(frame: Any) -> int | None:
    side_data = frame.side_data.get("DISPLAYMATRIX")
    if side_data is None:
        return None
    matrix = np.frombuffer(side_data, np.int32).reshape(3, 3)[:2, :2].ravel()
    first, second, third, fourth = np.rint(matrix / max(np.abs(matrix).max(), 1)).astype(int).tolist()
    return ORIENTATIONS.get((first, second, third, fourth))
