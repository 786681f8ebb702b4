"""Turns folders, lists and globs into the files that hold frames."""

import glob
import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

_SUFFIXES = {
    "picture": "png apng jpg jpeg jpe jfif mpo webp avif jp2 j2k bmp dib gif tga",
    "heif": "heic heif hif",
    "netpbm": "pbm pgm ppm pnm pam pfm",
    "tiff": "tif tiff btf tf2 tf8 gtif gtiff lsm stk",
    "npy": "npy",
    "fits": "fits fit fts fz",
    "ser": "ser",
    "video": "mp4 m4v mov avi mkv webm mpg mpeg mts m2ts ts wmv flv ogv 3gp y4m mxf "
    "mod tod vob m2v m2t dv divx asf 3g2 f4v qt nut mjpg mjpeg h264 264 h265 265 hevc",
    "raw": "dng cr2 cr3 crw nef nrw arw sr2 srf raf orf rw2 rwl pef srw 3fr iiq erf kdc mrw mos "
    "dcr k25 mef fff ori",
}
FAMILIES = {f".{suffix}": family for family, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
SIDECARS = {
    f".{suffix}"
    for suffix in "xmp aae thm lrv pp3 dop json txt csv xml yml yaml md log ini db html npz h wcs".split()  # noqa: SIM905
}
SIDECARS |= {".tsv", ".dat", ".tfw", ".prj", ".ovr", ".msk"}

# The word that marks a FITS file as another's weight map, as in 1.wht.fits or 1_weight.fits.
WEIGHT_WORD = re.compile(r"[._-](wht|wgt|weights?|ivar|invvar|ivm)(?=[._-])", re.IGNORECASE)


def is_weight_name(name: str) -> bool:
    return bool(WEIGHT_WORD.search(name) or WEIGHT_WORD.match(f"_{name}"))


def family_of(path: Path) -> str | None:
    name = path.name.lower()
    return "fits" if re.search(r"\.(fits?|fts)\.(gz|bz2)$", name) else FAMILIES.get(Path(name).suffix)


def natural_key(path: Path) -> tuple[list[str | int], str]:
    """Sorts 2 before 10, whatever the letter case."""
    parts = re.split(r"([0-9]+)", str(path).casefold())
    return [int(part) if number % 2 else part for number, part in enumerate(parts)], str(path)


def frame_files(inputs: Iterable[PathLike]) -> list[Path]:
    """In natural order, however they were listed: a shell expands a glob with 10 before 2."""
    given = [Path(each).expanduser() for each in inputs]
    if not given:
        raise ValueError("no input: give a folder, files, a glob or a video")
    files = [file for path in given for file in _expanded(path)]
    # A shell's `*` brings sidecars too.
    files = [file for file in files if not _is_beside_frames(file)] or files
    for file in files:
        if family_of(file) is None:
            raise ValueError(
                f"{file}: not a known kind of frame; give PNG, JPEG, WebP, AVIF, HEIC, netpbm, TIFF, .npy, "
                "FITS, SER, camera raw or video, with its usual ending"
            )
    return sorted({file.absolute(): file for file in files}.values(), key=natural_key)


def without_companions(files: list[Path]) -> list[Path]:
    """Cameras save a JPEG beside each raw file, and phones a clip beside each picture."""
    for better, lesser, what in (
        (("raw",), ("picture", "heif"), "RAW+JPEG"),
        (("picture", "heif"), ("video",), "live photos"),
    ):
        stems = {file.with_suffix("") for file in files if family_of(file) in better}
        if paired := [file for file in files if family_of(file) in lesser and file.with_suffix("") in stems]:
            warnings.warn(f"these are {what}, so {paired[0].name} and its like are passed over", stacklevel=5)
            files = [file for file in files if file not in paired]
    return files


def frames_in(folder: Path) -> list[Path]:
    return [file for file in folder.iterdir() if _holds_frames(file)]


def _expanded(path: Path) -> list[Path]:
    if path.is_dir():
        if not (found := frames_in(path)):
            if any(each.is_dir() and not each.name.startswith(".") for each in path.iterdir()):
                raise FileNotFoundError(
                    f"{path}: this folder holds no frames, only subfolders; give one of them, "
                    "or use `gpusr batch` for all"
                )
            raise FileNotFoundError(
                f"{path}: this folder holds no frames; give the folder with the pictures in it"
            )
        return found
    if path.exists():
        return [path]
    # Each letter in either case, except inside the pattern's own [...].
    any_case = re.sub(
        r"\[[^\]]*\]|[A-Za-z]",
        lambda m: m[0] if len(m[0]) > 1 else f"[{m[0].lower()}{m[0].upper()}]",
        path.name,
    )
    patterns = [str(path.parent / any_case), str(Path(glob.escape(str(path.parent))) / any_case)]
    matches = {match for pattern in patterns for match in glob.glob(pattern, recursive=True)}  # noqa: PTH207
    if not re.search(r"[*?\[]", str(path)) or not (
        found := [Path(m) for m in matches if _holds_frames(Path(m))]
    ):
        raise FileNotFoundError(f"{path}: no such file, and no frames match; check the path")
    return found


def _holds_frames(path: Path) -> bool:
    return family_of(path) is not None and not path.name.startswith(".") and not path.is_dir()


def _is_beside_frames(path: Path) -> bool:
    return path.name.startswith(".") or path.suffix.lower() in SIDECARS or not path.suffix
