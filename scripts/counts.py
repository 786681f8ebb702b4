"""Count the kernel launches and uploads of a default job, with CuPy's kernels run on the host.

Counts do not depend on a tile's size, so a small burst stands in for a large one.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import NamedTuple
from unittest import mock

import numpy as np

import gpusr
from gpusr.estimation import patches
from gpusr.solvers import reweighted
from gpusr.solvers.likelihood import haze
from jobs import handheld
from tables import Rows, print_tables


class Counts(NamedTuple):
    step: int  # launches in one step of conjugate gradients
    tile: int
    tuning: int
    uploads: list[int]  # the bytes of each, in the tile
    samples: int


@contextmanager
def _steps_counted(host: ModuleType) -> Iterator[list[int]]:
    solve = reweighted.conjugate_gradients
    steps = []

    def counted(*arguments: object, precondition: object, **options: object) -> list[float]:
        marks = []

        def marking(*vectors: object) -> None:
            marks.append(host.launches())
            precondition(*vectors)

        norms = solve(*arguments, precondition=marking, **options)
        steps.extend(np.diff(marks).tolist())
        return norms

    with mock.patch.object(reweighted, "conjugate_gradients", counted):
        yield steps


def count(host: ModuleType, frames: int = 16, *, hazy: bool = False, **options: object) -> Counts:
    """For colour frames, tuned on as many patches as any picture gets.

    So small a burst cannot tell haze from its moiré, so that is set.
    """
    burst = handheld(frames, (48, 64))[0]
    marks = {}

    def mark(stage: str, _: float) -> None:
        marks.setdefault(stage, []).append((host.launches(), len(host.uploads)))

    with (
        mock.patch.object(patches, "_layout", lambda *_: (2, 2, 24)),
        mock.patch.object(haze, "CHANCE_SHADING", 0.0 if hazy else np.inf),
        _steps_counted(host) as steps,
    ):
        gpusr.reconstruct(burst, backend="gl-gather", progress=mark, **options)
    (start, first), *_, (end, last) = marks["solving"]
    tuning = marks["tuning"][-1][0] - marks["tuning"][0][0]
    return Counts(max(steps), end - start, tuning, host.uploads[first:last], burst[..., 0].size)


def counts() -> Rows:
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
    import cupy_on_host

    cupy_on_host.install()
    from cuda_stand_in import Runtime

    yield "16 colour frames", "launches in a step", "in a tile", "in tuning", "uploads in a tile"
    with mock.patch("cuda.bindings.runtime", Runtime(real=False)):
        for name, options in {
            "flat": {},
            "with haze": {"hazy": True},
            "with blur": {"psf": 0.5},
            "local motion": {"local_motion": True},
        }.items():
            found = count(cupy_on_host, **options)
            yield name, found.step, found.tile, found.tuning, len(found.uploads)


if __name__ == "__main__":
    print_tables(__doc__, [counts])
