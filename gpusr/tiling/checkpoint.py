"""Keeps a job's settings and finished tiles in a folder, so that the same call can go on from there."""

import hashlib
import json
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.window import Window
from ..io.atomic import replacing
from ..spill import evict, strips
from .tile import Tile

FORMAT, VERSION = "gpusr-job", 1
# Only these are ever deleted, in case the folder is also used for something else.
OWN_FILES = ("job.json", "tile-*.npz", ".job.json.*.partial", ".tile-*.partial")


def fingerprint(parts: Iterable[object]) -> str:
    """A digest of arrays, by their contents, and of other things by their repr."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(repr((part.shape, part.dtype.str)).encode())
            for frame in part if part.ndim > 2 else [np.atleast_1d(part)]:
                for strip in strips(frame):
                    digest.update(np.ascontiguousarray(strip).data)
            evict(part)
        else:
            digest.update(repr(part).encode())
    return digest.hexdigest()


class Checkpoint:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @property
    def exists(self) -> bool:
        return (self.folder / "job.json").exists()

    def load(self, digest: str) -> dict[str, Any] | None:
        """The stored settings, if they belong to these very inputs and options."""
        try:
            job = json.loads((self.folder / "job.json").read_bytes())
            version = job["version"]
        except (OSError, ValueError, KeyError, TypeError):
            return None
        if version != VERSION:
            raise ValueError(
                f"{self.folder} holds a job of format version {version}: upgrade gpusr, or delete the folder"
            )
        return dict(job["settings"]) if job.get("fingerprint") == digest else None

    def start(self, digest: str, settings: dict[str, Any]) -> None:
        self.remove()
        self.folder.mkdir(exist_ok=True)
        with replacing(self.folder / "job.json") as file:
            file.write(
                json.dumps(
                    {"format": FORMAT, "version": VERSION, "fingerprint": digest, "settings": settings}
                ).encode()
            )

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
