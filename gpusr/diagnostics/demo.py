"""The demo: a burst of a chart goes through files, registration and the solver, as a user's does."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..io.disk.atomic import replacing
from ..io.reading import read_frames
from ..pipeline.files import Job
from ..pipeline.reconstruction import reconstruct
from ..report.pictures import Tone, encoded, side_by_side
from ..runtime.arrays import HostArray
from ..runtime.progress import Progress, Reporter
from .simulation import photograph, psnr, shaky_motion

FRAME_COUNT = 24
FRAME_SHAPE = (104, 128)
ZOOM = 3
NOISE = 2.0
MARGIN = 24  # of the chart around the output, in its pixels
PICTURE = "before-after.png"
RESULT = "result.png"
REPORT = "report.html"
MARKER = ".gpusr-demo"  # lets a later demo replace this one's files


def run_demo(folder: Path, backend: str, *, force: bool, progress: Reporter | None) -> dict[str, float]:
    """Returns the PSNR of each method against the chart."""
    paths = [folder / "frames" / f"frame-{index:02}.png" for index in range(FRAME_COUNT)]
    _claim(folder, [*paths, *(folder / name for name in (PICTURE, RESULT, REPORT))], force=force)
    with Progress(progress).stage("simulating"):
        chart = draw_chart()
        random = np.random.default_rng(0)
        frames = photograph(chart, shaky_motion(FRAME_COUNT, FRAME_SHAPE, random), FRAME_SHAPE, ZOOM, MARGIN)
        for path, frame in zip(paths, frames, strict=True):
            _save(path, frame + random.normal(0, NOISE, frame.shape))
    result = Job(paths, options={"zoom": ZOOM, "backend": backend}).run(
        folder / RESULT, None, [folder / REPORT], force=True, progress=progress
    )
    burst = read_frames(paths)
    lanczos, stack = (
        reconstruct(burst, result.registration, zoom=ZOOM, method=name) for name in ("lanczos", "stack")
    )
    images = {
        "One frame, Lanczos": lanczos.image,
        f"{FRAME_COUNT} frames, stacked": stack.image,
        "gpusr": result.image,
    }
    truth = chart[MARGIN:-MARGIN, MARGIN:-MARGIN]
    scores = {label: psnr(image, truth, peak=255) for label, image in images.items()}
    panels = {f"{label}: {scores[label]:.1f} dB": Tone(0, 255)(image) for label, image in images.items()}
    _save(folder / PICTURE, side_by_side(panels))
    return scores


def draw_chart() -> HostArray:
    """Text of falling size, a Siemens star and bars, on the output's grid and its margin."""
    scale = 4
    ink = "#1c1f26"
    height, width = (ZOOM * side + 2 * MARGIN for side in FRAME_SHAPE)
    chart = Image.new("RGB", (scale * width, scale * height), "#ece8df")
    draw = ImageDraw.Draw(chart)

    def place(*coordinates: float) -> list[float]:
        return [scale * (value + MARGIN) for value in coordinates]

    top = 10.0
    for size in (22, 17, 14, 12, 10):
        line = "Sphinx of black quartz, judge my vow 0123456789 AEIOU aeiou"[: round(700 / size)]
        x, y = place(14, top)
        draw.text((x, y), line, ink, ImageFont.load_default(scale * size))
        top += 1.25 * size + 2
    for angle in range(0, 360, 10):
        draw.pieslice(place(14, 122, 194, 302), angle, angle + 5, ink)
    for row, colour in enumerate(("#b3261e", "#1b6e3c", "#1f4fa8", ink)):
        left = 212.0
        top = 128 + 44 * row
        for period in np.geomspace(12, 4, 21):
            draw.polygon(
                place(left + 3, top, left + 3 + period / 2, top, left + period / 2, top + 36, left, top + 36),
                colour,
            )
            left += period
    return np.asarray(chart.reduce(scale), np.float32)


def _claim(folder: Path, paths: list[Path], *, force: bool) -> None:
    taken = next((path for path in paths if path.exists()), None)
    if taken and not force and not (folder / MARKER).exists():
        raise FileExistsError(f"{taken} exists: choose another folder with -o, or overwrite it with --force")
    try:
        paths[0].parent.mkdir(parents=True, exist_ok=True)
        (folder / MARKER).touch()
    except OSError as error:
        raise OSError(
            f"{folder}: cannot write there ({error.strerror}); choose another folder with -o"
        ) from None


def _save(path: Path, image: HostArray) -> None:
    with replacing(path) as file:
        file.write(encoded(Tone(0, 255)(image), "PNG"))
