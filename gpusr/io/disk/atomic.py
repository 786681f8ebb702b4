"""Files that appear whole or not at all."""

import glob
import os
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import psutil


def check_destination(
    path: Path, suffixes: Collection[str], inputs: Collection[Path], *, force: bool
) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: give a file name")
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path}: cannot write this kind of file; end its name in {', '.join(suffixes)}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist; create it first")
    if path.exists():
        if any(each.exists() and path.samefile(each) for each in set(inputs)):
            raise FileExistsError(
                f"{path} is one of the inputs, which are never overwritten: choose another name"
            )
        if not force:
            raise FileExistsError(f"{path} exists: choose another name, or overwrite it with force=True")
    try:
        _partial_name(path).touch()
    except OSError as error:
        raise OSError(f"{path}: cannot write there ({error.strerror}); choose another folder") from None
    finally:
        _remove_leftovers(path, os.getpid())


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A hidden file beside `path`, which takes its name once it is safely on the disk."""
    path = path.resolve()
    partial = _partial_name(path)
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(
            f"{path}: writing failed ({error.strerror or error}); free some space or choose another folder"
        ) from None
    finally:
        partial.unlink(missing_ok=True)


def _partial_name(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{os.getpid()}.{secrets.token_hex(4)}.partial")


def _remove_leftovers(path: Path, own_process: int) -> None:
    """What this process, or a killed one, began to write under this name."""
    for leftover in path.parent.glob(f".{glob.escape(path.name[:100])}.*.*.partial"):
        with suppress(OSError, ValueError):
            process = int(leftover.name.split(".")[-3])
            if process == own_process or not psutil.pid_exists(process):
                leftover.unlink()
