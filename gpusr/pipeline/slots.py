"""The files of one name in a batch's folder: whether a burst may write them, and how it does so safely."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from ..io.disk.digests import file_digest
from ..io.disk.lock import locked
from ..io.writing import FORMATS, variance_path
from .records import RECORDS, Record, read_record, record_path

REPORTS = "reports"


@dataclass(frozen=True)
class Slot:
    """One burst's place under one name."""

    folder: Path
    name: str
    ending: str
    burst: str  # the digest of its files
    flags: str  # of this run, as text that is only compared
    with_variance: bool
    force: bool

    @property
    def output(self) -> Path:
        return self.folder / f"{self.name}.{self.ending}"

    @property
    def reports(self) -> list[Path]:
        return report_paths(self.folder, self.name)

    @property
    def files(self) -> list[Path]:
        """All that a run writes. The result is last, so that it is never there without the others."""
        is_beside = self.with_variance and FORMATS[self.output.suffix.lower()] != "FITS"
        variance = [variance_path(self.output)] if is_beside else []
        return [*self.reports, *variance, self.output]

    def is_finished(self) -> bool:
        record = self._own_record()
        return (
            self.output.name in record.finished
            and all(path.is_file() for path in self.reports)
            and self._is_as_written(self.output, record)
        )

    def obstacle(self) -> str | None:
        """Why the burst may not write here, if it may not."""
        own = self._own_record()
        # The result comes first, since it is the file that the user knows.
        for path in filter(os.path.lexists, reversed(self.files)):
            if self._key(path) not in own.files:
                return f"{path} is not known to be made from these files"
            if not self._is_as_written(path, own):
                return f"{path} has changed since it was made"
        # A result whose report was deleted is made again, which loses nothing if the flags are the same.
        if (
            not self.force
            and self.output.exists()
            and own.finished.get(self.output.name, self.flags) != self.flags
        ):
            return f"{self.output} was made with other flags"
        if not own.files and os.path.lexists(record_path(self.folder, self.name)):
            other = read_record(self.folder, self.name)
            if other is None:
                return f"{record_path(self.folder, self.name)} cannot be read"
            if kept := [key for key in other.files if (self.folder / key).exists()]:
                return f"{self.folder / kept[-1]} was made from other files"
        return None

    @contextmanager
    def drafting(self) -> Iterator["Slot"]:
        """The same slot in a hidden folder, where the files are written before `publish` moves them."""
        stem = self.name[:100]
        draft = replace(self, folder=self.folder / RECORDS / f"{stem}.draft")
        with locked(self.folder / RECORDS / f"{stem}.lock", self.output):
            shutil.rmtree(draft.folder, ignore_errors=True)  # A killed run leaves its draft behind.
            (draft.folder / REPORTS).mkdir(parents=True)
            try:
                yield draft
            finally:
                shutil.rmtree(draft.folder, ignore_errors=True)

    def publish(self, draft: "Slot", card: str, verdict: str, text: str) -> None:
        """Each file is on record before it takes its name, so a stopped run leaves none of unknown origin."""
        # The work takes long, and meanwhile someone may have saved a file here.
        if obstacle := self.obstacle():
            raise FileExistsError(f"{obstacle}, and stays: run the same command again for another name")
        old = self._own_record()
        new = {draft._key(path): [file_digest(path)] for path in draft.files}
        either = {key: old.files.get(key, []) + digests for key, digests in new.items()}
        others = {name: flags for name, flags in old.finished.items() if name != self.output.name}
        replace(old, files=old.files | either, finished=others).save(self.folder, self.name)
        for source, destination in zip(draft.files, self.files, strict=True):
            shutil.move(source, destination)
        finished = others | {self.output.name: self.flags}
        Record(self.burst, card, verdict, text, old.files | new, finished).save(self.folder, self.name)

    def _own_record(self) -> Record:
        """An empty one, if nothing of this name was made from this burst."""
        record = read_record(self.folder, self.name)
        return record if record and record.burst == self.burst else Record(self.burst)

    def _is_as_written(self, path: Path, record: Record) -> bool:
        try:
            return file_digest(path) in record.files.get(self._key(path), [])
        except OSError:
            return False

    def _key(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()


def report_paths(folder: Path, name: str) -> list[Path]:
    """The page, the thumbnail and the facts."""
    return [folder / REPORTS / f"{name}.{ending}" for ending in ("html", "jpg", "json")]
