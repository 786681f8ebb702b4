import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import pytest
from PIL import Image

import cupy_on_host
from bursts import simulate
from gpusr.cli import main
from gpusr.gpu.context import open_context
from needs import as_bytes, missing, need_program


@pytest.fixture(scope="session", autouse=True)
def cuda_device():
    """ "real", "host" where CuPy can be run on the CPU instead, or why there is neither."""
    try:
        from cuda.bindings import runtime
    except ImportError as error:
        return str(error)
    if runtime.cudaGetDeviceCount()[0] == runtime.cudaError_t.cudaSuccess:
        return "real"
    if not shutil.which("g++"):
        return "there is no GPU, and no g++ to run CuPy's kernels without one"
    cupy_on_host.install()
    import cupy

    def hidden():
        raise RuntimeError("CuPy runs on the host only in the tests that ask for it")

    cupy.cuda.runtime.getDeviceCount = hidden
    return "host"


@pytest.fixture(autouse=True)
def own_trials(tmp_path_factory, monkeypatch):
    """No test reads another's verdict on the back ends, or the user's."""
    path = tmp_path_factory.mktemp("trials") / "trials.json"
    monkeypatch.setattr("gpusr.operators.trial._path", lambda: path)
    return path


@pytest.fixture
def cuda(cuda_device, opengl, monkeypatch):
    """Gives the GL back ends a CUDA device. Returns its runtime, which counts the interop calls."""
    if cuda_device not in ("real", "host"):
        missing(cuda_device)
    import cupy

    from cuda_stand_in import Runtime

    runtime = Runtime(real=cuda_device == "real")
    monkeypatch.setattr("cuda.bindings.runtime", runtime)
    if cuda_device == "host":
        monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", lambda: 1)
    return runtime


@pytest.fixture
def host_cuda(cuda, cuda_device):
    """CuPy on the host, for what only it can count."""
    if cuda_device == "real":
        pytest.skip("a real GPU does not count its launches and copies")
    return cupy_on_host


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "cuda" in item.fixturenames:
            item.add_marker("cuda")


@pytest.fixture(scope="session")
def opengl():
    try:
        open_context().close()
    except RuntimeError as error:
        missing(str(error))


@pytest.fixture(params=["cpu", "gl", "gl-gather", "reference"])
def backend(request):
    if request.param.startswith("gl"):
        request.getfixturevalue("opengl")
    return request.param


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("GPUSR_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("GPUSR_TEST_DATA names no folder of real sequences")
    return Path(folder)


@pytest.fixture(scope="session")
def display(opengl):
    """The environment of a program that runs on a virtual screen."""
    command = [
        need_program("Xvfb"),
        "-displayfd",
        "1",
        "-screen",
        "0",
        "1280x900x24",
        "-nolisten",
        "tcp",
        "-noreset",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        environment = {name: value for name, value in os.environ.items() if name != "WAYLAND_DISPLAY"}
        yield environment | {"DISPLAY": f":{int(server.stdout.readline())}"}
        server.terminate()


@pytest.fixture(scope="session")
def small():
    """Eight grey frames of 48×48, which no test may change."""
    burst = simulate("astronaut", 8, size=96)
    for array in burst:
        array.flags.writeable = False
    return burst


@pytest.fixture
def folder(tmp_path, small, monkeypatch):
    """The small burst as burst/1.png to burst/8.png, in the working directory."""
    monkeypatch.chdir(tmp_path)
    Path("burst").mkdir()
    for number, frame in enumerate(small.frames, 1):
        Image.fromarray(as_bytes(frame)).save(f"burst/{number}.png")
    return tmp_path / "burst"


class Finished(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs `gpusr` in this process."""

    def run(line, *more):
        monkeypatch.setattr(sys, "argv", ["gpusr", *line.split(), *map(str, more)])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as ending:
            warnings.simplefilter("always", UserWarning)
            main()
        return Finished(int(ending.value.code or 0), *capsys.readouterr())

    return run
