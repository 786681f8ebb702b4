"""A result as TIFF: tiled, or as ImageJ or OME has it if the frames were."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from ...runtime.arrays import HostArray
from ...runtime.spill import strips
from ...runtime.threads import parallel_map, thread_count
from ..encoding import Encoding
from ..metadata import exif, geotiff
from ..origin import EXIF, METRES, PIXEL_SIZE, PLACEMENT, PROFILE, Origin
from ..source import SIGNATURE

TILE = 256
IMAGEJ_TYPES = ("uint8", "uint16", "float32")


def write_tiff(
    file: BinaryIO, image: HostArray, encoding: Encoding, origin: Origin, tags: exif.Exif | None
) -> list[str]:
    """Returns what it carried."""
    size = origin.pixel_size
    big = image.size * encoding.dtype.itemsize > 2**31
    placed = geotiff.for_result(origin.metadata.geotiff, origin.to_stored) if origin.in_place else {}
    # The mark for no data means something only in the input's own units.
    hole = geotiff.no_data_value(origin.metadata.geotiff) if encoding.dtype == origin.sample_type else None
    placed = {tag: value for tag, value in placed.items() if tag != geotiff.NO_DATA or hole is not None}
    alpha = origin.has_gaps and geotiff.NO_DATA not in placed and encoding.dtype.kind != "f"
    if origin.has_gaps and encoding.dtype.kind == "f":
        placed.setdefault(geotiff.NO_DATA, "nan")
    channels = np.atleast_3d(image).shape[2]
    options: dict[str, Any] = {
        "bigtiff": big,
        "byteorder": "<",
        "compression": "zlib",
        "compressionargs": {"level": 1},
        "predictor": encoding.dtype.kind != "f" and encoding.dtype.itemsize < 8,
        "buffersize": 2**24,
        "maxworkers": thread_count(),
        "software": SIGNATURE,
        "iccprofile": origin.metadata.icc_profile,
        "extratags": [
            (tag, geotiff.TYPES[tag], np.size(value), value, True) for tag, value in placed.items()
        ],
    }
    if size:
        metres = METRES.get(size.unit) if size.unit != "inch" and size.dialect != "imagej" else None
        scale = 100 * metres if metres and metres * min(size[:2]) > 1e-11 else 1
        unit = "inch" if size.unit == "inch" else "centimeter" if metres and scale == 100 * metres else "none"
        options |= {"resolution": [1 / (scale * each) for each in size[:2]], "resolutionunit": unit}
    dialect = size.dialect if size else ""
    if alpha and dialect:
        warnings.warn(
            "a microscope's TIFF has no alpha, so what no frame covers is 0; --depth float makes it NaN",
            stacklevel=4,
        )
    if dialect == "imagej" and (big or encoding.dtype.name not in IMAGEJ_TYPES):
        dialect = ""
        size = None
    if size and dialect:
        rgb = image.shape[2:] == (3,) and encoding.dtype == np.uint8
        axes = "YXS" if rgb else "CYX"[-image.ndim :]
        pixels = encoding.whole(image)
        sizes = {"PhysicalSizeX": size.across, "PhysicalSizeY": size.down}
        described = (
            sizes | {f"{name}Unit": size.unit for name in sizes} if dialect == "ome" else {"unit": size.unit}
        )
        tifffile.imwrite(
            file,
            np.moveaxis(pixels, -1, 0) if axes == "CYX" else pixels,
            photometric="rgb" if rgb else "minisblack",
            metadata={"axes": axes, **described},
            imagej=dialect == "imagej",
            ome=dialect == "ome",
            **options,
        )
    else:
        tifffile.imwrite(
            file,
            _tiles(
                image,
                encoding.with_alpha if alpha else encoding,
                origin.coverage,
                hole if geotiff.NO_DATA in placed else None,
            ),
            shape=(*image.shape[:2], channels + 1) if alpha else image.shape,
            extrasamples=["unspecified"] * (0 if channels == 3 else channels - 1) + ["unassalpha"]
            if alpha
            else None,
            dtype=encoding.dtype,
            tile=(TILE, TILE),
            photometric="rgb" if image.shape[2:] == (3,) else "minisblack",
            planarconfig="contig" if image.ndim == 3 or alpha else None,
            metadata=None,
            **options,
        )
    if tags and not big:
        file.flush()
        with Path(file.name).open("r+b") as again:
            exif.add_to_tiff(again, tags)
    return [PROFILE, *[EXIF] * (not big), *[PIXEL_SIZE] * bool(size), *[PLACEMENT] * origin.in_place]


def _tiles(
    image: HostArray, encoding: Callable[[HostArray], HostArray], coverage: HostArray, hole: float | None
) -> Iterator[HostArray]:
    def encoded(strip: HostArray, covered: HostArray, left: int) -> HostArray:
        tile = encoding(strip[:, left : left + TILE])
        if hole is not None:
            if tile.dtype.kind in "iu":  # a measured value must not pass for the mark
                tile[tile == hole] = hole + (1 if hole < np.iinfo(tile.dtype).max else -1)
            tile[covered[:, left : left + TILE] == 0] = hole
        return tile

    for both in zip(strips(image, TILE), strips(coverage, TILE), strict=True):
        yield from parallel_map(partial(encoded, *both), range(0, image.shape[1], TILE))
