"""NumPy's .npy files."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..source import SIGNATURE, Context, Frame, Source, UnusableError


def open_npy(path: Path, context: Context) -> Source:
    array = np.load(path, mmap_mode="r")
    if array.dtype.kind not in "biuf" or array.ndim not in (2, 3, 4):
        raise UnusableError(
            f"it holds {array.dtype} of shape {array.shape}; save real numbers as (k, h, w[, c])"
        )
    single = array.ndim == 2 or (array.ndim == 3 and array.shape[2] <= 4)
    shape = (1, *array.shape) if single else array.shape
    with path.open("rb") as file:
        file.seek(array.offset + array.nbytes)
        is_result = file.read(len(SIGNATURE)) == SIGNATURE.encode()

    def decode(indices: Sequence[int]) -> Iterator[Frame]:
        for index in indices:  # a fresh map each time, so that read pages do not pile up
            yield Frame(np.array(np.load(path, mmap_mode="r").reshape(shape)[index]))

    # A stack of 3×3 matrices is a transform file that lies among the frames.
    return Source(shape[0], shape[1:], decode, is_result or array.shape[-2:] == (3, 3))
