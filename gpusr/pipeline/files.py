"""Work that goes from files to files, as the commands ask for it."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..camera.burst import Burst, as_burst
from ..io.disk.atomic import check_destination
from ..io.disk.lock import locked
from ..io.disk.paths import family_of, frame_files
from ..io.masks import masks_for
from ..io.reading import is_result, read_companions, read_frames, read_lights
from ..io.source import Source
from ..io.tables import transforms as transform_files
from ..io.tables.calibration import read_lens
from ..io.tables.text import read_grid
from ..io.writing import check_output
from ..operators.backend import Backend
from ..registration.outcome import Registration, for_frames
from ..report.page import REPORT_SUFFIXES
from ..runtime.arrays import HostArray
from ..runtime.memory import budget_in_bytes
from ..runtime.progress import Progress, Reporter
from ..tiling.plan import MARGINS, Planner
from .alignment import register
from .checks import checked_region, kept_count
from .extent import REFERENCE
from .grouping import count_bursts
from .outline import Outline, outline
from .reconstruction import fulfil
from .request import Request
from .result import Result
from .supplied import WCS

PICTURE_OPTIONS = ("masks", "dark", "flat")
FILE_OPTIONS = (*PICTURE_OPTIONS, "lens", "transforms", "psf", "extent")
RAW_DECODING_BYTES = 4  # for each site: LibRaw's samples, and their copy


@dataclass(frozen=True)
class Job:
    """`options` are keywords of `reconstruct`, as flags give them: with paths in place of arrays."""

    inputs: Sequence[Path]
    selection: slice | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    def run(
        self,
        output: Path,
        depth: str | None = None,
        reports: Sequence[Path] = (),
        *,
        force: bool,
        progress: Reporter | None,
        draft: Path | None = None,
    ) -> Result:
        """Reconstruct and save. Until then, the work so far waits in a hidden folder beside the output.

        With a `draft`, the result is saved there instead, and the caller moves it to `output`.
        """
        self._check_outputs(output, depth, reports, force)
        with locked(output.with_name(f".{output.name[:100]}.gpusr-lock"), output):
            start = time.perf_counter()
            steps = Progress(progress)
            keywords = self._load_for(output, depth, force, progress)
            steps.seconds["reading"] = time.perf_counter() - start
            request = Request(**keywords, checkpoint=job_folder(output), progress=progress)
            result = fulfil(request, with_light=output.suffix.lower() == ".dng")
            steps.seconds |= result.facts["seconds"]
            with steps.stage("writing"):
                result.save(draft or output, depth=depth, force=force)
            result.facts["seconds"] = steps.seconds
            for report in dict.fromkeys(reports):
                with steps.stage("reporting"):
                    result.save_report(report, force=force)
        return result

    def outline(
        self,
        output: Path,
        depth: str | None,
        reports: Sequence[Path],
        *,
        force: bool,
        progress: Reporter | None,
    ) -> Outline:
        """Read and check all that `run` would, and stop there."""
        self._check_outputs(output, depth, reports, force)
        return outline(Request(**self._load_for(output, depth, force, progress)))

    def register(self, output: Path, *, force: bool, progress: Reporter | None) -> Registration:
        check_destination(output, transform_files.SUFFIXES, self.protected(output), force=force)
        registration = register(**self.load(progress), progress=progress)
        registration.save(output, force=force)
        return registration

    def load(self, progress: Reporter | None) -> dict[str, Any]:
        """The frames, and the options with their files read."""
        keywords = {name: value for name, value in self.options.items() if value is not None}
        # Before the frames, which take long to read.
        by_wcs = str(keywords.get("transforms")).lower() == WCS
        motion = (
            Registration.load(keywords["transforms"]) if "transforms" in keywords and not by_wcs else None
        )
        # The sharpest frames are sought in all of a film, not only in its beginning.
        selection = self.selection or (slice(None) if "keep" in keywords else None)
        burst = read_lights(
            self.inputs, selection, keywords.get("memory"), progress, keywords.get("cfa"), self._check_raws
        )
        burst = as_burst(burst, keywords.get("cfa"))
        if burst.cfa:  # Else it stays, since "none" also says that the frames need not be looked at for one.
            keywords.pop("cfa", None)
        calibration = partial(read_companions, memory=keywords.get("memory"), colour=burst.frames.ndim == 4)
        readers: dict[str, Callable[[Any], object]] = {
            "transforms": lambda path: (
                for_frames(motion, burst.names, self.selection, path) if motion else WCS
            ),
            "masks": lambda path: masks_for(burst, path, self.selection, keywords.get("memory")),
            "reference": lambda text: _frame_number(text, burst),
            "lens": lambda path: read_lens(path, (burst.frames.shape[1], burst.frames.shape[2])),
            "dark": calibration,
            "flat": calibration,
            "psf": _read_psf,
        }
        read = {name: reader(keywords[name]) for name, reader in readers.items() if name in keywords}
        return keywords | read | {"frames": burst}

    def protected(self, destination: Path) -> list[Path]:
        """The files that must not be overwritten. An earlier result among the frames is none of them."""

        def pictures(inputs: Sequence[Path]) -> list[Path]:
            files = frame_files(inputs)
            return [] if len(files) > 1 and destination.is_file() and is_result(destination) else files

        frames = pictures(self.inputs)
        paths = {name: Path(value) for name, value in self.options.items() if name in FILE_OPTIONS and value}
        for name, path in paths.items():
            frames += pictures([path]) if name in PICTURE_OPTIONS else [path]
        return frames

    def _check_outputs(self, output: Path, depth: str | None, reports: Sequence[Path], force: bool) -> None:
        check_output(
            output, depth, self.protected(output), force=force, variance=bool(self.options.get("variance"))
        )
        for report in reports:
            check_destination(report, REPORT_SUFFIXES, self.protected(report), force=force)

    def _load_for(
        self, output: Path, depth: str | None, force: bool, progress: Reporter | None
    ) -> dict[str, Any]:
        """Refuses an output that cannot hold the result of these frames."""
        keywords = self.load(progress)
        is_folder = len(self.inputs) == 1 and self.inputs[0].is_dir()
        is_plain = (
            not {"transforms", "keep"} & set(keywords) and keywords.get("extent", REFERENCE) == REFERENCE
        )
        if is_folder and is_plain and (count := count_bursts(keywords["frames"])) > 1:
            warnings.warn(
                f"{self.inputs[0]} seems to hold {count} bursts, which are taken as one; "
                "`gpusr batch` makes a result of each",
                stacklevel=3,
            )
        frames = keywords["frames"].frames
        zoom = keywords.get("zoom", Request.zoom)
        region = checked_region(keywords.get("roi"), frames.shape[1:3], zoom)
        shape = (*(round(side * zoom) for side in region.shape), *frames.shape[3:])
        check_output(output, depth, shape=shape, force=force)
        return keywords

    def _check_raws(self, count: int, first: Source) -> None:
        """They take long to decode, so a budget that is too small is refused before."""
        options = {name: value for name, value in self.options.items() if value is not None}
        method = options.get("method", Request.method)
        zoom = options.get("zoom", Request.zoom)
        if not first.is_raw or "memory" not in options or method not in MARGINS:
            return
        shape = (first.shape[0], first.shape[1])
        budget = budget_in_bytes(options["memory"])
        # The region lies in the upright frame, and only its size matters here.
        region = checked_region(options.get("roi"), (max(shape),) * 2 if "roi" in options else shape, zoom)
        region = region._replace(x=0, y=0).clipped(checked_region(None, shape))
        Planner(method, options.get("solver", Request.solver), 3, Backend("cpu"), budget).check_budget(
            shape,
            kept_count(options.get("keep"), count),
            region,
            zoom,
            registering="transforms" not in options,
            decoding=RAW_DECODING_BYTES * shape[0] * shape[1],
        )


def job_folder(output: Path) -> Path:
    return output.with_name(f".{output.name[:100]}.gpusr-job")


def _frame_number(text: str, burst: Burst) -> int | str:
    if Path(text).name in burst.names:
        return burst.names.index(Path(text).name)
    return int(text) if text.isdecimal() else text


def _read_psf(text: str) -> float | HostArray:
    try:
        return float(text)
    except ValueError:
        path = Path(text)
    if family_of(path) is None:
        return np.array(read_grid(path))
    kernels = read_frames(path).frames
    # A colour picture keeps its four axes, so that it is refused and not taken for a stack.
    return kernels[0] if len(kernels) == 1 and kernels.ndim == 3 else kernels
