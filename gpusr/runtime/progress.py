"""Tells a caller how far the work is, and keeps the time of each stage."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

# Called with the stage's name and the fraction of it that is done.
Reporter: TypeAlias = Callable[[str, float], None]


class Progress:
    def __init__(self, reporter: Reporter | None) -> None:
        self._reporter = reporter
        self.seconds: dict[str, float] = {}

    def report(self, stage: str, done: float, total: float = 1) -> None:
        if self._reporter:
            self._reporter(stage, done / total)

    @contextmanager
    def stage(self, name: str) -> Iterator[Callable[[float], None]]:
        """Time a stage, and give it a function that takes the fraction done."""
        start = time.perf_counter()
        self.report(name, 0)
        yield lambda fraction: self.report(name, fraction)
        self.report(name, 1)
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - start
