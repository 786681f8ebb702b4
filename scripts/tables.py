"""Prints the measuring scripts' tables as Markdown, a row at a time."""

import argparse
from collections.abc import Callable, Iterator, Sequence

Rows = Iterator[tuple[object, ...]]  # the header first
Table = Callable[[], Rows]


def print_tables(description: str | None, tables: Sequence[Table], on_request: Sequence[Table] = ()) -> None:
    """Those `on_request` are printed only if they are named."""
    by_name = {table.__name__: table for table in (*tables, *on_request)}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("tables", nargs="*", metavar="|".join(by_name))
    names = parser.parse_args().tables or [table.__name__ for table in tables]
    if unknown := set(names) - set(by_name):
        parser.error(f"there is no table {', '.join(unknown)}: choose among {', '.join(by_name)}")
    for name in names:
        print(f"\n## {name}\n")
        for number, row in enumerate(by_name[name]()):
            cells = [f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row]
            print(f"| {' | '.join(cells)} |" + ("" if number else "\n" + "|---" * len(row) + "|"), flush=True)
