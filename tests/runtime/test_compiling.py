"""The cache of compiled kernels, and the helpers that fill it on a first run."""

import os
import shutil
import subprocess
import sys

import pytest

from needs import ROOT

KERNEL = """
from gpusr.runtime.compiled import kernel
from gpusr.runtime.notices import compile_listeners
compile_listeners["CPU"] = print
@kernel
def twice(x): return 2 * x
print(twice(21))
"""


@pytest.fixture
def start(tmp_path):
    """Starts a program that has a kernel, beside a copy of gpusr's runtime."""
    shutil.copytree(
        ROOT / "gpusr/runtime", tmp_path / "gpusr/runtime", ignore=shutil.ignore_patterns("__pycache__")
    )
    (tmp_path / "gpusr/__init__.py").touch()
    (tmp_path / "own.py").write_text(KERNEL)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    return lambda: subprocess.Popen(
        [sys.executable, "own.py"], cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True
    )


@pytest.mark.parametrize("name", ["lanes.py", "compiled.py"])
def test_a_change_to_the_lanes_or_the_flags_renews_the_cache(start, tmp_path, name):
    assert [start().communicate()[0].split() for _ in range(2)] == [["CPU", "42"], ["42"]]
    with (tmp_path / "gpusr/runtime" / name).open("a") as file:
        file.write("CHANGED = True\n")
    assert start().communicate()[0].split() == ["CPU", "42"]


def test_processes_that_start_together_compile_once(start):
    runs = [start() for _ in range(3)]
    assert sorted(run.communicate()[0] for run in runs) == ["42\n", "42\n", "CPU\n42\n"]


def test_the_helpers_compile_just_what_a_job_uses(small):
    import gpusr
    from gpusr.operators.cpu import kernels, stencil
    from gpusr.operators.upright import kernels as squares
    from gpusr.pipeline.warm_up import compile_now
    from gpusr.solvers.meshes import refitting as mesh
    from gpusr.solvers.meshes import relaxation

    gpusr.reconstruct(*small[:2], local_motion=True, backend="cpu")
    gpusr.reconstruct(*small[:2], method="paper", backend="cpu")
    gpusr.reconstruct(small.frames[..., None].repeat(3, axis=3), small.transforms, backend="cpu")
    compiled = (
        squares._interpolate,
        squares._splat,
        squares._gather_links,
        kernels.sweep,
        stencil.gather,
        stencil.apply,
        relaxation._node_sums,
        relaxation._sweep,
        mesh._spread,
    )
    before = [list(each.signatures) for each in compiled]
    for task in ("grey", "stencil", "squares", "mesh"):
        compile_now(task)
    assert all(before) and [each.signatures for each in compiled] == before
