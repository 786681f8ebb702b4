"""The page of a batch: a thumbnail for each burst, which links to its report."""

import hashlib
import os
from html import escape
from itertools import count
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

INDEX = "index.html"
# The page ends in this comment, with a digest of all before it. By that a later run knows an unedited page.
SEAL = b"<!-- gpusr batch "
STYLE = """
:root { color-scheme: light dark; font: 15px/1.4 system-ui, sans-serif }
body { margin: 2em }
main, section { display: grid; grid-template-columns: repeat(auto-fill, minmax(18em, 1fr)); gap: 2em }
figure { margin: 0; overflow-wrap: anywhere }
img { width: 100%; aspect-ratio: 4 / 3; object-fit: contain; background: #8882 }
.failed { border-left: 4px solid #d33; padding-left: 1em }
"""


class Row(NamedTuple):
    name: str
    state: str  # "done", "skipped" or "failed"
    verdict: str
    text: str  # the assessment, or the error
    links: tuple[str, ...] = ()  # to the result, its report and its thumbnail


def as_index(title: str, rows: list[Row], earlier: list[tuple[str, Row]]) -> bytes:
    """`earlier` has the other results in the folder, each after the name of its card."""
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"<title>{escape(title)}</title>"
    body = f"<h1>{escape(title)}</h1><main>{''.join(map(_figure, rows))}</main>"
    for card in dict.fromkeys(card for card, _ in earlier):
        figures = "".join(_figure(row) for own, row in earlier if own == card)
        body += f"<h2>Earlier results, from {escape(card)}</h2><section>{figures}</section>"
    page = f'<!doctype html><html lang="en">{head}<style>{STYLE}</style>{body}</html>\n'
    return _sealed(page.encode(errors="backslashreplace"))  # a file's name need not be valid Unicode


def index_path(folder: Path) -> Path:
    """The first of index.html, index-2.html and so on that is free, or holds a page as `as_index` gave it."""
    paths = (folder / (INDEX if number == 1 else f"index-{number}.html") for number in count(1))
    return next(path for path in paths if not os.path.lexists(path) or _is_sealed(path))


def _sealed(page: bytes) -> bytes:
    return page + SEAL + hashlib.sha256(page).hexdigest().encode() + b" -->\n"


def _is_sealed(path: Path) -> bool:
    try:
        page = path.read_bytes()
    except OSError:
        return False
    return page == _sealed(page.rpartition(SEAL)[0])


def _figure(row: Row) -> str:
    name = escape(row.name)
    text = escape(row.text)
    if not row.links:
        return f'<figure class="failed"><figcaption><b>{name}</b> failed<p>{text}</p></figcaption></figure>'
    result, report, picture = (quote(each, errors="surrogateescape") for each in row.links)
    return (
        f'<figure><a href="{report}"><img src="{picture}" alt="The report on {name}"></a><figcaption>'
        f'<a href="{result}"><b>{name}</b></a>: {escape(row.verdict)}<p>{text}</p></figcaption></figure>'
    )
