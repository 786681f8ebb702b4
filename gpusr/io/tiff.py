"""TIFF in all its layouts, through tifffile."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from ..camera.burst import Metadata
from ..runtime.arrays import HostArray
from .source import SIGNATURE, Frame, Source, UnusableError, split_alpha, upright

AXIS_NAMES = {"T": "time", "Z": "depth"}
ORIENTATION_TAG, ICC_TAG = 274, 34675


def open_tiff(path: Path) -> Source:
    with _opened(path) as file:
        series = _only_series(file)
        is_result = series[0].keyframe.software == SIGNATURE
        sizes = dict(zip(series[0].axes, series[0].shape, strict=True))
        shape = sizes["Y"], sizes["X"], sizes.get("S", 1) * sizes.get("C", 1)
        counts = [each.size // int(np.prod(shape)) for each in series]

    def decode(indices: Sequence[int]) -> Iterator[Frame]:
        with _opened(path) as file:
            series, starts = _only_series(file), np.cumsum([0, *counts])
            for index in indices:
                number = int(np.searchsorted(starts, index, side="right")) - 1
                yield _frame(*_samples(series[number], int(index - starts[number])))

    return Source(sum(counts), shape, decode, is_result)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """tifffile only logs that a file has lost pages, and goes on without them."""
    complaints = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or "invalid offset" in record.getMessage():
            complaints.append(record.getMessage())
        return False

    logging.getLogger("tifffile").addFilter(note)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
    finally:
        logging.getLogger("tifffile").removeFilter(note)
    if complaints:
        raise OSError(complaints[0])


def _only_series(file: Any) -> list[Any]:
    """The file's runs of pages, less its previews, if together they are one sequence of like frames."""
    series = [each for each in file.series if not each.keyframe.is_reduced] or file.series
    pages = [
        level.keyframe
        for each in series
        for level in each.levels
        if level is each or not level.keyframe.is_reduced
    ]
    kinds = {
        f"{page.imagewidth}×{page.imagelength} {page.dtype} "
        f"{PHOTOMETRIC(page.photometric).name.lower()}": None
        for page in pages
    }
    if len(kinds) > 1:
        raise UnusableError(f"its pages differ ({', '.join(kinds)}); save pages of one size and type")
    for each in series:
        stacked = {
            axis: size
            for axis, size in zip(each.axes, each.shape, strict=True)
            if axis not in "YXSC" and size > 1
        }
        if len(stacked) > 1:
            axes = " by ".join(f"{size} in {AXIS_NAMES.get(axis, axis)}" for axis, size in stacked.items())
            raise UnusableError(
                f"it is a hyperstack of {axes}, not one sequence; export the frames of one plane"
            )
    return series


def _samples(series: Any, index: int) -> tuple[HostArray, Any]:
    """One frame as (h, w, channels), and the page that describes it."""
    page = series.keyframe
    outer = len(series.shape) - len(page.shape)
    if (
        series.shape[outer:] == page.shape
        and len(series) * page.size == series.size
        and "C" not in series.axes
    ):
        array, axes, index = series[index].asarray(), series.axes[outer:], 0
    else:  # frames and pages do not correspond
        array, axes = series.asarray(out="memmap"), series.axes
    last = [axes.index(axis) for axis in "YXCS" if axis in axes]
    array = np.moveaxis(array, last, range(-len(last), 0))
    frame = array[np.unravel_index(index, array.shape[: -len(last)])]
    return frame.reshape(*frame.shape[:2], -1), page


def _frame(pixels: HostArray, page: Any) -> Frame:
    kind = PHOTOMETRIC(page.photometric)
    pixels = upright(pixels, page.tags.valueof(ORIENTATION_TAG))
    mask = None
    if page.extrasamples and page.extrasamples[-1] != EXTRASAMPLE.UNSPECIFIED:
        pixels, mask = split_alpha(pixels, premultiplied=page.extrasamples[-1] == EXTRASAMPLE.ASSOCALPHA)
    if kind == PHOTOMETRIC.PALETTE:
        palette = page.colormap.T  # 16 bits wide, but nearly always made from 8
        if palette.max() < 256 or np.all((palette % 257 == 0) | (palette % 256 == 0)):
            palette = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)
        pixels = palette[pixels.reshape(pixels.shape[:2]).astype(np.intp)]
    elif pixels.dtype == bool:
        pixels = (~pixels if kind == PHOTOMETRIC.MINISWHITE else pixels) * np.uint8(255)
    elif kind == PHOTOMETRIC.MINISWHITE and pixels.dtype.kind == "u":
        pixels = 2**page.bitspersample - 1 - pixels
    elif kind not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB) and not (
        kind == PHOTOMETRIC.YCBCR and "JPEG" in page.compression.name  # the JPEG decoder returns RGB
    ):
        raise UnusableError(f"its colours are stored as {kind.name}; convert it to grey or RGB")
    return Frame(pixels, mask, None, Metadata(page.tags.valueof(ICC_TAG)))
