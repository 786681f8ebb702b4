"""The report: one self-contained page, or its facts as JSON. Every text is escaped where it enters."""

import base64
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

import cv2
import numpy as np

from ..geometry.window import Window
from ..runtime.arrays import HostArray
from ..runtime.spill import evict
from .pictures import Tone, encoded, reduced
from .plots import convergence_plot, offsets_plot

REPORT_SUFFIXES = (".html", ".htm", ".json")
# In output pixels. They bound the page's size, whatever the result's.
SLIDER_SIDE, CROP_SIDE, MAP_SIDE = 960, 96, 640
LARGEST_PICTURE = 800_000  # bytes
# A baseline reads all frames under its window, so a long burst gets a smaller one.
MOST_FRAME_PIXELS = 2**23
LABELS = {"lanczos": "Lanczos", "stack": "Stack", "result": "Result"}


def as_json(facts: dict[str, Any]) -> bytes:
    return json.dumps(facts, indent=1, allow_nan=False, default=lambda number: number.item()).encode() + b"\n"


def as_page(
    facts: dict[str, Any],
    image: HostArray,
    tone: Tone,
    maps: Mapping[str, HostArray],
    baseline: Callable[[str, Window], HostArray],
) -> bytes:
    """`baseline` renders "lanczos" or "stack" in a window of the image."""
    settings, whole = facts["settings"], Window.whole(image.shape)

    def views(window: Window) -> dict[str, str]:
        pictures = {name: baseline(name, window) for name in ("lanczos", "stack")}
        return {
            name: _address(tone(each)) for name, each in (pictures | {"result": image[window.slices]}).items()
        }

    used, crops = sum(frame["used"] for frame in facts["frames"]), _detailed_windows(image)
    side = min(SLIDER_SIDE, int(settings["zoom"] * np.sqrt(MOST_FRAME_PIXELS / used)))
    shown = crops[0].middle(0).grown(side // 2).moved_into(whole)
    mean, rejected = facts["output"]["mean_coverage"], facts["output"]["rejected_share"]
    figures = {
        f"Coverage: black is no frame, white {used}. The mean is {mean:.1f}.": _heat(maps["coverage"], used),
        f"Rejected: black is no measurement, white all. In all, {rejected:.1%}.": _heat(maps["rejected"], 1),
    }
    if settings["method"] == "auto":
        counting = reduced(maps["coverage"], MAP_SIDE) * (1 - reduced(maps["rejected"], MAP_SIDE))
        figures[f"Frames that count: black is none, white {used}. The mean is {counting.mean():.1f}."] = (
            _heat(counting, used)
        )
        most = max(float(np.percentile(maps["local motion"], 99.5)), 0.5)
        scale = f"black is none, white {most:.1f} px" if settings["local_motion"] else "none was followed"
        figures[f"Local motion, beyond each frame's homography: {scale}."] = _heat(maps["local motion"], most)
    if shown != whole:
        figures["The whole result. The slider shows the marked part."] = _overview(image, tone, shown)
    fields = {
        "title": escape(facts["frames"][settings["reference"]]["name"]),
        "summary": escape(
            f"{whole.width}×{whole.height} px from {used} of {len(facts['frames'])} frames, "
            f"at zoom {settings['zoom']:g}, by the {settings['method']} method"
        ),
        "warnings": "".join(f'<p class="warning">{escape(message)}</p>' for message in facts["warnings"]),
        "aspect": f"{shown.width / shown.height:.4f}",
        **views(shown),
        "crops": "".join(
            _figure(_image(address), f"{LABELS[name]}, at {crop.x}, {crop.y}")
            for crop in crops
            for name, address in views(crop).items()
        ),
        "maps": "".join(_figure(_image(_address(pixels)), caption) for caption, pixels in figures.items()),
        "plots": _plots(facts),
        **_tables(facts),
    }
    page = Template(files(__package__).joinpath("page.html").read_text(encoding="utf-8")).substitute(fields)
    return page.encode(errors="backslashreplace")  # a file's name need not be valid Unicode


def _plots(facts: dict[str, Any]) -> str:
    settings = facts["settings"]
    plots = _figure(
        offsets_plot(facts["frames"], settings["reference"], settings["zoom"]),
        "Where each frame samples the middle pixel. New detail needs dots in every cell.",
    )
    if len(facts["convergence"]) > 1:
        rounds = " It jumps where the weights are renewed." if settings["method"] == "auto" else ""
        plots += _figure(convergence_plot(facts["convergence"]), f"The solver's relative residual.{rounds}")
    return plots


def _tables(facts: dict[str, Any]) -> dict[str, str]:
    frames = [
        (
            index,
            frame["name"],
            "used" if frame["used"] else f"left out: {frame['reason']}",
            *(frame[key] for key in ("motion", "score", "weight", "gain")),
        )
        for index, frame in enumerate(facts["frames"])
    ]
    settings = {
        "λ" if key == "damping" else key.replace("_", " "): value for key, value in facts["settings"].items()
    }
    settings["backend"] = "{name} ({reason})".format(**facts["backend"])
    return {
        "frames": _table(("", "frame", "verdict", "motion", "match", "weight", "gain"), frames),
        "settings": _table(("setting", "value"), [pair for pair in settings.items() if pair[1] is not None]),
        "times": _table(("stage", "seconds"), facts["seconds"].items()),
    }


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["".join(f"<th>{name}</th>" for name in header)]
    lines += ["".join(f"<td>{escape(_text(value))}</td>" for value in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _text(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return "" if value is None else f"{value:.3g}" if isinstance(value, float) and value < 100 else str(value)


def _figure(content: str, caption: str) -> str:
    return f"<figure>{content}<figcaption>{escape(caption)}</figcaption></figure>"


def _image(address: str) -> str:
    return f'<img alt="" src="{address}">'


def _address(pixels: HostArray) -> str:
    kind, contents = "png", encoded(pixels, "PNG")
    for quality in (92, 80, 60):
        if len(contents) > LARGEST_PICTURE:
            kind, contents = "jpeg", encoded(pixels, "JPEG", quality)
    return f"data:image/{kind};base64,{base64.b64encode(contents).decode()}"


def _heat(values: HostArray, most: float) -> HostArray:
    return Tone(0, most)(reduced(values, MAP_SIDE))


def _overview(image: HostArray, tone: Tone, marked: Window) -> HostArray:
    pixels = tone(reduced(image, MAP_SIDE))
    box = [round(value * pixels.shape[1] / image.shape[1]) for value in marked]
    return np.asarray(cv2.rectangle(pixels, box, (255, 180, 0), 2))


def _detailed_windows(image: HostArray) -> list[Window]:
    """Up to three crops that do not overlap, the most detailed first."""
    height, width = image.shape[:2]
    side = min(CROP_SIDE, height, width)
    rows, columns = (min(8, size // side) for size in (height, width))
    windows = [
        Window(column * width // columns, row * height // rows, width // columns, height // rows).middle(side)
        for row, column in np.ndindex(rows, columns)
    ]

    def detail(window: Window) -> float:
        crop = image[window.slices]
        amount = float(np.abs(crop[1:, 1:] - crop[:-1, :-1]).sum())
        evict(image)
        return amount

    return sorted(windows, key=detail, reverse=True)[:3]
