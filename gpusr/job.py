"""Work that goes from files to files, as the commands ask for it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .alignment import register
from .arrays import HostArray
from .burst import Burst, as_burst, checked_masks
from .display.report import REPORT_SUFFIXES
from .io import transforms as transform_files
from .io.atomic import check_destination
from .io.calibration import read_lens
from .io.paths import frame_files
from .io.reading import is_result, read_frames
from .io.text import read_table
from .io.writing import check_output
from .options import checked_region
from .progress import Progress, Reporter
from .reconstruction import reconstruct
from .registration.outcome import Registration
from .result import Result


@dataclass(frozen=True)
class Job:
    """Everything that must be read, or that refers to what is read."""

    inputs: Sequence[Path]
    frames: slice | None = None
    roi: tuple[int, ...] | None = None
    reference: str | None = None
    masks: Path | None = None
    cfa: str | None = None
    lens: Path | None = None
    transforms: Path | None = None
    dark: Path | None = None
    flat: Path | None = None
    psf: str | None = None
    memory: str | None = None

    def run(
        self,
        output: Path,
        depth: str | None,
        reports: Sequence[Path],
        *,
        force: bool,
        progress: Reporter | None,
        zoom: float,
        **options: Any,
    ) -> Result:
        """Reconstruct and save. Until then, finished tiles wait in a hidden folder beside the output."""
        check_output(output, depth, self.protected(output), force=force)
        for report in reports:
            check_destination(report, REPORT_SUFFIXES, self.protected(report), force=force)
        start = time.perf_counter()
        loaded = self.load(progress)
        steps, burst = Progress(progress), loaded["frames"]
        steps.seconds["reading"] = time.perf_counter() - start
        region = checked_region(self.roi, burst.frames.shape[1:3], zoom)
        shape = (*(round(side * zoom) for side in region.shape), *burst.frames.shape[3:])
        check_output(output, depth, shape=shape, force=force)
        checkpoint = output.with_name(f".{output.name[:100]}.gpusr-job")
        result = reconstruct(**loaded, zoom=zoom, checkpoint=checkpoint, progress=progress, **options)
        steps.seconds |= result.facts["seconds"]
        with steps.stage("writing"):
            result.save(output, depth=depth, force=force)
        result.facts["seconds"] = steps.seconds
        for report in dict.fromkeys(reports):
            with steps.stage("reporting"):
                result.save_report(report, force=force)
        return result

    def register(self, output: Path, motion: str, *, force: bool, progress: Reporter | None) -> Registration:
        check_destination(output, transform_files.SUFFIXES, self.protected(output), force=force)
        found = register(**self.load(progress), motion=motion, progress=progress)
        found.save(output, force=force)
        return found

    def load(self, progress: Reporter | None) -> dict[str, Any]:
        """The frames and whatever else was given, as keywords of `reconstruct`."""
        motion = self.transforms and Registration.load(self.transforms)
        burst = read_frames(self.inputs, frames=self.frames, memory=self.memory, progress=progress)
        burst = as_burst(burst, self.cfa)
        if motion and self.transforms:
            motion = transform_files.for_frames(motion, burst.names, self.frames, self.transforms)
        given = {
            "frames": burst,
            "transforms": motion,
            "masks": self.masks and self._read_masks(self.masks, burst),
            "roi": self.roi,
            "reference": None if self.reference is None else _frame_number(self.reference, burst),
            "lens": self.lens and read_lens(self.lens, (burst.frames.shape[1], burst.frames.shape[2])),
            "dark": self.dark and self._read_all(self.dark),
            "flat": self.flat and self._read_all(self.flat),
            "psf": None if self.psf is None else _read_psf(self.psf),
            "memory": self.memory,
        }
        return {name: value for name, value in given.items() if value is not None}

    def protected(self, destination: Path) -> list[Path]:
        """The files that must not be overwritten. An earlier result among the frames is none of them."""
        frames = frame_files(self.inputs)
        if len(frames) > 1 and destination.is_file() and is_result(destination):
            frames = []
        pictures = [
            file for path in (self.masks, self.dark, self.flat) if path for file in frame_files([path])
        ]
        return [*frames, *pictures, *(Path(path) for path in (self.lens, self.transforms, self.psf) if path)]

    def _read_all(self, path: Path) -> HostArray:
        return read_frames(path, frames=slice(None), memory=self.memory).frames

    def _read_masks(self, path: Path, burst: Burst) -> HostArray:
        masks = self._read_all(path)
        if len(masks) not in (1, len(burst)) and self.frames is not None:
            masks = masks[self.frames]
        if len(masks) not in (1, len(burst)) or masks.shape[1:3] != burst.frames.shape[1:3]:
            given, wanted = ("{0} of {2}×{1}".format(*each.shape) for each in (masks, burst.frames))
            raise ValueError(
                f"{path}: the masks are {given}, and the frames {wanted}; give one, or one for each frame"
            )
        return checked_masks(masks if masks.ndim == 3 else masks.max(axis=3), burst)


def _frame_number(text: str, burst: Burst) -> int | str:
    if Path(text).name in burst.names:
        return burst.names.index(Path(text).name)
    return int(text) if text.isdecimal() else text


def _read_psf(text: str) -> float | HostArray:
    try:
        return float(text)
    except ValueError:
        path = Path(text)
    if path.suffix.lower() not in (".txt", ".csv"):
        kernels = read_frames(path).frames
        return kernels[0] if len(kernels) == 1 else kernels
    rows = read_table(path).rows
    if len({len(row) for row in rows}) != 1:
        raise ValueError(f"{path}: its rows of numbers are missing or differ in length; give one kernel")
    return np.array(rows)
