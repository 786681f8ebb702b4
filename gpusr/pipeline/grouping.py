"""Finds the bursts in a folder: by subfolder, by file, by the time of capture, or else by what they show."""

import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from scipy.stats import rankdata

from ..camera.burst import Burst
from ..io.disk.paths import family_of, frames_in, natural_key, without_companions
from ..io.metadata.exif import taken_at
from ..io.reading import is_result, read_frames, source_of
from ..runtime.arrays import HostArray
from ..runtime.filters import blurred
from ..runtime.progress import Progress, Reporter
from ..runtime.spill import thumbnail
from ..runtime.threads import parallel_map

# In seconds, beyond the exposure: the longest pause within a burst. Many clocks give only whole seconds.
LONGEST_PAUSE = 3
# A pause of so many times the folder's usual one ends a slower series too, such as a night's exposures.
USUAL_PAUSES = 4
# In pixels: the side of the overview in which two pictures are compared.
OVERVIEW_SIDE = 96
# As a share of that side: how far the view may move from one frame to the next.
LONGEST_MOVE = 1 / 4
# The correlation of two overviews' detail. Unrelated pictures stay below it.
LEAST_LIKENESS = 0.35


class Group(NamedTuple):
    name: str
    files: list[Path]
    is_burst: bool  # or else a single picture


class Glance(NamedTuple):
    """What grouping needs of one picture."""

    time: float | None  # in seconds
    exposure: float  # in seconds
    overview: HostArray

    @classmethod
    def of(cls, burst: Burst, index: int) -> "Glance":
        metadata = burst.metadata[index]
        picture = np.atleast_3d(thumbnail(burst.frames[index], 8 * OVERVIEW_SIDE))
        grey = np.nan_to_num(picture.mean(axis=2, dtype=np.float32))
        small = cv2.resize(grey, (OVERVIEW_SIDE,) * 2, interpolation=cv2.INTER_AREA)
        # Ranks do not change with the exposure, and a plain difference does justice to a few stars.
        ranks = rankdata(small).reshape(small.shape).astype(np.float32)
        overview = np.array([blurred(each, 1) - blurred(each, 4) for each in (ranks, small)])
        return cls(taken_at(metadata.exif), metadata.exposure.seconds or 0, overview)


def find_groups(folder: Path, passed_over: Collection[Path], progress: Reporter | None) -> list[Group]:
    """In natural order, with names that differ even in a file system that ignores case."""
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is no folder: give the one that holds the bursts")
    places = list(_folders(folder, {each.resolve() for each in passed_over}))
    steps = Progress(progress)
    done = iter(range(2**62))
    total = sum(len(files) for _, files in places)
    groups: dict[str, Group] = {}
    for place, files in places:
        parts = place.relative_to(folder).parts
        own = list(_split(files, lambda: steps.report("grouping", next(done), total), is_sorted=bool(parts)))
        for files, is_burst in own:
            is_whole = len(own) == 1 and len(files) > 1
            stem = (
                "-".join(parts or [folder.resolve().name]) if is_whole else "-".join([*parts, files[0].stem])
            )
            names = (f"{stem}-{number}" if number > 1 else stem for number in range(1, len(groups) + 3))
            name = next(each for each in names if each.casefold() not in (*groups, "index"))
            groups[name.casefold()] = Group(name, files, is_burst)
    return list(groups.values())


def count_bursts(burst: Burst) -> int:
    """How many the files of one folder would make."""
    paths = [each.path for each in burst.metadata]
    if any(path and family_of(path) in ("video", "ser") for path in paths) or len(set(paths)) < len(paths):
        return len({path for path in paths if path and family_of(path) in ("video", "ser")}) or 1
    runs = _runs([*parallel_map(partial(Glance.of, burst), range(len(burst)))])
    return sum(len(run) > 1 for run in runs)


def _folders(folder: Path, passed_over: set[Path]) -> Iterator[tuple[Path, list[Path]]]:
    passed_over.add(folder.resolve())  # Links may lead in a circle.
    if files := [each for each in frames_in(folder) if each.resolve() not in passed_over]:
        yield folder, sorted(files, key=natural_key)
    for each in sorted(folder.iterdir(), key=natural_key):
        if each.is_dir() and not each.name.startswith(".") and each.resolve() not in passed_over:
            yield from _folders(each, passed_over)


def _split(
    files: list[Path], tick: Callable[[], None], *, is_sorted: bool
) -> Iterator[tuple[list[Path], bool]]:
    """A file that cannot be read stays with its neighbours, so that their burst fails with its name.

    In a subfolder, which someone has sorted, so does one that has no time and is merely unlike them.
    """
    pictures: list[tuple[Path, tuple[object, ...], Glance | None]] = []
    for file in without_companions(_without_results_of_namesakes(files)):
        tick()
        kind = pictures[-1][1] if pictures else ()
        glance = None
        with (
            suppress(ValueError, OSError, RuntimeError, ImportError),
            warnings.catch_warnings(action="ignore"),
        ):
            is_film = family_of(file) in ("video", "ser")
            source = None if is_film else source_of(file)
            if source and (source.is_result or source.is_weight_map):
                continue
            if source is None or source.count > 1:
                yield [file], True
                continue
            glance = Glance.of(read_frames(file), 0)
            kind = family_of(file), source.is_placed or sorted(source.shape[:2])
        pictures.append((file, kind, glance))
    first = next((kind for _, kind, _ in pictures if kind), ())
    for _, alike in groupby(pictures, key=lambda each: each[1] or first):
        own, _, glances = zip(*alike, strict=True)
        runs = _runs(list(glances))
        if is_sorted and all(each is None or each.time is None for each in glances):
            starts = [0, *[run[0] for run in runs if len(run) > 1][1:], len(own)]
            runs = [list(range(*ends)) for ends in pairwise(starts)]
        for run in runs:
            yield [own[index] for index in run], len(run) > 1 or glances[run[0]] is None


def _without_results_of_namesakes(files: list[Path]) -> list[Path]:
    """A result clip.jpg would pass for a live photo, and hide the clip.mp4 that it was made from."""
    stems = Counter(file.stem for file in files)
    suspects = [file for file in files if stems[file.stem] > 1 and family_of(file) in ("raw", "picture")]
    results = set()
    for file in suspects:
        # A file that cannot be opened is reported when its burst is read.
        with suppress(RuntimeError, ImportError), warnings.catch_warnings(action="ignore"):
            if is_result(file):
                results.add(file)
    return [file for file in files if file not in results]


def _runs(glances: list[Glance | None]) -> list[list[int]]:
    def pause(index: int) -> float | None:
        before = glances[index - 1]
        after = glances[index]
        if before is None or after is None or before.time is None or after.time is None:
            return None
        return abs(after.time - before.time) - max(before.exposure, after.exposure)

    @cache
    def is_alike(first: int, second: int) -> bool:
        ours, theirs = (glances[each] if 0 <= each < len(glances) else None for each in (first, second))
        return (
            ours is not None
            and theirs is not None
            and _likeness(ours.overview, theirs.overview) > LEAST_LIKENESS
        )

    pauses = [pause(index) for index in range(1, len(glances))]
    usual = np.median([each for each in pauses if each is not None] or [0])
    runs = [[0]]
    for index, seconds in enumerate(pauses, 1):
        if seconds is not None and not LONGEST_PAUSE < seconds <= USUAL_PAUSES * usual:
            goes_on = seconds <= LONGEST_PAUSE
        else:  # One spoiled frame does not end a burst.
            neighbours = (index - 1, index), (index - 2, index), (index - 1, index + 1)
            goes_on = any(is_alike(*pair) for pair in neighbours) or not (
                glances[index] and glances[index - 1]
            )
        runs[-1:] = [[*runs[-1], index]] if goes_on else [runs[-1], [index]]
    return runs


def _likeness(ours: HostArray, theirs: HostArray) -> float:
    """The best normalised correlation of our middle with any part of theirs, by ranks or by values."""
    rim = round(LONGEST_MOVE * OVERVIEW_SIDE / 2)
    ranks, values = (
        cv2.matchTemplate(np.pad(second, rim), first[rim:-rim, rim:-rim], cv2.TM_CCOEFF_NORMED).max()
        if first.any()
        else 0
        for first, second in zip(ours, theirs, strict=True)
    )
    # A single strong edge can match by its values, so those must match twice as well.
    return float(max(ranks, values / 2))
