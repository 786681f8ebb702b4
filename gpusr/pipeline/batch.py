"""Reconstructs every burst of a folder, with one back end, and goes on past those that fail."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from ..io.disk.atomic import replacing
from ..io.disk.digests import burst_digest
from ..io.disk.paths import family_of
from ..io.writing import FORMATS
from ..operators.backend import keeping_device
from ..report.index import INDEX, Row, as_index, index_path
from ..runtime.progress import Progress, Reporter
from ..tiling.cluster import connect
from .files import PICTURE_OPTIONS, Job
from .grouping import Group, find_groups
from .naming import Choice, choose
from .records import RECORDS, Record, read_records
from .request import check_options
from .slots import REPORTS, Slot, report_paths

# By default a raw burst goes back to a raw developer, and FITS stays FITS.
USUAL_FORMATS = {"raw": "dng", "fits": "fits"}
# For each stage, about how much of a burst's time is gone when it begins and when it ends.
STAGES = {"reading": (0, 0.05), "registering": (0.05, 0.15), "tuning": (0.2, 0.35), "solving": (0.35, 0.95)}
THUMBNAIL_SIDE = 480  # in pixels
# These say where the work is done, and not which picture is wanted.
MACHINE_OPTIONS = ("backend", "memory", "workers", "scheduler")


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

    def plan(self, bursts: list[Group], progress: Reporter | None) -> list[Choice]:
        """Where each result goes, and whether it is there already. Nothing is written."""
        steps = Progress(progress)
        wishes = []
        for number, group in enumerate(bursts):
            steps.report("recognising", number, len(bursts))
            wishes.append(self._wish(group))
        return choose(wishes, read_records(self.folder))

    def run(self, groups: list[Group], progress: Reporter | None) -> list[Row]:
        """The page of thumbnails is renewed after each burst."""
        for name in (REPORTS, RECORDS):
            (self.folder / name).mkdir(parents=True, exist_ok=True)
        bursts = [group for group in groups if group.is_burst]
        choices = self.plan(bursts, progress)
        records = read_records(self.folder)
        earlier = self._earlier_rows(records)
        options = self.job.options
        rows = []
        with keeping_device(), connect(options.get("workers"), options.get("scheduler")) as cluster:
            job = replace(self.job, options={**options, "workers": None, "scheduler": cluster})
            reporters = _over_the_whole(bursts, progress)
            for group, (slot, is_skipped), report in zip(bursts, choices, reporters, strict=True):
                if is_skipped:
                    record = records[slot.name]
                    links = self._links(slot.name, slot.output)
                    rows.append(Row(slot.name, "skipped", record.verdict, record.text, links))
                else:
                    rows.append(self._attempt(replace(job, inputs=group.files), slot, report))
                self._write_index(rows, earlier)
        return rows

    @property
    def _card(self) -> str:
        return self.job.inputs[0].resolve().name

    def _wish(self, group: Group) -> Slot:
        ending = self.ending or USUAL_FORMATS.get(family_of(group.files[0]) or "", "tif")
        options = [
            (name, str(value))
            for name, value in sorted(self.job.options.items())
            if value is not None and name not in MACHINE_OPTIONS
        ]
        return Slot(
            self.folder,
            group.name,
            ending.lstrip("."),
            burst_digest(group.files),
            flags=str([self.depth, self.job.selection, *options]),
            with_variance=bool(self.job.options.get("variance")),
            force=self.force,
        )

    def _attempt(self, job: Job, slot: Slot, progress: Reporter | None) -> Row:
        try:
            with warnings.catch_warnings(record=True) as caught, slot.drafting() as draft:
                warnings.simplefilter("always", UserWarning)
                # Only the draft is written here. `publish` decides whether it may replace anything.
                result = job.run(slot.output, self.depth, force=True, progress=progress, draft=draft.output)
                page, picture, facts = draft.reports
                result.save_report(page)
                with replacing(picture) as file:
                    file.write(result._picture(THUMBNAIL_SIDE, "JPEG"))
                result.save_report(facts)
                if burst_digest(job.inputs) != slot.burst:
                    raise RuntimeError("its files changed during the run: run the same command again")
                assessment = result.facts["assessment"]
                gain = "" if assessment["gain_db"] is None else f", {assessment['gain_db']:+.1f} dB"
                verdict = assessment["verdict"] + gain
                slot.publish(draft, self._card, verdict, assessment["text"])
        except Exception as error:
            return Row(slot.name, "failed", "", " ".join(str(error).split()) or type(error).__name__)
        finally:
            for each in caught:
                warnings.warn(f"{slot.name}: {each.message}", each.category, stacklevel=2)
        return Row(slot.name, "done", verdict, assessment["text"], self._links(slot.name, slot.output))

    def _links(self, name: str, output: Path) -> tuple[str, ...]:
        page, picture, _ = report_paths(self.folder, name)
        return tuple(each.relative_to(self.folder).as_posix() for each in (output, page, picture))

    def _earlier_rows(self, records: dict[str, Record]) -> list[tuple[str, Row]]:
        """The results that are still there with their reports, each after the name of its card."""
        rows = []
        for name, record in records.items():
            for result in reversed(record.finished):
                links = self._links(name, self.folder / result)
                if all((self.folder / link).is_file() for link in links):
                    rows.append((record.card, Row(name, "done", record.verdict, record.text, links)))
                    break
        return rows

    def _write_index(self, rows: list[Row], earlier: list[tuple[str, Row]]) -> None:
        path = index_path(self.folder)
        if path.name != INDEX and not path.exists():
            warnings.warn(
                f"{self.folder / INDEX} may hold other work, and stays; the thumbnails are in {path.name}",
                stacklevel=2,
            )
        shown = {row.name for row in rows if row.links}
        others = [(card, row) for card, row in earlier if row.name not in shown]
        with replacing(path) as file:
            file.write(as_index(self._card, rows, others))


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
