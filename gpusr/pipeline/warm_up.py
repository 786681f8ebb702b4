"""Shortens a first run. Numba compiles on one thread, so other processes compile what the job needs later."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from ..geometry.footprints import Footprints
from ..operators.cpu import kernels
from ..operators.cpu.projector import LEAST_USES, CpuProjector
from ..operators.upright.projector import UprightProjector
from ..runtime.compiled import lacks_cache
from ..runtime.threads import thread_count
from ..solvers.meshes.refitting import spread
from ..solvers.meshes.relaxation import relax


@contextmanager
def compiling_ahead(backend: str, method: str, channels: int) -> Iterator[None]:
    """The helpers only fill the cache, so the job does not depend on them. They end with it."""
    with ExitStack() as helpers:
        if backend == "cpu" and method in ("auto", "paper") and lacks_cache(kernels.sweep):
            # The job itself begins with the colours' products.
            tasks = ["grey"] * (channels > 1) + (["squares", "mesh"] if method == "auto" else ["stencil"])
            count = min(thread_count() - 1, len(tasks))
            for number in range(count):
                with suppress(OSError, ValueError, TypeError):  # An embedded Python may name no program.
                    helper = helpers.enter_context(_started(tasks[number::count]))
                    helpers.callback(helper.kill)
        yield


def _started(tasks: list[str]) -> "subprocess.Popen[bytes]":
    if getattr(sys, "frozen", False):
        raise OSError("a frozen program would start itself")
    # With -P, no file in the user's folder is taken for a module.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, *tasks],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "NUMBA_NUM_THREADS": "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )


def compile_now(task: str) -> None:
    """By running its kernels on a few pixels."""
    image = np.ones((1, 8, 8), np.float32)
    footprints = Footprints(np.eye(3)[None], (8, 8), (8, 8))
    if task == "mesh":
        nodes = np.zeros((1, 2, 5, 5), np.float32)
        relax(nodes, image, image, image, image)
        spread(nodes, 2, np.zeros((1, 2, 9, 9), np.float32))
        return
    # The job compiles the test of which rows are empty, at the same moment.
    vars(footprints)["valid"] = np.ones((1, 8, 8), bool)
    if task == "grey":
        CpuProjector(footprints).project(image)
    elif task == "squares":
        squares = UprightProjector(CpuProjector(footprints), 1)
        for planes in (image.repeat(3, axis=0), image):
            squares.back_project(squares.project(planes))
        squares.normal(image[None])(image, image.copy())
    else:
        CpuProjector(footprints).normal(image[None], LEAST_USES)(image, image.copy())


if __name__ == "__main__":
    for name in sys.argv[1:]:
        compile_now(name)
