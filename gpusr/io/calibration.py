"""Lens files, as OpenCV's calibration writes them."""

import json
import re
import zipfile
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from ..geometry.homography import Shape
from ..geometry.lens import Lens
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


def read_lens(path: Path, frame_shape: Shape) -> Lens:
    try:
        entries = {name.lower().replace("_", ""): value for name, value in _entries(path).items()}
    except (cv2.error, SystemError, ValueError, AttributeError, EOFError, zipfile.BadZipFile):
        raise ValueError(
            f"{path}: not a readable lens file; give OpenCV's YAML, JSON or XML, or an .npz"
        ) from None
    matrix, distortion = (
        next((entries[name] for name in names if name in entries), None)
        for names in (MATRIX_NAMES, DISTORTION_NAMES)
    )
    if matrix is None or distortion is None:
        raise ValueError(f"{path}: entries are missing; it needs camera_matrix and distortion_coefficients")
    if entries.get("fisheyemodel") or str(entries.get("distortionmodel")) in ("fisheye", "equidistant"):
        raise ValueError(f"{path}: the fisheye model is not supported; calibrate with cv2.calibrateCamera")
    size = entries.get("imageheight", frame_shape[0]), entries.get("imagewidth", frame_shape[1])
    if size != frame_shape:
        raise ValueError(
            f"{path}: calibrated at {size[1]:g}×{size[0]:g}, "
            f"but the frames are {frame_shape[1]}×{frame_shape[0]}; "
            "calibrate at their size and orientation"
        )
    try:
        return Lens(np.reshape(matrix, (3, -1)), distortion)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def _entries(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if path.suffix.lower() == ".npz":
        with np.load(path) as archive:
            return dict(archive)
    if text.lstrip().startswith("{"):
        return {
            name: value.get("data") if isinstance(value, dict) else value
            for name, value in json.loads(text).items()
        }
    if not re.match(r"\s*(%YAML|<\?xml)", text):
        text = f"%YAML:1.0\n{text}"
    storage = cv2.FileStorage(text.lstrip(), cv2.FILE_STORAGE_READ | cv2.FILE_STORAGE_MEMORY)
    return {name: _value(storage.getNode(name)) for name in storage.root().keys()}  # noqa: SIM118


def _value(node: Any) -> Any:
    if node.isMap():
        return _value(node.getNode("data"))
    if node.isSeq():
        return [_value(node.at(index)) for index in range(node.size())]
    return node.string() if node.isString() else node.real()
