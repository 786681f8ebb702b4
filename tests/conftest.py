import os
import subprocess
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import pytest
from PIL import Image

from bursts import simulate
from gpusr.cli import main
from gpusr.gpu.context import open_context
from gpusr.gpu.cuda import Cuda
from needs import as_bytes, missing, need_program


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda"):
        try:
            Cuda()
        except RuntimeError as error:
            pytest.skip(str(error))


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
