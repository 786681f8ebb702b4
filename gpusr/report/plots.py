"""The report's plots, as inline SVG."""

from html import escape
from typing import Any

import numpy as np

from ..runtime.arrays import HostArray

SIDE = 260
MARGIN = 44


def offsets_plot(frames: list[dict[str, Any]], reference: int, zoom: float) -> str:
    """One frame pixel, the output's grid in it, and where each frame samples it."""
    shapes = []
    for line in np.arange(1, np.ceil(zoom)) / zoom * SIDE:
        shapes.append(f'<path class="grid" d="M{line:.1f} 0V{SIDE}M0 {line:.1f}H{SIDE}"/>')
    for index, frame in enumerate(frames):
        if frame["subpixel_offset"]:
            x, y = (SIDE * (offset + 0.5) for offset in frame["subpixel_offset"])
            kind = "reference" if index == reference else "dot"
            title = escape(frame["name"])
            shapes.append(
                f'<circle class="{kind}" cx="{x:.1f}" cy="{y:.1f}" r="4"><title>{title}</title></circle>'
            )
    return _plot("sub-pixel offsets", shapes, ("−0.5", "frame pixels", "0.5"), ("−0.5", "0.5"))


def convergence_plot(history: list[float]) -> str:
    logarithms = np.log10(np.maximum(history, 1e-12))
    top = np.ceil(logarithms.max())
    bottom = min(np.floor(logarithms.min()), -1)
    x = np.linspace(0, SIDE, len(history))
    y = SIDE * (top - logarithms) / (top - bottom)
    decades = np.linspace(0, SIDE, int(top - bottom) + 1)
    shapes = [f'<path class="grid" d="M0 {line:.1f}H{SIDE}"/>' for line in decades]
    shapes.append(_curve(x, y))
    return _plot(
        "convergence", shapes, ("0", "steps", str(len(history) - 1)), (f"{10**top:g}", f"{10**bottom:g}")
    )


def resolution_plot(resolution: dict[str, Any]) -> str:
    """The halves' correlation by frequency, with lines at its threshold and at both resolutions."""
    highest = resolution["frequencies"][-1]
    x = SIDE * np.array(resolution["frequencies"]) / highest
    y = SIDE * (1 - np.clip(resolution["correlations"], 0, 1))
    shapes = [f'<path class="grid" d="M0 {SIDE * (1 - resolution["threshold"]):.1f}H{SIDE}"/>']
    for name, height in (("frame", 0.5), ("result", 0.6)):
        line = SIDE * resolution[name] / highest
        shapes.append(f'<path class="grid" d="M{line:.1f} 0V{SIDE}"/>')
        shapes.append(f'<text x="{line - 4:.1f}" y="{SIDE * height}" text-anchor="end">{name}</text>')
    shapes.append(_curve(x, y))
    return _plot("resolution", shapes, ("0", "cycles per frame pixel", f"{highest:g}"), ("1", "0"))


def _curve(x: HostArray, y: HostArray) -> str:
    points = " ".join(f"{across:.1f},{down:.1f}" for across, down in zip(x, y, strict=True))
    return f'<polyline class="curve" points="{points}"/>'


def _plot(name: str, shapes: list[str], below: tuple[str, str, str], beside: tuple[str, str]) -> str:
    labels = [
        f'<text x="{x}" y="{SIDE + 18}" text-anchor="{anchor}">{text}</text>'
        for x, anchor, text in zip((0, SIDE / 2, SIDE), ("start", "middle", "end"), below, strict=True)
    ]
    labels += [
        f'<text x="-6" y="{y}" text-anchor="end">{text}</text>'
        for y, text in zip((10, SIDE), beside, strict=True)
    ]
    box = f"{-MARGIN} -8 {SIDE + MARGIN + 8} {SIDE + 34}"
    frame = f'<rect class="grid" width="{SIDE}" height="{SIDE}"/>'
    return f'<svg role="img" aria-label="{name}" viewBox="{box}">{frame}{"".join(shapes + labels)}</svg>'
