"""Tables of numbers, as people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


class Table(NamedTuple):
    header: list[str]  # the lower-case names of the columns, or none
    rows: list[list[float]]
    labels: list[str]  # the text that starts each row, where all rows have one


def read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise OSError(f"{path}: {error.strerror}; check the path") from None
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # A legacy code page can only affect titles and names, never a number.
    return data.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a\0")


def read_table(path: Path) -> Table:
    """Lines before the first numbers are a title or a header; `#` and `%` start comments."""
    text = unicodedata.normalize("NFKC", read_text(path)).replace("−", "-")
    if "\0" in text:
        raise ValueError(f"{path}: not a text file; give a table of numbers, or use the file's usual ending")
    header: list[str] = []
    rows: list[list[float]] = []
    labels = []
    for number, line in enumerate(text.splitlines(), 1):
        content = re.split(r"(?:^|\s)[#%]", line)[0]
        if accounting := re.search(
            r"(?:^|[,;\t]\s*)\"?(\([\d.]+\))\"?\s*(?:$|[,;\t])", content if rows or header else ""
        ):
            raise ValueError(f"{path}, line {number}: {accounting[1]} may be negative; write it with a sign")
        cells = _cells(content if rows or content.strip() else line.lstrip("#% "))
        values = [_number(cell) for cell in cells]
        label = (
            cells[0]
            if len(cells) > 2 and values[0] is None and not re.fullmatch(r"[-+\d.,]*", cells[0])
            else ""
        )
        numbers = [value for value in values[bool(label) :] if value is not None]
        if cells and content.strip() and len(numbers) == len(cells) - bool(label):
            rows.append(numbers)
            labels.append(label)
        elif rows and cells:
            bad = next(
                cell for cell, value in zip(cells, values, strict=True) if value is None and cell != label
            )
            raise ValueError(
                f"{path}, line {number}: {bad!r} is not a number; correct it, or start the line with #"
            )
        elif cells:
            # A spoiled first row must not pass for a title.
            like_data = (
                values[0] is not None
                or len(numbers) > len(cells) / 2
                or (numbers and len(cells) >= len(header) > 1)
            )
            if content.strip() and like_data:
                raise ValueError(
                    f"{path}, line {number}: {line.strip()!r} is neither a header nor all numbers; correct it"
                )
            header = [cell.lower() for cell in cells]
    return Table(header, rows, labels if all(labels) else [])


def _cells(line: str) -> list[str]:
    line = re.sub(r"[\[\]()]", " ", line).strip()
    # A comma between digits is a decimal mark only where something else parts the cells.
    spaced_decimals = re.fullmatch(r"([-+]?\d+(,\d+)?([eE][-+]?\d+)?\s*)+", line) and len(line.split()) > 1
    marks = [mark for mark in ";\t|," if mark in line.rstrip(";") and not (mark == "," and spaced_decimals)]
    cells = (
        next(csv.reader([line], delimiter=marks[0], skipinitialspace=True))
        if marks
        else line.rstrip(";").split()
    )
    cells = [cell.strip(" \t'\"") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells[1:] if cells and not cells[0] else cells


def _number(cell: str) -> float | None:
    try:
        return float(cell.rstrip(",").replace(",", "."))
    except ValueError:
        return None
