"""Redraw the paper's comparisons. README.md says where to get its library sequence."""

import argparse
from pathlib import Path

import cv2
import numpy as np
from matplotlib.figure import Figure

import gpusr
from bursts import scene

OPERATORS = {"bilinear": gpusr.bilinear_operator, "polygon": gpusr.polygon_operator}


def column_of(pictures: dict[str, np.ndarray], path: Path) -> None:
    height, width = next(iter(pictures.values())).shape[:2]
    figure = Figure((11, len(pictures) * (11 * height / width + 0.4)), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(len(pictures)), pictures.items(), strict=True):
        axes.imshow(
            image.clip(0, 255).astype(np.uint8), cmap="gray", vmin=0, vmax=255, interpolation="nearest"
        )
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path)


def structure(path: Path) -> None:
    """Both matrices, and A x, for a 5° turn at zoom 2."""
    figure = Figure((11, 7), layout="constrained")
    image = scene("camera")[40:296, 130:386]

    def turned(operator: str, side: int) -> gpusr.Operator:
        turn = np.vstack([cv2.getRotationMatrix2D(((side - 1) / 2,) * 2, 5, 1), [0, 0, 1]])
        return OPERATORS[operator]([turn], (side, side), 2, backend="reference")

    for (left, right), name in zip(figure.subplots(2, 2, width_ratios=(2.5, 1)), OPERATORS, strict=True):
        with turned(name, 8) as small, turned(name, 128) as large:
            matrix = small.as_sparse_matrix()
            left.spy(matrix, markersize=1.5)
            left.set_title(f"{name}: {matrix.nnz / small.valid.sum():.1f} weights a row")
            right.imshow(large.forward(image)[0], cmap="gray", interpolation="nearest")
            right.set(title="A x", xticks=[], yticks=[])
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("library", type=Path, help="the folder that holds png/ and H/")
    parser.add_argument("-o", "--output", type=Path, default=Path("figures"))
    arguments = parser.parse_args()
    burst = gpusr.read_frames(arguments.library / "png")
    motion = gpusr.Registration.load(arguments.library / "H")
    arguments.output.mkdir(exist_ok=True)

    def solved(zoom: float, method: str = "paper", operator: str = "polygon") -> np.ndarray:
        return gpusr.reconstruct(burst, motion, zoom=zoom, method=method, operator=operator).image

    pairs = ("bilinear", 5), ("bilinear", 1.8), ("polygon", 5)
    operators = {f"{name}, zoom {zoom}": solved(zoom, operator=name) for name, zoom in pairs}
    column_of(operators, arguments.output / "operators.png")
    column_of(
        {method: solved(4, method) for method in ("lanczos", "stack", "paper")},
        arguments.output / "methods.png",
    )
    structure(arguments.output / "structure.png")
    print(f"wrote operators.png, methods.png and structure.png to {arguments.output}")


if __name__ == "__main__":
    main()
