"""Lens files, as OpenCV's calibration writes them."""

import json
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import yaml

from ...geometry.homography import Shape
from ...geometry.lens import Lens
from .text import read_text

# In lower case and without underscores, as OpenCV's samples and tutorials name them.
MATRIX_NAMES = ("cameramatrix", "mtx", "k", "intrinsicmatrix", "intrinsics")
DISTORTION_NAMES = (
    "distortioncoefficients",
    "distcoeffs",
    "distcoeff",
    "distcoefs",
    "distortion",
    "dist",
    "d",
)
SIZE_NAMES = ("imagesize", "imgsize", "framesize", "cameraresolution", "resolution", "size", "dim")
SIDE_NAMES = ("image", "img", "frame", "")  # before "width" and "height"


def read_lens(path: Path, frame_shape: Shape) -> Lens:
    try:
        entries = {name.lower().replace("_", ""): value for name, value in _entries(path).items()}
    except (
        cv2.error,
        SystemError,
        ValueError,
        AttributeError,
        EOFError,
        zipfile.BadZipFile,
        yaml.YAMLError,
    ) as error:
        raise ValueError(
            f"{path}{_line_of(error)}: not a readable lens file; "
            "give YAML, JSON or XML with plain numbers, or an .npz"
        ) from None
    matrix, distortion = (
        next((entries[name] for name in names if name in entries), None)
        for names in (MATRIX_NAMES, DISTORTION_NAMES)
    )
    if matrix is None or distortion is None:
        raise ValueError(f"{path}: entries are missing; it needs camera_matrix and distortion_coefficients")
    if entries.get("fisheyemodel") or str(entries.get("distortionmodel")) in ("fisheye", "equidistant"):
        raise ValueError(f"{path}: the fisheye model is not supported; calibrate with cv2.calibrateCamera")
    try:
        lens = Lens(np.reshape(np.array(matrix, np.float64), (3, -1)), distortion)
        size = _size(entries, frame_shape)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None
    height, width = frame_shape
    if size and size != (width, height):
        raise ValueError(
            f"{path}: calibrated at {size[0]:g}×{size[1]:g}, but the frames are {width}×{height}; "
            "calibrate at their size and orientation"
        )
    if not size and np.abs((centre := lens.camera_matrix[:2, 2]) / (width, height) - 0.5).max() > 0.15:
        warnings.warn(
            f"{path} puts the optical axis at {centre[0]:g}, {centre[1]:g}, far from the middle of these "
            f"{width}×{height} frames: check that it was calibrated at their size and orientation",
            stacklevel=2,
        )
    return lens


def _size(entries: dict[str, Any], frame_shape: Shape) -> tuple[float, ...] | None:
    """Width and height, if the file states either."""
    pairs = [
        *(
            [entries.get(f"{name}width", frame_shape[1]), entries.get(f"{name}height", frame_shape[0])]
            for name in SIDE_NAMES
            if {f"{name}width", f"{name}height"} & set(entries)
        ),
        *(entries[name] for name in SIZE_NAMES if name in entries),
        *(entries[name][1::-1] for name in ("imageshape", "imgshape", "shape") if name in entries),
    ]
    for pair in pairs:
        if len(sides := re.findall(r"\d+(?:\.\d*)?", str(pair))) == 2:
            return tuple(map(float, sides))
    return None


def _line_of(error: BaseException) -> str:
    mark = getattr(error, "problem_mark", None)
    told = re.search(r"\((\d+)\): ", str(error.__cause__ or error))
    line = mark.line + 1 if mark else getattr(error, "lineno", told and told[1])
    return f", line {line}" if line else ""


class _Loader(yaml.SafeLoader):
    """Also takes OpenCV's matrices and Python's tuples, as plain data."""


def _plain_data(loader: Any, node: Any) -> Any:
    return (loader.construct_mapping if node.id == "mapping" else loader.construct_sequence)(node, True)


for _tag in ("opencv-matrix", "python/tuple"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _plain_data)


def _entries(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if path.suffix.lower() == ".npz":
        with np.load(path) as archive:
            return dict(archive)
    if re.match(r"\s*(%YAML:|<)", text):  # OpenCV's own dialects
        storage = cv2.FileStorage(text.lstrip(), cv2.FILE_STORAGE_READ | cv2.FILE_STORAGE_MEMORY)
        return {name: _value(storage.getNode(name)) for name in storage.root().keys()}  # noqa: SIM118
    document = json.loads(text) if text.lstrip().startswith("{") else yaml.load(text, _Loader)
    return {
        str(name): value.get("data", [value.get("width"), value.get("height")])
        if isinstance(value, dict)
        else value
        for name, value in document.items()
    }


def _value(node: Any) -> Any:
    if node.isMap():
        parts = ["width", "height"] if node.getNode("data").empty() else ["data"]
        return [_value(node.getNode(part)) for part in parts]
    if node.isSeq():
        return [_value(node.at(index)) for index in range(node.size())]
    return node.string() if node.isString() else node.real()
