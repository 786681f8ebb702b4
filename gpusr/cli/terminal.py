"""Messages, tables and the progress bar. A file's name cannot steer the terminal through any of them."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ..runtime.printable import printable
from ..runtime.progress import Reporter


def complain(kind: str, message: object) -> None:
    print(f"{kind}: {printable(' '.join(str(message).splitlines()))}", file=sys.stderr)


def say(*lines: str) -> None:
    """On standard output."""
    print(*map(printable, lines), sep="\n")


class Countdown:
    """The time that a stage still needs, by its pace so far."""

    def __init__(self) -> None:
        self._stage = ""
        self._start = 0.0
        self._first = 0.0
        self._end = 0.0

    def note(self, stage: str, fraction: float) -> None:
        now = time.monotonic()
        # A resumed stage leaps ahead at once, which is no pace.
        if stage != self._stage or now - self._start < 0.01:
            self._stage = stage
            self._start = now
            self._first = fraction
            self._end = 0.0
        elif fraction > self._first:
            self._end = now + (now - self._start) * (1 - fraction) / (fraction - self._first)

    def __str__(self) -> str:
        seconds = round(self._end - time.monotonic())
        if not self._end or seconds < 1:
            return ""
        return f"about {seconds} s left" if seconds < 100 else f"about {round(seconds / 60)} min left"


@contextmanager
def progress_bar() -> Iterator[Reporter | None]:
    """A bar for the current stage, if there is a terminal to show it on."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    countdown = Countdown()
    columns = (
        progress.TextColumn("{task.description:20}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[countdown]}"),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        # A total that is never reached keeps the clock running from stage to stage.
        task = bar.add_task("starting", total=1 + 1e-9, countdown=countdown)

        def report(stage: str, fraction: float) -> None:
            countdown.note(stage, fraction)
            bar.update(task, description=printable(stage), completed=fraction)

        yield report


def print_table(rows: list[tuple[str, ...]]) -> None:
    widths = [
        max(len(row[column]) for row in rows if column < len(row) - 1) for column in range(len(rows[0]) - 1)
    ]
    for row in rows:
        say("  ".join([*(cell.ljust(width) for cell, width in zip(row[:-1], widths, strict=False)), row[-1]]))
