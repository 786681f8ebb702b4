"""What OME's XML says of a TIFF file: the size of its pixels, and which planes of a set it holds."""

from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from ...camera.burst import PixelSize
from ..source import UnusableError


class OwnFrame(NamedTuple):
    pages: list[int]  # one for each channel
    part: str  # of the set, if it has several sequences


def pixel_size(xml: str | None) -> PixelSize | None:
    with suppress(KeyError, ValueError, IndexError):
        pixels = _root(xml).findall(".//{*}Pixels")[0].attrib
        across = float(pixels["PhysicalSizeX"])
        return PixelSize(
            across, float(pixels.get("PhysicalSizeY", across)), pixels.get("PhysicalSizeXUnit", "µm"), "ome"
        )
    return None


def own_frames(xml: str | None, path: Path, *, whole_set: bool) -> list[OwnFrame]:
    """Empty unless the file is one of a set that is not to be read whole."""
    root = _root(xml)
    files = {each.text: each.get("FileName", "") for each in root.findall(".//{*}TiffData/{*}UUID")}
    if len(files) < 2 or (whole_set and all((path.parent / name).is_file() for name in files.values())):
        return []
    frames: dict[tuple[int, int, int], dict[int, int]] = defaultdict(dict)
    images = root.findall(".//{*}Pixels")
    parts = {}
    for image, pixels in enumerate(images):
        order = pixels.get("DimensionOrder", "XYCZT")[:1:-1]
        sizes = {axis: int(pixels.get(f"Size{axis}", 1)) for axis in order}
        sizes["C"] = len(pixels.findall("{*}Channel")) or sizes["C"]
        for data in pixels.findall("{*}TiffData"):
            name = data.find("{*}UUID")
            if name is None or not (
                name.text == root.get("UUID") if root.get("UUID") else name.get("FileName") == path.name
            ):
                continue
            first = np.ravel_multi_index(
                [int(data.get(f"First{axis}", 0)) for axis in order], [*sizes.values()]
            )
            for step in range(int(data.get("PlaneCount", 1))):
                place = dict(
                    zip(order, map(int, np.unravel_index(first + step, [*sizes.values()])), strict=True)
                )
                key = image, place["T"], place["Z"]
                frames[key][place["C"]] = int(data.get("IFD", 0)) + step
                traits = (
                    f"at position {image}" * (len(images) > 1 and sizes["T"] * sizes["Z"] > 1),
                    f"at depth {place['Z']}" * (sizes["T"] > 1 and sizes["Z"] > 1),
                    f"of channel {', '.join(map(str, sorted(frames[key])))}"
                    * (len(frames[key]) < sizes["C"]),
                )
                parts[key] = " ".join(filter(None, traits))
    if not frames:
        raise UnusableError("its OME-XML gives it no planes; export the sequence as one file")
    return [OwnFrame([page for _, page in sorted(frames[key].items())], parts[key]) for key in sorted(frames)]


def _root(xml: str | None) -> ElementTree.Element:
    with suppress(ElementTree.ParseError):
        return ElementTree.fromstring(xml or "")
    return ElementTree.Element("OME")
