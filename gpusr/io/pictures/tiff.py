"""TIFF in all its layouts, through tifffile."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from ...camera.burst import Metadata, PixelSize
from ...runtime.arrays import HostArray
from ..metadata import geotiff, ome
from ..metadata.exif import described
from ..source import SIGNATURE, Context, Frame, Source, UnusableError, made_upright, split_alpha, with_no_data

AXIS_NAMES = {"T": "time", "Z": "depth"}
ORIENTATION_TAG = 274
MAX_SAMPLE_TAG = 281
X_RESOLUTION_TAG = 282
ICC_TAG = 34675
UNREAD_TAGS = {700: "XMP", 33723: "IPTC", 42112: "GDAL's metadata", 50844: "the RPC model"}
RESOLUTION_UNITS = {2: "inch", 3: "cm"}


def open_tiff(path: Path, context: Context) -> Source:
    with _opened(path) as file:
        # A file of a set gives its own planes. Alone, it stands for the set, if all of that is there.
        own = ome.own_frames(file.ome_metadata, path, whole_set=context.alone)
        first = file.pages.first
        is_result = first.software == SIGNATURE
        metadata = _metadata(file, path)
        if own:
            shape = (first.imagelength, first.imagewidth, len(own[0].pages))
            counts = [len(own)]
        else:
            series = _only_series(file)
            sizes = dict(zip(series[0].axes, series[0].shape, strict=True))
            shape = sizes["Y"], sizes["X"], sizes.get("S", 1) * sizes.get("C", 1)
            counts = [each.size // int(np.prod(shape)) for each in series]

    def decode(indices: Sequence[int]) -> Iterator[Frame]:
        with _opened(path) as file:
            series = [] if own else _only_series(file)
            starts = np.cumsum([0, *counts])
            masks = [] if own else _mask_pages(file, sum(counts))
            for index in indices:
                if own:
                    pages = [file.pages.get(number, aspage=True) for number in own[index].pages]
                    pixels = np.dstack([_channels_last(each) for each in pages])
                    page = pages[0]
                else:
                    number = int(np.searchsorted(starts, index, side="right")) - 1
                    pixels, page = _samples(series[number], int(index - starts[number]))
                frame = _frame(
                    pixels, page, masks[index].asarray() > 0 if masks else _mask_beside(path), metadata
                )
                yield frame._replace(part=own[index].part if own else "")

    return Source(sum(counts), shape, decode, is_result)


def _metadata(file: Any, path: Path) -> Metadata:
    page = file.pages.first
    unit = (file.imagej_metadata or {}).get("unit")
    size = ome.pixel_size(file.ome_metadata)
    if not size and X_RESOLUTION_TAG in page.tags and min(page.resolution) > 0:
        across, down = (1 / each for each in page.resolution)
        if unit and unit != "pixel":
            size = PixelSize(across, down, str(unit), "imagej")
        elif page.resolutionunit in RESOLUTION_UNITS or across != down:
            size = PixelSize(across, down, RESOLUTION_UNITS.get(page.resolutionunit, ""))
    world_file = ("a world file",) * path.with_suffix(".tfw").exists()
    return Metadata(
        **described(path, with_description=False),
        pixel_size=size,
        geotiff=tuple((tag, page.tags.valueof(tag)) for tag in geotiff.TYPES if tag in page.tags),
        unread=(*(name for tag, name in UNREAD_TAGS.items() if tag in page.tags), *world_file),
    )


def _is_mask(page: Any) -> bool:
    return bool(page.is_mask or page.photometric == PHOTOMETRIC.MASK)


def _mask_pages(file: Any, count: int) -> list[Any]:
    """One for each frame, or none."""
    series = [each for each in file.series if _is_mask(each.keyframe) and not each.keyframe.is_reduced]
    pages = [page for each in series for page in each if page is not None]
    if len(pages) not in (0, 1, count):
        raise UnusableError(f"it has {len(pages)} mask pages for {count} frames; save one, or one for each")
    return pages * (count // (len(pages) or 1))


def _mask_beside(path: Path) -> HostArray | None:
    """As GDAL writes one."""
    beside = path.with_name(f"{path.name}.msk")
    return tifffile.imread(beside, key=0) > 0 if beside.exists() else None


def _channels_last(page: Any) -> HostArray:
    pixels = page.asarray()
    return np.asarray(np.moveaxis(pixels, 0, -1) if page.axes[0] == "S" else pixels)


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
        with tifffile.TiffFile(path) as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*reading array from closed file")  # it opens it again
            yield file
    finally:
        logging.getLogger("tifffile").removeFilter(note)
    if complaints:
        raise OSError(complaints[0])


def _only_series(file: Any) -> list[Any]:
    """The file's runs of pages, less its previews, if together they are one sequence of like frames."""
    series = [each for each in file.series if not _is_mask(each.keyframe)] or file.series
    series = [each for each in series if not each.keyframe.is_reduced] or series
    pages = [
        level.keyframe
        for each in series
        for level in each.levels
        if level is each or not (level.keyframe.is_reduced or _is_mask(level.keyframe))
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
        array = series[index].asarray()
        axes = series.axes[outer:]
        index = 0
    else:  # frames and pages do not correspond
        array = series.asarray(out="memmap")
        axes = series.axes
    last = [axes.index(axis) for axis in "YXCS" if axis in axes]
    array = np.moveaxis(array, last, range(-len(last), 0))
    frame = array[np.unravel_index(index, array.shape[: -len(last)])]
    return frame.reshape(*frame.shape[:2], -1), page


def _frame(pixels: HostArray, page: Any, known: HostArray | None, metadata: Metadata) -> Frame:
    kind = PHOTOMETRIC(page.photometric)
    mask = None
    if page.extrasamples and page.extrasamples[-1] != EXTRASAMPLE.UNSPECIFIED:
        pixels, mask = split_alpha(pixels, premultiplied=page.extrasamples[-1] == EXTRASAMPLE.ASSOCALPHA)
    if known is not None:
        mask = known if mask is None else mask * known
    mask = with_no_data(pixels, mask, geotiff.no_data_value(metadata.geotiff))
    if pixels.dtype.kind == "u" and kind != PHOTOMETRIC.PALETTE and isinstance(page.bitspersample, int):
        top = np.max(page.tags.valueof(MAX_SAMPLE_TAG) or 2**page.bitspersample - 1)
        metadata = replace(metadata, full_scale=float(top) if np.log2(top + 1.0).is_integer() else None)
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
    frame = Frame(pixels, mask, None, replace(metadata, icc_profile=page.tags.valueof(ICC_TAG)))
    return made_upright(frame, page.tags.valueof(ORIENTATION_TAG))
