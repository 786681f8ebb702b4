"""Writes files as cameras and capture programs do."""

import struct

import av
import numpy as np
import tifffile

BLACK, WHITE = 512, 15000
# A made-up sensor: its response to linear sRGB. White gives (0.5, 1, 0.7).
RESPONSE = np.diag([0.5, 1, 0.7]) @ [[0.7, 0.25, 0.05], [0.1, 0.75, 0.15], [0.03, 0.27, 0.7]]
XYZ_TO_SRGB = np.array([[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]])


def write_dng(path, light, pattern=("RG", "GB"), orientation=1, border=0, tags=(), change=None, white=WHITE):
    """`light` is linear sRGB. No pattern makes a linear DNG, and `border` adds invisible columns.

    `tags` take the place of the usual ones, and `change` is applied to the counts.
    """
    samples, given, tags = light @ RESPONSE.T, tags, []
    if pattern:
        sites = np.array([["RGB".index(letter) for letter in row] for row in pattern])
        rows, columns = np.indices(light.shape[:2])
        samples = samples[rows, columns, sites[rows % len(sites), columns % len(sites)]]
        tags = [(33421, "H", 2, sites.shape), (33422, "B", sites.size, sites.ravel().tolist())]
    counts = np.rint(np.clip(BLACK + samples * (WHITE - BLACK), 0, WHITE)).astype(np.uint16)
    counts = counts if change is None else np.rint(change(counts)).astype(np.uint16)
    if border:
        counts = np.pad(counts, ((0, 0), (border, 0)))
        tags.append((50829, "I", 4, (0, border, *counts.shape)))

    def fractions(values):
        return [part for value in np.ravel(values) for part in (round(value * 10_000), 10_000)]

    tags += [
        (271, "s", 0, "Test"),
        (272, "s", 0, "Sensor"),
        (274, "H", 1, orientation),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50714, "H", 1 if pattern else 3, BLACK if pattern else [BLACK] * 3),
        (50717, "H", 1 if pattern else 3, white if pattern else [white] * 3),
        (50721, "2i", 9, fractions(RESPONSE @ XYZ_TO_SRGB)),
        (50728, "2I", 3, fractions(RESPONSE.sum(axis=1))),
        (50778, "H", 1, 21),
    ]
    tags = list({tag[0]: tag for tag in (*tags, *given)}.values())
    layout = {"photometric": "cfa"} if pattern else {"photometric": "linear_raw", "planarconfig": "contig"}
    tifffile.imwrite(path, counts, extratags=tags, metadata=None, **layout)


def write_ser(path, frames, colour=0, order="<"):
    count, height, width = frames.shape[:3]
    header = struct.pack("<14s7i", b"LUCAM-RECORDER", 0, colour, 0, width, height, 8 * frames.itemsize, count)
    path.write_bytes(header.ljust(178, b"\0") + frames.astype(frames.dtype.newbyteorder(order)).tobytes())


def write_video(path, frames, codec="ffv1", layout="gray", source="gray", rotation=0):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, 25, options={"qp": "0"} if codec == "libx264" else {})
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:3], layout
        if rotation:
            stream.set_display_rotation(rotation)
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, source)))
        container.mux(stream.encode())
