"""Video, through PyAV."""

import re
import warnings
from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.video.reformatter import ColorRange, Colorspace

from ...camera.burst import MOST_PIXELS, Metadata, PixelSize
from ...runtime.arrays import HostArray
from ..pictures.png import cicp_chunks
from ..source import Context, Frame, Source, UnusableError, made_upright

UNSPECIFIED_COLOURS = 2
BOTTOM_FIRST = (3, 5)  # of FFmpeg's field orders
# These are swscale's flags for bicubic, full chroma and accurate rounding. PyAV names them only from 18 on.
EXACT_BICUBIC = 0x4 | 0x2000 | 0x40000
MP4_BOXES = (b"ftyp", b"moov", b"mdat", b"moof", b"free", b"skip", b"wide", b"uuid")
# The signs in the display matrix's top-left 2×2, as an EXIF orientation.
ORIENTATIONS = {
    (-1, 0, 0, 1): 2, (-1, 0, 0, -1): 3, (1, 0, 0, -1): 4,
    (0, 1, 1, 0): 5, (0, 1, -1, 0): 6, (0, -1, -1, 0): 7, (0, -1, 1, 0): 8,
}  # fmt: skip


def open_video(path: Path, context: Context) -> Source:
    # An open file, because FFmpeg takes some names for addresses or patterns.
    with path.open("rb") as file, av.open(file, "r") as container:
        if not container.streams.video:
            raise UnusableError("it holds no video stream; give a clip with pictures")
        stream = container.streams.video[0]
        coding: Any = stream.codec_context
        if coding is None:
            raise UnusableError(
                f"FFmpeg has no decoder for its codec{_codec_tag(path)}; export it as SER or Y800"
            )
        packets = [(each.is_keyframe, each.is_discard) for each in container.demux(stream) if each.size]
        if _shorter_than_declared(path):
            raise OSError(f"it breaks off after {len(packets)} frames")
        # A stream that was cut may begin with frames whose key frame is gone.
        start = next((number for number, (key, _) in enumerate(packets) if key), 0)
        count = sum(not discard for _, discard in packets[start:])
        shape = (coding.height, coding.width)
    if shape[0] * shape[1] > MOST_PIXELS:  # it will be refused, so nothing is decoded
        return Source(count, shape, lambda _: iter(()))
    with closing(_decoded(path, len(packets))) as frames:
        if (first := next(frames, None)) is None:
            raise OSError("no frame decodes")
        interlaced = bool(first[0].interlaced_frame) and not first[0].format.name.startswith("bayer")
        if interlaced and not hasattr(first[1].codec_context, "field_order"):
            warnings.warn(
                f"{path.name} is interlaced, and this PyAV cannot tell which field is first, "
                "so the top one is taken; "
                "PyAV 18.1 can",
                stacklevel=2,
            )

    def decode(indices: range) -> Iterator[Frame]:
        with closing(_decoded(path, len(packets))) as frames:
            for frame, its_stream in islice(frames, indices.start, indices[-1] + 1, indices.step):
                yield made_upright(_frame(frame, its_stream, interlaced=interlaced), _orientation(frame))

    return Source(count, shape, decode, is_video=True, is_interlaced=interlaced)


def _decoded(path: Path, packets: int) -> Generator[tuple[Any, Any], None, None]:
    """The frames and their stream. Faults before the first frame or in the last packet are those of a cut."""
    with path.open("rb") as file, av.open(file, "r") as container:
        stream = container.streams.video[0]
        done = 0
        for number, packet in enumerate(container.demux(stream), 1):
            try:
                frames: list[Any] = packet.decode()
            except av.InvalidDataError:
                frames = [None]
            for frame in frames:
                if frame is not None and not frame.is_corrupt:
                    done += 1
                    yield frame, stream
                elif done and number < packets:
                    raise OSError(f"frame {done} is damaged")
                elif done:
                    warnings.warn(f"{path.name} breaks off in frame {done}, which is left out", stacklevel=2)
                    return


def _codec_tag(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(4096)
    start = head.find(b"strf")
    return f" {head[start + 24 : start + 28].decode('latin-1').strip()!r}" if start > 0 else ""


def _shorter_than_declared(path: Path) -> bool:
    """AVI, Matroska and MP4 state their length, and FFmpeg reads a truncated one without a word."""
    size = path.stat().st_size
    declared = 0
    with path.open("rb") as file:
        head = file.read(128)
        if head.startswith(b"RIFF"):
            declared = int.from_bytes(head[4:8], "little")
        elif head.startswith(b"\x1a\x45\xdf\xa3") and (segment := head.find(b"\x18\x53\x80\x67\x01")) > 0:
            declared = int.from_bytes(head[segment + 5 : segment + 12])
        while head[4:8] in MP4_BOXES:
            length = int.from_bytes(head[8:16] if head[:4] == b"\0\0\0\1" else head[:4])
            declared += length if length >= 8 else size - declared
            file.seek(min(declared, size))
            head = file.read(16)
    return size < declared and declared not in (2**32 - 1, 2**56 - 1)  # all ones: a live stream


def _frame(frame: Any, stream: Any, *, interlaced: bool) -> Frame:
    coding = stream.codec_context
    aspect = float(stream.sample_aspect_ratio or coding.sample_aspect_ratio or 1)
    metadata = Metadata(
        colour_chunks=cicp_chunks(int(coding.color_primaries), int(coding.color_trc)),
        pixel_size=None if aspect == 1 else PixelSize(aspect, 1),
    )
    if mosaic := re.fullmatch(r"bayer_([rgb]{4})(8|16le|16be)", frame.format.name):
        samples = np.frombuffer(frame.planes[0], {"8": "u1", "16le": "<u2", "16be": ">u2"}[mosaic[2]])
        return Frame(samples.reshape(frame.height, -1)[:, : frame.width], None, mosaic[1].upper(), metadata)
    order = "bottom top" if getattr(coding, "field_order", None) in BOTTOM_FIRST else "top bottom"
    return Frame(_pixels(frame), None, None, metadata, order * interlaced)


def _pixels(frame: Any) -> HostArray:
    """Full-range grey or RGB, in 16 bits if the clip has more than 8."""
    if frame.format.name == "pal8":
        indices, palette = frame.to_ndarray()
        colours = palette[:, 1:]
        return np.asarray((colours[:, 0] if (colours == colours[:, :1]).all() else colours)[indices])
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
        interpolation=EXACT_BICUBIC,
    )
    return np.asarray(converted.to_ndarray())


def _orientation(frame: Any) -> int | None:
    side_data = frame.side_data.get("DISPLAYMATRIX")
    if side_data is None:
        return None
    matrix = np.frombuffer(side_data, np.int32).reshape(3, 3)[:2, :2].ravel()
    first, second, third, fourth = np.rint(matrix / max(np.abs(matrix).max(), 1)).astype(int).tolist()
    return ORIENTATIONS.get((first, second, third, fourth))
