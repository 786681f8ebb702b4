"""Keeps a job's settings and finished tiles in a folder, so that the same call can go on from there."""

import hashlib
import json
import threading
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..camera.development import Development
from ..camera.pattern import Pattern
from ..geometry.flow import Flow
from ..geometry.window import Window
from ..io.disk.atomic import replacing
from ..io.disk.lock import BusyError, locked
from ..runtime.arrays import HostArray
from ..runtime.spill import allocate, evict
from .migrations import migrated
from .tile import Tile, developed

FORMAT = "gpusr-job"
VERSION = 5
PATTERN_FILES = ("pattern", "flat")  # for its offset and its flat
# Only these are ever deleted, in case the folder is also used for something else.
OWN_FILES = (
    "job.json",
    "flow.npy",
    "pattern.npy",
    ".pattern.npy.*.partial",
    "flat.npy",
    ".flat.npy.*.partial",
    "tile-*.npz",
    ".job.json.*.partial",
    ".flow.npy.*.partial",
    ".tile-*.partial",
)


class Checkpoint:
    def __init__(self, folder: Path, fingerprint: Callable[[int], str]) -> None:
        """`fingerprint` gives the request's, as a job of some format version stores it."""
        self.folder = folder
        self._fingerprint = cache(fingerprint)
        self._job: dict[str, Any] = {}
        self._identity = ""  # the digest of job.json, which each of its tiles carries
        self._digesting: threading.Thread | None = None
        self.resumed = False

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other jobs out of the folder."""
        try:
            with locked(self.folder / ".lock", self.folder):  # it makes the folder
                yield
        finally:
            with suppress(OSError):
                self.folder.rmdir()

    def digest_ahead(self) -> None:
        """The fingerprint reads every frame, which another thread can do until `start` needs it."""
        self._digesting = threading.Thread(target=self._fingerprint, args=[VERSION], daemon=True)
        self._digesting.start()

    def load(self, revision: int) -> dict[str, Any] | None:
        """The stored settings, if they belong to this very request. `revision` is its method's."""
        try:
            stored = (self.folder / "job.json").read_bytes()
            job = json.loads(stored)
            version = job["version"]
        except (OSError, ValueError, KeyError, TypeError):
            return None
        if version not in range(1, VERSION + 1):
            raise ValueError(
                f"{self.folder} holds a job of format version {version}: upgrade gpusr, or delete the folder"
            )
        if job.get("fingerprint") != self._fingerprint(version):
            if any(self.folder.glob("tile-*.npz")):
                warnings.warn(
                    f"{self.folder} holds a job with other frames or options, so this one starts afresh",
                    stacklevel=5,
                )
            return None
        if job.get("revision", 1) != revision:
            warnings.warn(
                "the method has changed since this job began, so finished tiles may differ from the rest: "
                f"to start afresh, delete {self.folder}",
                stacklevel=5,
            )
        self.resumed = True
        self._job = job
        self._identity = _digest(stored)
        return dict(job["settings"]) if version == VERSION else migrated(job["settings"])

    def start(
        self,
        settings: dict[str, Any],
        revision: int,
        flows: Sequence[Flow | None],
        pattern: Pattern,
    ) -> None:
        if self._digesting:
            self._digesting.join()
        self._empty()
        job: dict[str, Any] = {
            "format": FORMAT,
            "version": VERSION,
            "fingerprint": self._fingerprint(VERSION),
        }
        if flows:
            job["flows"] = [
                flow and {"shape": flow.shifts.shape, "origin": flow.origin, "step": flow.step}
                for flow in flows
            ]
            self._store("flow", [flow.shifts for flow in flows if flow])
        for name, part in zip(PATTERN_FILES, pattern, strict=True):
            if part is not None:
                job[name] = {"shape": part.shape}
                self._store(name, part)
        stored = json.dumps(job | {"revision": revision, "settings": settings}).encode()
        with replacing(self.folder / "job.json") as file:
            file.write(stored)
        self._job = job
        self._identity = _digest(stored)

    def flows(self, budget: int) -> list[Flow | None]:
        """The loaded job's local motion: one for each frame, or none at all."""
        entries = self._job.get("flows", [])
        if shared := self._job.get("flow"):  # Up to version 4, all frames had the same nodes.
            count, *shape = shared["shape"]
            entries = [shared | {"shape": shape}] * count
        if not entries:
            return []
        sizes = [int(np.prod(entry["shape"])) if entry else 0 for entry in entries]
        pieces = np.split(allocate((sum(sizes),), np.float32, budget / 16), np.cumsum(sizes)[:-1])
        flows = [
            entry and Flow(piece.reshape(entry["shape"]), tuple(entry["origin"]), entry["step"])
            for entry, piece in zip(entries, pieces, strict=True)
        ]
        self._fill("flow", [flow.shifts for flow in flows if flow])
        return flows

    def pattern(self, budget: int) -> Pattern:
        """What the loaded job takes out of every frame."""
        parts = {}
        for name in set(PATTERN_FILES) & set(self._job):
            parts[name] = allocate(tuple(self._job[name]["shape"]), np.float32, budget / 16)
            self._fill(name, parts[name])
        return Pattern(*map(parts.get, PATTERN_FILES))

    def _store(self, name: str, parts: Iterable[HostArray]) -> None:
        with replacing(self.folder / f"{name}.npy") as file:
            for part in parts:  # one after another, since all may not fit in memory
                np.save(file, part)
                evict(part)

    def _fill(self, name: str, parts: Iterable[HostArray]) -> None:
        try:
            with (self.folder / f"{name}.npy").open("rb") as file:
                for part in parts:
                    part[:] = np.load(file)
                    evict(part)
        except (OSError, ValueError, EOFError):
            raise ValueError(
                f"{name}.npy in {self.folder} is damaged: delete the folder to start afresh"
            ) from None

    def add(self, tile: Tile) -> None:
        with replacing(self.folder / "tile-{}-{}-{}-{}.npz".format(*tile.core)) as file:
            parts: dict[str, Any] = {name: each for name, each in tile._asdict().items() if each is not None}
            np.savez(file, job=self._identity, **parts)

    def tiles(self, development: Development) -> Iterator[Tile]:
        """Older releases stored an `image` in working units, where there is now the finished `picture`."""
        for path in sorted(self.folder.glob("tile-*.npz")):
            try:
                with path.open("rb") as file, np.load(file) as stored:
                    parts = dict(stored)
                owner = str(parts.get("job", self._identity if self._job["version"] == 1 else ""))
                is_older = "picture" not in parts
                arrays = [
                    parts["image" if is_older and name == "picture" else name] for name in Tile._fields[:5]
                ]
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                continue  # a damaged tile is solved again
            if owner != self._identity:
                continue
            core, image, coverage, rejected, history = arrays
            light = development.light(image) if is_older and development.camera else parts.get("light")
            image = developed(np.moveaxis(image, -1, 0), development) if is_older else image
            errors = parts.get("variance"), float(parts.get("aperture_factor", 1))
            yield Tile(Window(*core.tolist()), image, coverage, rejected, history.tolist(), *errors, light)

    def remove(self) -> None:
        """Unless another job has taken the folder over."""
        if self.folder.is_dir():
            with suppress(BusyError, FileNotFoundError), self.held():
                if _digest((self.folder / "job.json").read_bytes()) == self._identity:
                    self._empty()

    def _empty(self) -> None:
        for pattern in OWN_FILES:
            for path in self.folder.glob(pattern):
                path.unlink()


def _digest(stored: bytes) -> str:
    return hashlib.sha256(stored).hexdigest()
