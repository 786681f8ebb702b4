"""Keeps a job's settings and finished tiles in a folder, so that the same call can go on from there."""

import json
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.flow import Flow
from ..geometry.window import Window
from ..io.atomic import replacing
from ..runtime.spill import allocate, evict
from .tile import Tile

FORMAT, VERSION = "gpusr-job", 2
# Only these are ever deleted, in case the folder is also used for something else.
OWN_FILES = (
    "job.json",
    "flow.npy",
    "tile-*.npz",
    ".job.json.*.partial",
    ".flow.npy.*.partial",
    ".tile-*.partial",
)


class Checkpoint:
    def __init__(self, folder: Path, fingerprint: Callable[[int], str]) -> None:
        """`fingerprint` gives the request's, as a job of some format version stores it."""
        self.folder, self._fingerprint = folder, cache(fingerprint)
        self.open = False  # whether the folder holds this request's job
        self._flow: dict[str, Any] | None = None

    def load(self, revision: int) -> dict[str, Any] | None:
        """The stored settings, if they belong to this very request. `revision` is its method's."""
        try:
            job = json.loads((self.folder / "job.json").read_bytes())
            version = job["version"]
        except (OSError, ValueError, KeyError, TypeError):
            return None
        if version not in range(1, VERSION + 1):
            raise ValueError(
                f"{self.folder} holds a job of format version {version}: upgrade gpusr, or delete the folder"
            )
        if job.get("fingerprint") != self._fingerprint(version):
            return None
        if job.get("revision", 1) != revision:
            warnings.warn(
                "the method has changed since this job began, so finished tiles may differ from the rest: "
                f"to start afresh, delete {self.folder}",
                stacklevel=5,
            )
        self.open, self._flow = True, job.get("flow")
        return dict(job["settings"])

    def start(self, settings: dict[str, Any], revision: int, flow: Flow | None = None) -> None:
        self.remove()
        self.folder.mkdir(exist_ok=True)
        job: dict[str, Any] = {
            "format": FORMAT,
            "version": VERSION,
            "fingerprint": self._fingerprint(VERSION),
        }
        if flow:
            job["flow"] = {"shape": flow.shifts.shape, "origin": flow.origin, "step": flow.step}
            with replacing(self.folder / "flow.npy") as file:
                for shifts in flow.shifts:  # one after another, since all may not fit in memory
                    np.save(file, shifts)
                    evict(shifts)
        with replacing(self.folder / "job.json") as file:
            file.write(json.dumps(job | {"revision": revision, "settings": settings}).encode())
        self.open = True

    def flow(self, budget: int) -> Flow | None:
        """The loaded job's local motion."""
        if self._flow is None:
            return None
        shifts = allocate(tuple(self._flow["shape"]), np.float32, budget / 16)
        try:
            with (self.folder / "flow.npy").open("rb") as file:
                for planes in shifts:
                    planes[:] = np.load(file)
                    evict(shifts)
        except (OSError, ValueError, EOFError):
            raise ValueError(
                f"the local motion in {self.folder} is damaged: delete the folder to start afresh"
            ) from None
        return Flow(shifts, tuple(self._flow["origin"]), self._flow["step"])

    def add(self, tile: Tile) -> None:
        with replacing(self.folder / "tile-{}-{}-{}-{}.npz".format(*tile.core)) as file:
            np.savez(file, **tile._asdict())

    def tiles(self) -> Iterator[Tile]:
        for path in sorted(self.folder.glob("tile-*.npz")):
            try:
                with path.open("rb") as file, np.load(file) as stored:
                    arrays = [stored[name] for name in Tile._fields]
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                continue  # a damaged tile is solved again
            core, image, coverage, rejected, history = arrays
            yield Tile(Window(*core.tolist()), image, coverage, rejected, history.tolist())

    def remove(self) -> None:
        for pattern in OWN_FILES:
            for path in self.folder.glob(pattern):
                path.unlink()
        with suppress(OSError):
            self.folder.rmdir()
