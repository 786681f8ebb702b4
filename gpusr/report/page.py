"""The report: one self-contained page, or its facts as JSON. Every text is escaped where it enters."""

import base64
import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from ..geometry.window import Window
from ..runtime.arrays import HostArray
from ..runtime.spill import evict
from .maps import MAP_SIDE, heat_map, overview
from .pictures import Tone, encoded, reduced
from .plots import convergence_plot, offsets_plot, resolution_plot

REPORT_SUFFIXES = (".html", ".htm", ".json")
# In output pixels. They bound the page's size, whatever the result's.
SLIDER_SIDE = 960
CROP_SIDE = 96
LARGEST_PICTURE = 1_200_000  # bytes
# A baseline reads all frames under its window, so a long burst gets a smaller one.
MOST_FRAME_PIXELS = 2**23
LABELS = {"lanczos": "Lanczos", "stack": "Stack", "result": "Result"}


def as_json(facts: dict[str, Any]) -> bytes:
    return json.dumps(facts, indent=1, allow_nan=False, default=lambda number: number.item()).encode() + b"\n"


def as_page(
    title: str,
    facts: dict[str, Any],
    image: HostArray,
    tone: Tone,
    maps: Mapping[str, HostArray],
    baseline: Callable[[str, Window], HostArray],
    upside_down: bool,
) -> bytes:
    """`baseline` renders "lanczos" or "stack" in a window of the image."""
    settings = facts["settings"]
    whole = Window.whole(image.shape)

    def views(window: Window) -> dict[str, str]:
        pictures = {name: baseline(name, window) for name in ("lanczos", "stack")}
        return {
            name: _address(tone(each)) for name, each in (pictures | {"result": image[window.slices]}).items()
        }

    used = sum(frame["used"] for frame in facts["frames"])
    crops = _detailed_windows(image)
    side = min(SLIDER_SIDE, int(settings["zoom"] * np.sqrt(MOST_FRAME_PIXELS / used)))
    shown = crops[0].middle(0).grown(side // 2).moved_into(whole)
    figures = _maps(facts, maps, used)
    if shown != whole:
        picture = _image(_address(overview(image, tone, shown)))
        figures.append(_figure(picture, "The whole result. The slider shows the marked part."))
    names = " to ".join(dict.fromkeys(facts["frames"][index]["name"] for index in (0, -1)))
    fields = {
        "title": escape(title),
        "rows": "bottom-up" if upside_down else "top-down",
        "assessment": re.sub(r"--\w+", r"<code>\g<0></code>", escape(facts["assessment"]["text"])),
        "summary": escape(
            f"{whole.width}×{whole.height} px from {used} of {len(facts['frames'])} frames ({names}), "
            f"at zoom {settings['zoom']:g}, by the {settings['method']} method"
            + ". The pictures here are stretched for the screen, all alike."
            * tone.stretched
        ),
        "warnings": "".join(f'<p class="warning">{escape(message)}</p>' for message in facts["warnings"]),
        "aspect": f"{shown.width / shown.height:.4f}",
        "width": shown.width,
        **views(shown),
        "crops": "".join(
            _figure(_image(address), f"{LABELS[name]}, at {crop.x}, {crop.y}")
            for crop in crops
            for name, address in views(crop).items()
        ),
        "maps": "".join(figures),
        "plots": _plots(facts),
        **_tables(facts),
    }
    page = Template(files(__package__).joinpath("page.html").read_text(encoding="utf-8")).substitute(fields)
    return page.encode(errors="backslashreplace")  # a file's name need not be valid Unicode


def _maps(facts: dict[str, Any], maps: Mapping[str, HostArray], used: int) -> list[str]:
    output = facts["output"]
    settings = facts["settings"]
    coverage = reduced(maps["coverage"], MAP_SIDE)
    rejected = reduced(maps["rejected"], MAP_SIDE)
    shown: list[tuple[HostArray, float, str, str]] = [
        (
            coverage,
            used,
            " frames",
            f"Frames that cover each place. The mean is {output['mean_coverage']:.1f}.",
        )
    ]
    if settings["method"] == "auto" or settings["reject"]:
        counting = coverage * (1 - rejected)
        shown += [
            (counting, used, " frames", f"Frames that count. The mean is {counting.mean():.1f}."),
            (100 * rejected, 100, " %", f"Rejected measurements. In all, {output['rejected_share']:.1%}."),
        ]
    if settings["local_motion"]:
        most = max(round(float(np.percentile(maps["local motion"], 99.5)), 1), 0.5)
        shown.append((maps["local motion"], most, " px", "Local motion, beyond each frame's homography."))
    figures = []
    for values, top, unit, caption in shown:
        pixels, legend = heat_map(values, top, unit)
        figures.append(_figure(_image(_address(pixels)) + legend, caption))
    return figures


def _plots(facts: dict[str, Any]) -> str:
    settings = facts["settings"]
    plots = ""
    if resolution := facts["resolution"]:
        plots += _figure(
            resolution_plot(resolution),
            f"Resolution: {resolution['multiple']:.1f} times a frame's. The curve is how well two halves of "
            "the frames agree, from coarse detail to fine (Fourier ring correlation). "
            "Detail is real while the curve stays above the low line.",
        )
    plots += _figure(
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
    return '<div class="table"><table>' + "".join(f"<tr>{line}</tr>" for line in lines) + "</table></div>"


def _text(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return "" if value is None else f"{value:.3g}" if isinstance(value, float) and value < 100 else str(value)


def _figure(content: str, caption: str) -> str:
    return f"<figure>{content}<figcaption>{escape(caption)}</figcaption></figure>"


def _image(address: str) -> str:
    return f'<img alt="" src="{address}">'


def _address(pixels: HostArray) -> str:
    kind = "png"
    contents = encoded(pixels, "PNG")
    for quality in (92, 80, 60):
        if len(contents) > LARGEST_PICTURE:
            kind = "jpeg"
            contents = encoded(pixels, "JPEG", quality)
    return f"data:image/{kind};base64,{base64.b64encode(contents).decode()}"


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
        amount = float(np.nansum(np.abs(crop[1:, 1:] - crop[:-1, :-1])))
        evict(image)
        return amount

    return sorted(windows, key=detail, reverse=True)[:3]
