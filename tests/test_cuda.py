"""All that can be proved of the CUDA path without a GPU. Tests marked `cuda` need one."""

import json
import os
import sys

import numpy as np
import pytest

import gpusr
from gpusr.gpu import device
from needs import ROOT, missing, relative_error, run_python

pytestmark = pytest.mark.usefixtures("opengl")


@pytest.fixture
def stand_in(monkeypatch):
    try:
        from cuda_stand_in import HostCuda
    except ImportError as error:
        missing(str(error))

    def install(**options):
        cuda = HostCuda(**options)
        monkeypatch.setattr(device, "Cuda", lambda: cuda)
        return cuda.runtime

    return install


def assert_solves(small, backend, **options):
    frames, options = (
        np.stack([small.frames, small.frames**2, 1 - small.frames], axis=-1)[:4],
        {"method": "paper"} | options,
    )
    ours, theirs = (
        gpusr.reconstruct(frames, small.transforms[:4], backend=each, **options) for each in (backend, "cpu")
    )
    assert relative_error(ours.image, theirs.image) < 1e-3
    return ours.facts


@pytest.mark.parametrize("name", ["gl", "gl-gather"])
def test_interop_keeps_the_rules(stand_in, small, name):
    runtime = stand_in()
    facts = assert_solves(small, name, tolerance=0.02)
    assert "shared by interop" in facts["backend"]["reason"]
    assert runtime.calls["cudaGraphicsMapResources"] > 2 * len(facts["convergence"])
    assert runtime.calls["cudaGraphicsGLRegisterBuffer"] <= 4, (
        "registering is slow, and belongs outside the loop"
    )
    assert not runtime.registered and not runtime.mapped


@pytest.mark.parametrize(
    "call", ["cudaGLGetDevices", "cudaGraphicsGLRegisterBuffer", "cudaGraphicsResourceGetMappedPointer"]
)
def test_failed_interop_copies_through_the_host_and_says_so(stand_in, small, call):
    runtime = stand_in()
    runtime.failing[call] = runtime.cudaError_t.cudaErrorOperatingSystem
    with pytest.warns(UserWarning, match=f"{call} failed with cudaErrorOperatingSystem.*through the host"):
        assert "through the host" in assert_solves(small, "gl-gather")["backend"]["reason"]
    assert not runtime.registered and not runtime.mapped


def test_free_gpu_memory_bounds_the_tiles(stand_in, small):
    stand_in(free=2**20)
    assert gpusr.reconstruct(*small[:2], method="stack", backend="gl-gather").facts["settings"]["tiles"] > 1


@pytest.mark.skipif(sys.platform != "linux", reason="the pinned CuPy is installed on Linux only")
def test_real_cupy_keeps_float32_vectors_on_the_device():
    paths = os.pathsep.join(str(ROOT / folder) for folder in ("scripts", "tests/support"))
    report = json.loads(run_python("import dry_run; dry_run.main()", env=os.environ | {"PYTHONPATH": paths}))
    assert report["vectors"] == ["cupy float32"]
    assert report["operator"] == ["cupy", "float32", [24, 24, 3], 0]
    # One residual every five steps, and then all of them together.
    assert report["paper 10"]["solves"] == [[8] * 2 + [8 * 11]]
    assert report["paper 30"]["solves"] == [[8] * 6 + [8 * 31]]
    assert report["paper 30"]["all"] - report["paper 10"]["all"] == 4
    for run in ("auto", "sensor"):
        assert "shared by interop" in report[run]["device"]
        assert {len(downloads) for downloads in report[run]["solves"]} == {1}


@pytest.mark.cuda
@pytest.mark.parametrize("name", ["gl", "gl-gather"])
@pytest.mark.parametrize("options", [{}, {"psf": 0.5}, {"method": "auto", "damping": 0.3}], ids=str)
def test_a_gpu_solves_as_the_cpu_does(small, name, options):
    assert "shared by interop" in assert_solves(small, name, **options)["backend"]["reason"]


@pytest.mark.cuda
def test_cupy_in_gives_cupy_out(small, backend):
    import cupy

    with (
        gpusr.polygon_operator(small.transforms, (48, 48), 2, backend=backend) as operator,
        cupy.cuda.Stream(),
    ):
        image = operator.adjoint(operator.forward(cupy.asarray(small.truth)))
        assert isinstance(image, cupy.ndarray)
        assert relative_error(image.get(), operator.adjoint(operator.forward(small.truth))) < 1e-5
