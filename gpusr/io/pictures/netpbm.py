"""PBM, PGM, PPM, PAM and PFM."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from netpbmfile import NetpbmFile

from ...camera.burst import Metadata
from ..source import Context, Frame, Source, split_alpha


def open_netpbm(path: Path, context: Context) -> Source:
    with NetpbmFile(path) as file:
        count = max(file.frames, 1)
        shape = (file.height, file.width)

    def decode(indices: Sequence[int]) -> Iterator[Frame]:
        with NetpbmFile(path) as file:
            stack = file.asarray().reshape(-1, *shape, file.depth)
            if stack.dtype == bool:  # in a PBM, 1 is ink
                stack = (stack if file.magicnumber == "P7" else ~stack) * np.uint8(255)
            if file.magicnumber in ("PF", "Pf", "PF4"):  # stored from the bottom up
                stack = stack[:, ::-1]
            metadata = Metadata(
                full_scale=file.maxval if stack.dtype.kind == "u" and file.maxval > 1 else None
            )
            for pixels in (stack[index] for index in indices):
                if file.tupltype.endswith("_ALPHA"):
                    yield Frame(
                        split_alpha(pixels)[0],
                        pixels[..., -1] / np.float32(pixels[..., -1].max() or 1),
                        None,
                        metadata,
                    )
                else:
                    yield Frame(pixels, None, None, metadata)

    return Source(count, shape, decode)
