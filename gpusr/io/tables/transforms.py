"""Transform files: our JSON, .npy, text and VGG folders. docs/formats.md describes each."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.homography import Floats, translation
from ..disk.atomic import check_destination, replacing
from ..disk.paths import natural_key
from .columns import motion_columns
from .text import read_grid, read_table, read_text

FORMAT = "gpusr-transforms"
VERSION = 1
SUFFIXES = (".json", ".npy", ".txt", ".csv")


def read_transforms(path: Path) -> dict[str, Any]:
    """Any kind, in the form of our JSON. Frames that the file does not name get empty names."""
    if path.is_dir():
        return _document(_read_vgg(path))
    if path.suffix.lower() == ".json":
        return _read_json(path)
    if path.suffix.lower() == ".npy":
        try:
            array = np.load(path).astype(np.float64)
        except (OSError, ValueError, EOFError, TypeError) as error:
            raise ValueError(
                f"{path}: not a readable array ({error}); save a (k, 3, 3) array with numpy.save"
            ) from None
        return _document(_matrices(array, path))
    values, labels = motion_columns(read_table(path))
    matrices = _matrices(values, path)
    return _document(matrices, labels and labels[:: len(labels) // len(matrices)])


def write_transforms(path: Path, document: dict[str, Any], *, force: bool) -> None:
    check_destination(path, SUFFIXES, (), force=force)
    suffix = path.suffix.lower()
    with replacing(path) as file:
        if suffix == ".json":
            file.write(json.dumps(document, indent=1, allow_nan=False).encode() + b"\n")
        elif suffix == ".npy":
            np.save(file, matrices_of(document))
        else:  # 17 digits bring every float64 back
            np.savetxt(file, matrices_of(document).reshape(-1, 9), "%.17g", "," if suffix == ".csv" else " ")


def matrices_of(document: dict[str, Any]) -> Floats:
    """(k, 3, 3), with NaN for the frames that are left out."""
    matrices = [
        frame["transform"] if frame.get("used", True) else np.full((3, 3), np.nan)
        for frame in document["frames"]
    ]
    return np.array(matrices, np.float64).reshape(len(matrices), 3, 3)


def _document(matrices: Floats, names: Sequence[str] | None = None) -> dict[str, Any]:
    pairs = zip(names or [""] * len(matrices), matrices, strict=True)
    return {"reference": 0, "frames": [{"name": name, "transform": matrix} for name, matrix in pairs]}


def _read_json(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(read_text(path))
        if isinstance(document, list):
            return _document(_matrices(np.array(document, np.float64), path))
        if document["format"] != FORMAT:
            raise KeyError("format")
        if document["version"] == VERSION:
            matrices_of(document)  # for its checks
            frames = [frame | {"name": frame["name"]} for frame in document["frames"]]
            return {"reference": int(document["reference"]), "frames": frames}
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        detail = f"no valid {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(
            f"{path}: not a gpusr transform file ({detail}); write one with gpusr register"
        ) from None
    raise ValueError(
        f"{path} has format version {document['version']}, and this gpusr reads {VERSION}: upgrade gpusr"
    )


def _matrices(values: Floats, path: Path) -> Floats:
    if values.ndim == 2 and values.shape[1] == 2:
        return translation(*values.T)
    if values.size and values.size % 9 == 0 and values.shape[1:] in ((3, 3), (3,), (9,)):
        return values.reshape(-1, 3, 3)
    raise ValueError(
        f"{path}: its numbers have shape {values.shape}; give a 3×3 matrix or an x,y shift for each frame"
    )


def _read_vgg(folder: Path) -> Floats:
    """Files i.j.H take frame i to frame j, its successor."""
    named = (
        (file, re.search(r"(\d+)\.(\d+)\.h$", file.name.lower()))
        for file in sorted(folder.iterdir(), key=natural_key)
    )
    steps = [
        (int(match[1]), int(match[2]), file)
        for file, match in named
        if match and not file.name.startswith(".")
    ]
    if not steps:
        raise FileNotFoundError(
            f"{folder} holds no files named like 000.001.H: give a VGG folder or a transform file"
        )
    transforms = [np.eye(3)]
    reached = steps[0][0]
    for start, end, file in steps:
        if start != reached:
            raise ValueError(
                f"{folder}: no file leads on from frame {reached}, before {file.name}; complete the chain"
            )
        matrix = np.array(read_grid(file))
        if (
            matrix.size != 9
            or not np.isfinite(matrix).all()
            or np.linalg.matrix_rank(matrix.reshape(3, 3)) < 3
        ):
            raise ValueError(
                f"{file}: the step to frame {end} is not a finite, invertible 3×3 matrix; correct it"
            )
        chained = transforms[-1] @ np.linalg.inv(matrix.reshape(3, 3))
        transforms.append(chained / np.cbrt(np.linalg.det(chained)))
        reached = end
    return np.array(transforms)
