"""Run the command on 12 MP bursts, and print its time and memory by stage, for docs/large-jobs.md."""

import json
import multiprocessing
import tempfile
import threading
import time
from pathlib import Path

import cv2
import numpy as np
import psutil

from gpusr.pipeline.files import Job
from tables import Rows, print_tables

WIDTH = 4000
HEIGHT = 3000


def write_burst(folder: Path, count: int, colour: bool, ripple: float) -> None:
    """JPEGs of a wall of photographs, from a camera that turns ±0.3° and shifts ±20 px.

    Each frame's rows also slide sideways in a wave of `ripple` pixels.
    """
    from bursts import STANDARD, scene

    strip = np.hstack([scene(name, colour)[:400] for name in STANDARD])
    wall = np.tile((255 * strip).astype(np.uint8), (16, 5, 1)[: strip.ndim])[: 2 * HEIGHT, : 2 * WIDTH]
    random = np.random.default_rng(0)
    # Without marks of its own, a tiled wall would match itself in many places.
    for x, y, radius, grey in random.integers(0, [2 * WIDTH, 2 * HEIGHT, 150, 255], (150, 4)).tolist():
        cv2.circle(wall, (x, y), radius, (grey,) * 3, -1, cv2.LINE_AA)
    for index in range(count):
        matrix = cv2.getRotationMatrix2D((WIDTH, HEIGHT), random.uniform(-0.3, 0.3), 1)
        matrix[:, 2] += random.uniform(-40, 40, 2)
        moved = cv2.warpAffine(
            wall, matrix, wall.shape[1::-1], flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT
        )
        for row in range(len(moved)):
            moved[row] = np.roll(moved[row], round(2 * ripple * np.sin(row / 300 + index)), axis=0)
        frame = cv2.resize(moved, (WIDTH, HEIGHT), interpolation=cv2.INTER_AREA)
        frame = (
            np.rint(frame + 2.5 * random.standard_normal(frame.shape, np.float32))
            .clip(0, 255)
            .astype(np.uint8)
        )
        cv2.imwrite(
            str(folder / f"{index}.jpg"),
            frame[..., ::-1] if colour else frame,
            [cv2.IMWRITE_JPEG_QUALITY, 95],
        )


def measure(folder: Path, memory: str | None) -> None:
    peaks = {}
    stage = ["reading"]

    def watch() -> None:
        while True:
            peaks[stage[0]] = max(peaks.get(stage[0], 0), psutil.Process().memory_info().rss)
            time.sleep(0.01)

    threading.Thread(target=watch, daemon=True).start()
    outputs = folder / "out.tif", None, [folder / "run.html"]
    result = Job([folder], options={"memory": memory}).run(
        *outputs, force=False, progress=lambda name, _: stage.insert(0, name)
    )
    rows = [
        (name, round(seconds), peaks.get(name, 0) >> 20) for name, seconds in result.facts["seconds"].items()
    ]
    facts = f"{result.registration.used.sum()} frames, {result.facts['settings']['tiles']} tiles"
    rows.append((f"all: {facts}", sum(row[1] for row in rows), max(peaks.values()) >> 20))
    rows.append((f"the report is {(folder / 'run.html').stat().st_size / 1e6:.1f} MB", "", ""))
    (folder / "rows.json").write_text(json.dumps(rows))


def run(count: int, colour: bool, memory: str | None, ripple: float = 0) -> Rows:
    yield "stage", "seconds", "peak RSS, MiB"
    with tempfile.TemporaryDirectory() as name:
        # Processes of their own, so that one's memory does not count for the next.
        for step, arguments in ((write_burst, (count, colour, ripple)), (measure, (memory,))):
            process = multiprocessing.get_context("spawn").Process(target=step, args=(Path(name), *arguments))
            process.start()
            process.join()
        yield from json.loads((Path(name) / "rows.json").read_text())


def grey() -> Rows:
    return run(8, False, "1GB")


def moving() -> Rows:
    return run(8, False, "1GB", ripple=4)


def colour() -> Rows:
    return run(16, True, None)


if __name__ == "__main__":
    print_tables(__doc__, [grey, moving, colour])
