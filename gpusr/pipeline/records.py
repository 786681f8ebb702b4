"""What a batch remembers of each result: the burst that it came from, and the files that were written."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from ..io.disk.atomic import replacing

# It is hidden, so that it is not searched for bursts and outlives a clearing of the reports.
RECORDS = ".gpusr-batch"
VERSION = 1


@dataclass(frozen=True)
class Record:
    burst: str  # the digest of the frames' files
    card: str = ""  # the name of the folder that they were found in
    verdict: str = ""
    text: str = ""  # the assessment
    # By path within the results' folder, the digests of what was written there. A file that is being
    # replaced has two, so that it is known as ours wherever the run is stopped.
    files: dict[str, list[str]] = field(default_factory=dict)
    # The results that were completed, one for each format, with the flags that made them.
    finished: dict[str, str] = field(default_factory=dict)

    def save(self, folder: Path, name: str) -> None:
        with replacing(record_path(folder, name)) as file:
            file.write(json.dumps({"version": VERSION, **asdict(self)}, indent=1).encode())


def record_path(folder: Path, name: str) -> Path:
    return folder / RECORDS / f"{name}.json"


def read_record(folder: Path, name: str) -> Record | None:
    """A record that is damaged, or of a later version, vouches for nothing, and so its files stay."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = {**json.loads(record_path(folder, name).read_bytes())}
        if stored.pop("version") == VERSION:
            return Record(**stored)
    return None


def read_records(folder: Path) -> dict[str, Record]:
    """By the results' names, without their endings."""
    names = sorted(path.stem for path in (folder / RECORDS).glob("*.json"))
    return {name: record for name in names if (record := read_record(folder, name))}
