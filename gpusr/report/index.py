"""The page of a batch: a thumbnail for each burst, which links to its report."""

from html import escape
from typing import NamedTuple
from urllib.parse import quote

STYLE = """
:root { color-scheme: light dark; font: 15px/1.4 system-ui, sans-serif }
body { margin: 2em }
main { display: grid; grid-template-columns: repeat(auto-fill, minmax(18em, 1fr)); gap: 2em }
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


def as_index(title: str, rows: list[Row]) -> bytes:
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"<title>{escape(title)}</title>"
    body = f"<h1>{escape(title)}</h1><main>{''.join(map(_figure, rows))}</main>"
    page = f'<!doctype html><html lang="en">{head}<style>{STYLE}</style>{body}</html>\n'
    return page.encode(errors="backslashreplace")  # a file's name need not be valid Unicode


def _figure(row: Row) -> str:
    name, text = escape(row.name), escape(row.text)
    if not row.links:
        return f'<figure class="failed"><figcaption><b>{name}</b> failed<p>{text}</p></figcaption></figure>'
    result, report, picture = (quote(each, errors="surrogateescape") for each in row.links)
    return (
        f'<figure><a href="{report}"><img src="{picture}" alt="The report on {name}"></a><figcaption>'
        f'<a href="{result}"><b>{name}</b></a>: {escape(row.verdict)}<p>{text}</p></figcaption></figure>'
    )
