"""Messages and the progress bar, on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from ..runtime.progress import Reporter


def complain(kind: str, message: object) -> None:
    print(f"{kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


@contextmanager
def progress_bar() -> Iterator[Reporter | None]:
    """A bar for the current stage, if there is a terminal to show it on."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description:20}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        # A total that is never reached keeps the clock running from stage to stage.
        task = bar.add_task("starting", total=1 + 1e-9)
        yield lambda stage, fraction: bar.update(task, description=stage, completed=fraction)


def print_table(rows: list[tuple[str, ...]]) -> None:
    widths = [
        max(len(row[column]) for row in rows if column < len(row) - 1) for column in range(len(rows[0]) - 1)
    ]
    for row in rows:
        print(
            "  ".join([*(cell.ljust(width) for cell, width in zip(row[:-1], widths, strict=False)), row[-1]])
        )
