"""Reconstructs every burst of a folder, with one back end, and goes on past those that fail."""

import json
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ..io.atomic import replacing
from ..io.paths import family_of
from ..io.reading import is_result
from ..io.writing import FORMATS
from ..operators.backend import keeping_device
from ..report.index import Row, as_index
from ..runtime.progress import Reporter
from ..tiling.cluster import connect
from .files import PICTURE_OPTIONS, Job
from .grouping import Group, find_groups
from .request import check_options

INDEX, REPORTS = "index.html", "reports"
# By default a raw burst goes back to a raw developer, and FITS stays FITS.
USUAL_FORMATS = {"raw": "dng", "fits": "fits"}
# For each stage, about how much of a burst's time is gone when it begins and when it ends.
STAGES = {"reading": (0, 0.05), "registering": (0.05, 0.15), "tuning": (0.2, 0.35), "solving": (0.35, 0.95)}
THUMBNAIL_SIDE = 480  # in pixels


@dataclass(frozen=True)
class Batch:
    job: Job  # whose one input is the folder
    folder: Path  # of the results
    ending: str | None
    depth: str | None
    force: bool

    def groups(self, progress: Reporter | None) -> list[Group]:
        """Options that no burst could take are refused first."""
        if self.ending and f".{self.ending.lower().lstrip('.')}" not in FORMATS:
            raise ValueError(
                f"there is no format {self.ending!r}: choose one of png, tif, jpg, dng, fits and npy"
            )
        check_options(self.job.options)
        given = [Path(value) for name, value in self.job.options.items() if name in PICTURE_OPTIONS and value]
        groups = find_groups(self.job.inputs[0], [self.folder, self.folder / REPORTS, *given], progress)
        if not any(group.is_burst for group in groups):
            raise FileNotFoundError(
                f"{self.job.inputs[0]} holds no burst: give a folder of bursts, clips or subfolders"
            )
        return groups

    def output(self, group: Group) -> Path:
        ending = self.ending or USUAL_FORMATS.get(family_of(group.files[0]) or "", "tif")
        return self.folder / f"{group.name}.{ending.lstrip('.')}"

    def is_finished(self, group: Group) -> bool:
        return not self.force and self._stored(group) is not None

    def run(self, groups: list[Group], progress: Reporter | None) -> list[Row]:
        """The page of thumbnails is renewed after each burst."""
        (self.folder / REPORTS).mkdir(parents=True, exist_ok=True)
        bursts, rows, options = [group for group in groups if group.is_burst], [], self.job.options
        with keeping_device(), connect(options.get("workers"), options.get("scheduler")) as cluster:
            job = replace(self.job, options={**options, "workers": None, "scheduler": cluster})
            for group, report in zip(bursts, _over_the_whole(bursts, progress), strict=True):
                stored = None if self.force else self._stored(group)
                rows.append(stored._replace(state="skipped") if stored else self._attempt(job, group, report))
                with replacing(self.folder / INDEX) as file:
                    file.write(as_index(self.job.inputs[0].resolve().name, rows))
        return rows

    def _attempt(self, job: Job, group: Group, progress: Reporter | None) -> Row:
        output, (page, picture, facts) = self.output(group), self._reports(group)
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                facts.unlink(missing_ok=True)
                # A result without its report is from a run that was stopped. Any other file stays.
                force = self.force or (output.exists() and is_result(output))
                result = replace(job, inputs=group.files).run(
                    output, self.depth, force=force, progress=progress
                )
                result.save_report(page, force=True)
                with replacing(picture) as file:
                    file.write(result._picture(THUMBNAIL_SIDE, "JPEG"))
                result.save_report(facts, force=True)  # It comes last, and so marks the burst as finished.
        except Exception as error:
            return Row(group.name, "failed", "", " ".join(str(error).split()) or type(error).__name__)
        finally:
            for each in caught:
                warnings.warn(f"{group.name}: {each.message}", each.category, stacklevel=2)
        return self._stored(group) or Row(group.name, "failed", "", "its result has vanished")

    def _reports(self, group: Group) -> list[Path]:
        return [self.folder / REPORTS / f"{group.name}.{ending}" for ending in ("html", "jpg", "json")]

    def _stored(self, group: Group) -> Row | None:
        output, (page, picture, facts) = self.output(group), self._reports(group)
        with suppress(OSError, ValueError, KeyError):
            assessment = json.loads(facts.read_bytes())["assessment"]
            gain = "" if assessment["gain_db"] is None else f", {assessment['gain_db']:+.1f} dB"
            links = tuple(each.relative_to(self.folder).as_posix() for each in (output, page, picture))
            if output.is_file():
                return Row(group.name, "done", assessment["verdict"] + gain, assessment["text"], links)
        return None


def _over_the_whole(bursts: list[Group], progress: Reporter | None) -> Iterator[Reporter | None]:
    """For each burst, a reporter whose fractions are of all the work, judged by the files' sizes."""
    sizes = [sum(file.stat().st_size for file in group.files if file.exists()) + 1 for group in bursts]
    for number, group in enumerate(bursts):

        def report(stage: str, fraction: float, number: int = number, name: str = group.name) -> None:
            if progress and stage in STAGES:
                first, last = STAGES[stage]
                done = sum(sizes[:number]) + sizes[number] * (first + fraction * (last - first))
                progress(f"{number + 1} of {len(bursts)}: {name}", done / sum(sizes))

        yield report if progress else None
