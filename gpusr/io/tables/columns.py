"""Which columns of a table hold the motion, and which names the frames."""

import re

import numpy as np

from ...geometry.homography import Floats
from .text import Table

NAMING = {"name", "file", "filename", "path", "frame", "image", "img", "exposure"}
NUMBERING = {"frame", "image", "img", "index", "idx", "id", "i", "n", "no", "nr", "number", "slice", ""}
SHIFTING = {"d", "t", "delta", "shift", "offset", "drift", "translation"}
ERRORS = {"err", "error", "sigma", "std", "sd", "rms", "var", "uncertainty"}
TURNING = {"angle", "rotation", "rot", "theta", "scale"}
AXES = ({"x", "col", "column"}, {"y", "row"})


def motion_columns(table: Table) -> tuple[Floats, list[str] | None]:
    """Rows of 2, 3 or 9 numbers, and each row's name or number if it has one. A header decides."""
    words = [_words(name) for name in table.header]
    entries = _matrix_entries(table)
    if chosen := _matrix_columns(entries) or _shift_columns(table, words):
        values = np.array(table.numbers(chosen))
        if len(chosen) == 6:
            values = np.hstack([values, np.tile([0, 0, 1], (len(values), 1))])
        return values, _labels(table, words, chosen)
    if 3 < len(entries) < 9:
        raise ValueError(
            f"{table.path}: its header names {len(entries)} entries of a matrix; "
            "give all of 3×3, or the first two rows"
        )
    filled = [column for column in range(len(table.rows[0].cells)) if any(table.texts(column))]
    chosen = [column for column in filled if table.is_numeric(column)]
    values = np.array(table.numbers(chosen))
    texts = [column for column in filled if column not in chosen]
    if values.shape[1] in (3, 10):
        counts_up = (np.diff(values[:, 0]) == 1).all() and values[0, 0] in (0, 1)
        if counts_up or values.shape[1] == 10 or (words and words[chosen[0]] & NUMBERING - {""}):
            return values[:, 1:], table.texts((texts or chosen)[0])
    if values.shape[1] == 3 and (texts or table.header) and not _are_blocks(values):
        raise ValueError(
            f"{table.path}: three columns hold numbers; name those of the shift x and y in a header"
        )
    return values, table.texts(texts[0]) if texts else None


def _words(name: str) -> set[str]:
    """`dx`, `ShiftX` and `x shift (px)` each give an axis and a kind."""
    name = re.sub(r"(?<![a-z])(d|t|δ|delta|shift|offset|drift)([xy])(?![a-z])", r"\1 \2", name)
    name = re.sub(r"(?<![a-z])([xy])(shift|offset|drift|err)", r"\1 \2", name).replace("δ", "delta")
    return set(re.findall(r"[a-z]+", name)) or {""}


def _shift_columns(table: Table, words: list[set[str]]) -> list[int]:
    chosen = []
    for axis in AXES:
        found = [column for column, each in enumerate(words) if each & axis and not each & ERRORS]
        found = [column for column in found if words[column] & SHIFTING] or found
        found = [column for column in found if words[column] & {"x", "y"}] or found
        if len(found) > 1:
            names = " and ".join(table.header[column] for column in found)
            raise ValueError(f"{table.path}: {names} could each be the shift; rename all but one")
        chosen += found
    if len(set(chosen)) < 2:
        return []
    for column, each in enumerate(words):
        if (
            each & TURNING
            and table.is_numeric(column)
            and np.any(np.array(table.numbers([column])) != ("scale" in each))
        ):
            raise ValueError(
                f"{table.path}: the column {table.header[column]} is more than a shift; "
                "give 3×3 matrices, or remove it"
            )
    return chosen


def _matrix_entries(table: Table) -> dict[tuple[int, int], int]:
    """The columns named like h11 or m02, by their place in the matrix."""
    matches = [re.fullmatch(r"[a-z]\W?_?(\d)\W*_?(\d)\W?", name) for name in table.header]
    return {(int(match[1]), int(match[2])): column for column, match in enumerate(matches) if match}


def _matrix_columns(entries: dict[tuple[int, int], int]) -> list[int]:
    """Row by row, if they make up a 3×3 matrix or its first two rows."""
    first = min(entries, default=(0, 0))[0]
    expected = [(first + place // 3, first + place % 3) for place in range(len(entries))]
    whole = len(entries) in (6, 9) and sorted(entries) == expected
    return [entries[each] for each in expected] if whole else []


def _labels(table: Table, words: list[set[str]], chosen: list[int]) -> list[str] | None:
    others = [column for column in range(len(words)) if column not in chosen and any(table.texts(column))]
    texts = [column for column in others if not table.is_numeric(column)]
    numbers = [column for column in others if column not in texts and words[column] <= NUMBERING | NAMING]
    candidates = (
        [column for column in texts if words[column] & NAMING],
        [
            column
            for column in texts
            if all(re.search(r"\.[A-Za-z]\w+$", each) for each in table.texts(column))
        ],
        # A spreadsheet's own index has no name, and says less than any other.
        [column for column in numbers if words[column] & NAMING],
        [column for column in numbers if table.header[column]],
        [column for column in texts if column == 0 and len(set(table.texts(0))) == len(table.rows)],
        [column for column in numbers if column == 0],
    )
    return next((table.texts(each[0]) for each in candidates if each), None)


def _are_blocks(values: Floats) -> bool:
    """Whether every third row is like the last of a homography."""
    return len(values) % 3 == 0 and bool((np.abs(values[2::3, :2]) < 0.05 * np.abs(values[2::3, 2:])).all())
