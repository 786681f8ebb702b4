"""For scripts/lowest: `prepare` writes its inputs in the current folder, and `check` judges its results."""

import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

import fields
from bursts import scene, simulate
from gpusr.diagnostics.simulation import psnr

ROOT = Path(__file__).resolve().parents[1]
BURST = simulate(scene("astronaut", True), 8, size=128)


def prepare() -> None:
    sys.path.append(str(ROOT / "tests/support"))
    from cameras import write_dng, write_video

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = (each for name in ("raw", "fits", "cluster") for each in project["optional-dependencies"][name])
    floors = (re.match(r"([\w-]+)>=([\d.]+)", each).groups() for each in (*project["dependencies"], *extras))
    Path("lowest.txt").write_text("".join(f"{name}=={version}\n" for name, version in floors))
    frames = np.uint8(255 * BURST.frames.clip(0, 1) + 0.5)
    scan = fields.sweep(fields.raster(2, 2, (100, 76)))
    for name in ("pictures", "raws", "scan"):
        Path(name).mkdir()
    for index, frame in enumerate(frames):
        Image.fromarray(frame).save(f"pictures/{index}.png")
        write_dng(f"raws/{index}.dng", frame / 400)
    for index, frame in enumerate(scan.frames):
        tifffile.imwrite(f"scan/{index}.tif", frame)
    write_video("clip.mp4", frames, "libx264", "yuv444p", "rgb24")


def check() -> None:
    for name, image in (
        ("pictures", np.array(Image.open("pictures.png"))),
        ("video", tifffile.imread("clip.tif")),
    ):
        score = psnr(image / 255, BURST.truth, 12)
        print(f"{name} at the lowest versions: {score:.1f} dB")
        if score < 30:
            sys.exit("that is too low")
    if tifffile.imread("scan.tif").shape[1] < 450:
        sys.exit("the scan was not put together")


if __name__ == "__main__":
    {"prepare": prepare, "check": check}[sys.argv[1]]()
