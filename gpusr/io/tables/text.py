"""Tables of numbers, as people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


TOTALS = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|median|std(ev)?|min|max)\b\W*", re.IGNORECASE
)
UNIT = re.compile(r"[\[(]?(px|pix(els?)?|s|deg|%|-)?[\])]?", re.IGNORECASE)
NO_VALUE = re.compile(r"n/?a|null|none|-+|\?|#.*[!?a]", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table(NamedTuple):
    path: Path
    header: list[str]  # the lower-case names of the columns, or none
    rows: list[Row]  # all of one length

    def texts(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def is_numeric(self, column: int) -> bool:
        """Whether it is meant for numbers, even if some are spoiled."""
        texts = [text for text in self.texts(column) if text and not NO_VALUE.fullmatch(text)]
        return any(number(text) is not None or re.fullmatch(r"[-+(\d][\d.,() ]*", text) for text in texts)

    def numbers(self, columns: Sequence[int]) -> list[list[float]]:
        return [[self._number(row, column) for column in columns] for row in self.rows]

    def _number(self, row: Row, column: int) -> float:
        cell = row.cells[column]
        place = f"{self.path}, line {row.line}"
        if (value := number(cell)) is not None:
            return value
        if re.fullmatch(r"\([\d.,]+\)", cell):
            raise ValueError(f"{place}: {cell} may be negative; write it with a sign")
        if not cell:
            raise ValueError(
                f"{place}: column {column + 1} is empty, or the rows differ in length; fill it in"
            )
        raise ValueError(f"{place}: {cell!r} is not a number; correct it, or start the line with #")


def read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise OSError(f"{path}: {str(error.strerror).lower()}; check the path") from None
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeError:  # a legacy code page can only affect titles and names, never a number
        text = data.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")
    return text.replace("\ufeff", "").rstrip("\x1a\0")


def number(cell: str) -> float | None:
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").strip().lstrip("'").rstrip(",")
    try:
        return None if "_" in text else float(text.replace(",", "."))
    except ValueError:
        return None


def read_table(path: Path) -> Table:
    """Lines before the first numbers are a title or a header; `#` and `%` start comments."""
    text = read_text(path)
    if "\0" in text:
        raise ValueError(f"{path}: not a text file; give a table of numbers, or use the file's usual ending")
    lines = [_without_comment(line) for line in re.split(r"\r\n|\r|\n", text)]
    mark = _delimiter([line for line in lines if re.search(r"\d", line) and not _is_comment(line)])
    headings: list[list[str]] = []
    rows: list[Row] = []
    for line_number, line in enumerate(lines, 1):
        cells = _cells(line.lstrip("#% ") if _is_comment(line) else line, mark)
        if not any(cells) or cells in headings[-1:] or (rows and _is_comment(line)):
            continue
        if rows or (not _is_comment(line) and _holds_data(cells, headings[-1] if headings else [])):
            rows.append(Row(line_number, cells))
        elif not _is_comment(line) or not headings or len(cells) > 1:
            headings.append(cells)
    while rows and _is_footer(rows[-1].cells, rows[:-1]):
        rows.pop()
    if not rows:
        raise ValueError(f"{path}: its rows of numbers are missing; give a table of numbers")
    width = max(len(row.cells) for row in rows)
    named = [each for each in headings if not all(map(UNIT.fullmatch, each))]
    header = next((each for each in reversed(named) if len(each) >= max(2, width - 1)), [])
    if len(header) == width - 1:  # as R and pandas print it, with no name for the index
        header = ["", *header]
    width = max(width, len(header)) if mark else width
    padded = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    return Table(path, [name.casefold() for name in header] if len(header) == width else [], padded)


def read_grid(path: Path) -> list[list[float]]:
    """A table of nothing but numbers, less a spreadsheet's index and empty columns."""
    table = read_table(path)
    columns = [column for column in range(len(table.rows[0].cells)) if any(table.texts(column))]
    if table.header[:1] == [""] and table.texts(0) == [str(each) for each in range(len(table.rows))]:
        columns = columns[1:]
    return table.numbers(columns)


def _is_comment(line: str) -> bool:
    """A spreadsheet's errors start with # too."""
    return bool(re.match(r"\s*[#%](?![,;\t]|(DIV/0|VALUE|REF|NUM|NULL)!|NAME\?|N/A)", line))


def _without_comment(line: str) -> str:
    """A # in a name, as in `M31 #1.png`, starts none."""
    after_numbers = re.match(r"(.*\d[\s,;|]+[-+−]?[\d.,eE+-]+[\s\]);]*)\s[#%]", line)
    comment = after_numbers or re.match(r'([^"#%]*\S[^"#%]*)\s[#%]\s[^,;\t]*$', line)
    return comment[1] if comment and not _is_comment(line) else line


def _delimiter(lines: list[str]) -> str | None:
    """The first that most lines have. None stands for spaces."""
    bare = [re.sub(r'"[^"]*"', "", line).strip().rstrip(";") for line in lines]
    # A comma between digits is a decimal mark only where something else parts the cells.
    decimals = all(
        len(line.split()) > 1 and not re.search(r",\D|\D,|,\d+,|\.\d+,", line) for line in bare[-3:]
    )
    for mark in ";\t|,":
        if 2 * sum(mark in line for line in bare) > len(bare) - (len(bare) == 2) and not (
            mark == "," and decimals
        ):
            return mark
    return None


def _cells(line: str, mark: str | None) -> list[str]:
    # A row as Python prints a list or an array.
    if re.fullmatch(r"\s*(array)?[\[(][-+\d.,;eE\s\[\]()]*|[-+\d.,;eE\s]*\][\s\]);,]*", line):
        line = re.sub(r"array|[\[\]()]", " ", line).strip()
    line = line.rstrip(" ;") if mark != ";" else line
    own = (
        mark
        if mark and mark in line
        else next((each for each in ",;" if each in line and not re.search(r"\d,\d", line)), None)
    )
    if own:
        cells = next(csv.reader([line], delimiter=own, skipinitialspace=True))
    else:
        cells = re.findall(r'"[^"]*"|\S+', line)
    cells = [cell.strip().strip("'\"").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _holds_data(cells: list[str], heading: list[str]) -> bool:
    """A spoiled first row must not pass for a title."""
    # pandas heads its columns with their numbers.
    if cells == ["", *map(str, range(len(cells) - 1))] and len(cells) > 2 and not heading:
        return False
    numbers = sum(number(cell) is not None for cell in cells)
    texts = sum(map(bool, cells)) - numbers
    return numbers > 0 and (numbers > texts or number(cells[0]) is not None or len(cells) >= len(heading) > 1)


def _is_footer(cells: list[str], above: list[Row]) -> bool:
    """A totals row, with or without its label, or a closing remark."""
    filled = [cell for cell in cells if cell]
    if any(TOTALS.fullmatch(cell) for cell in filled) or (len(filled) == 1 and number(filled[0]) is None):
        return True
    if len(above) < 2 or cells[0] or not all(row.cells[0] for row in above):
        return False
    sums = [
        sum(number(each) or 0 for row in above for each in row.cells[at : at + 1]) for at in range(len(cells))
    ]
    return all(
        abs((number(cell) or 0) - total) < 0.01 for cell, total in zip(cells, sums, strict=True) if cell
    )
