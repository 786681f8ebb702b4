"""The viewer's other process. It takes orders, runs the pipeline, and sends pictures and news.

Orders are ("solve", region or None), ("step", frames ahead) and ("save", None). Replies are ("layer", name,
Layer), ("patch", x, y, pixels) and ("label", text) of the result, ("status", text), ("note", text),
("answered", order's name) and ("failed", exception).
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.window import Window
from ..pipeline.files import Job
from ..pipeline.reconstruction import reconstruct
from ..pipeline.result import Result
from ..report.pictures import Tone
from ..runtime.arrays import HostArray
from ..runtime.spill import strips
from .scene import Layer


class _Superseded(Exception):
    """Another region was asked for."""


def serve(connection: Connection, job: Job, output: Path) -> None:
    warnings.showwarning = lambda message, *_, **__: connection.send(("note", f"warning: {message}"))
    try:
        _Worker(connection, job, output).run()
    except (EOFError, ConnectionError, KeyboardInterrupt):
        pass  # the window has gone
    except Exception as error:
        connection.send(("failed", error))


class _Worker:
    def __init__(self, connection: Connection, job: Job, output: Path) -> None:
        self._connection = connection
        self._output = output
        self._orders: list[tuple[str, Any]] = []
        self._given = job.load(self._report)
        self._burst = self._given["frames"]
        self._roi = self._given.pop("roi", None)
        self._result: Result | None = None
        overview = self._upscale(None, zoom=1)
        # Choosing by sharpness could give each region another frame.
        self._frame = overview.registration.reference
        self._given["reference"] = self._frame if {"reference", "keep"} & set(self._given) else None
        self._tone = Tone.of(
            overview._rendition.for_screen, self._burst.frames.dtype, self._burst.metadata[0].full_scale
        )
        self._show("reference", overview, "")

    def run(self) -> None:
        self._orders.insert(0, ("solve", self._roi))
        actions: dict[str, Callable[[Any], None]] = {
            "solve": self._solve,
            "step": self._step,
            "save": self._save,
        }
        first = True
        while True:
            action, argument = self._orders.pop(0) if self._orders else self._connection.recv()
            try:
                actions[action](argument)
            except _Superseded:
                pass
            except (ValueError, OSError, MemoryError) as error:
                if first:
                    raise
                self._connection.send(("note", f"error: {error}"))
            first = False
            self._connection.send(("answered", action))

    def _solve(self, roi: Window | None) -> None:
        self._result = None
        lanczos = self._upscale(roi)
        self._roi = roi
        self._frame = lanczos.registration.reference
        self._show("lanczos", lanczos, "Lanczos")
        self._show("result", lanczos, "not solved yet")
        del lanczos
        self._result = reconstruct(**self._given, roi=roi, progress=self._report, preview=self._preview)
        if self._result._rendition.for_screen is not self._result.image:  # The previews were not mapped.
            self._show("result", self._result, "gpusr")
        self._connection.send(("label", "gpusr"))
        self._connection.send(("note", self._result.facts["assessment"]["text"]))
        height, width = self._result.coverage.shape
        used = self._result.registration.used
        self._connection.send(
            ("status", f"done: {width}×{height} px from {used.sum()} of {len(used)} frames")
        )

    def _step(self, ahead: int) -> None:
        if self._result is None:
            return
        used = np.flatnonzero(self._result.registration.used).tolist()
        self._frame = used[(used.index(self._frame) + ahead) % len(used)]
        if self._is_waiting("step"):  # a held key
            return
        burst = self._burst
        one = slice(self._frame, self._frame + 1)
        masks = None if burst.masks is None else burst.masks[one]
        alone = replace(
            burst, frames=burst.frames[one], masks=masks, names=burst.names[one], metadata=burst.metadata[one]
        )
        masks = self._given["masks"][one] if "masks" in self._given else None
        transforms = self._result.transforms[one]
        registered = self._upscale(
            self._roi, frames=alone, masks=masks, transforms=transforms, reference=None, keep=None
        )
        registered.image[registered.coverage == 0] = self._tone.black
        self._show("frame", registered, burst.names[self._frame])
        self._connection.send(
            ("status", f"frame {self._frame} of 0 to {len(burst) - 1}; Space shows the result")
        )

    def _save(self, _: None) -> None:
        if self._result is None:
            raise ValueError("there is no result to save: choose a region, or press A")
        numbered = (self._output.with_stem(f"{self._output.stem}-{number}") for number in count(2))
        path = self._output
        while path.exists():
            path = next(numbered)
        self._result.save(path)
        self._connection.send(("note", f"saved {path}"))

    def _upscale(self, roi: Window | None, **changes: Any) -> Result:
        plain: dict[str, Any] = {
            "method": "lanczos",
            "damping": None,
            "psf": None,
            "sharpen": 0,
            "local_motion": None,
            "refine": None,
        }
        return reconstruct(**self._given | plain | changes, roi=roi)

    def _show(self, name: str, result: Result, label: str) -> None:
        pixels = np.concatenate([self._tone(strip) for strip in strips(result._rendition.for_screen)])
        self._connection.send(("layer", name, Layer(pixels, Window(*result.facts["settings"]["roi"]), label)))

    def _preview(self, image: HostArray, corner: tuple[int, int]) -> None:
        self._connection.send(("patch", *corner, self._tone(image)))

    def _report(self, stage: str, fraction: float) -> None:
        self._connection.send(("status", f"{stage} {fraction:.0%}"))
        if stage != "reading" and self._is_waiting("solve"):
            raise _Superseded

    def _is_waiting(self, action: str) -> bool:
        while self._connection.poll():
            self._orders.append(self._connection.recv())
        return any(order[0] == action for order in self._orders)
