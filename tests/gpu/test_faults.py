"""Whatever fails on a GPU: `auto` goes on, a named back end says so in a line, and `doctor` finishes."""

import threading

import numpy as np
import pytest
from OpenGL import GL

import gpusr
from gpusr.diagnostics.doctor import examine
from gpusr.gpu import egl, program, window
from gpusr.gpu.context import Context
from gpusr.operators.backend import Backend
from gpusr.operators.gl.projector import GlProjector
from gpusr.tiling import plan
from needs import run_python

pytestmark = pytest.mark.usefixtures("opengl")


@pytest.fixture
def hardware(monkeypatch):
    """A GPU on which gl-gather is the fastest, and cpu the slowest. Trials draw a little."""
    trial, seconds = Backend._trial, {"gl-gather": 1, "gl": 2, "cpu": 3}
    monkeypatch.setattr(Context, "software", False)
    monkeypatch.setattr(
        Backend,
        "_trial",
        lambda self, name, _: (
            0 * trial(self, name, 32) + seconds[name] if name == "gl-gather" else seconds[name]
        ),
    )
    return seconds


@pytest.fixture
def broken_shader(monkeypatch):
    source = program.shader_source
    monkeypatch.setattr(
        program, "shader_source", lambda name, flags: source(name, flags) + "?" * ("gather" in name)
    )


def test_a_weak_gpu_loses_to_the_cpu(hardware):
    hardware["cpu"] = 0.5
    with Backend("auto") as backend:
        assert (backend.name, backend.device) == (
            "cpu",
            None,
        ) and "2.0 times as fast as gl-gather" in backend.reason


def test_a_shader_that_does_not_compile(hardware, broken_shader, folder, command):
    with Backend("auto") as backend:
        assert backend.name == "gl" and "gl-gather failed (the driver cannot compile" in backend.reason
    named = command("reconstruct burst --method stack --backend gl-gather -o out.png")
    assert named.status == 1 and named.err.count("\n") == 1 and "use --backend cpu" in named.err
    states = {finding.subject: finding.state for finding in examine()}
    assert [states[each] for each in ("self-test gl-gather", "self-test gl", "--backend auto")] == [
        "FAILED",
        "ok",
        "ok",
    ]


@pytest.mark.parametrize("library", ["OpenGL", "CuPy"])
def test_a_failure_halfway_loses_no_tile(hardware, small, monkeypatch, library):
    def fail(*_, **__):
        if library == "OpenGL":
            GL.glBindTexture(0, 0)
        raise pytest.importorskip("cupy").cuda.compiler.CompileException("no such\ntype", "", "kernel.cu", ())

    def sabotage(_, corner):
        tiles.append(corner)
        monkeypatch.setattr(GlProjector, "_draw", fail)

    tiles = []
    monkeypatch.setattr(plan, "LARGEST_SIDE", 48)
    with pytest.warns(UserWarning, match="back end failed .* goes on") as caught:
        result = gpusr.reconstruct(*small[:2], method="stack", preview=sabotage)
    assert len(caught) == 2 and len(tiles) == 4 and result.facts["backend"]["name"] == "cpu"
    np.testing.assert_allclose(
        result.image, gpusr.reconstruct(*small[:2], method="stack", backend="cpu").image, atol=1e-4
    )


def test_the_callers_own_error_is_no_fault(hardware, small):
    def stop(stage, fraction):
        if stage == "solving" and fraction:
            raise RuntimeError("enough")

    with pytest.raises(RuntimeError, match=r"^enough$"):
        gpusr.reconstruct(*small[:2], method="paper", progress=stop)


def test_egl_names_its_error():
    egl._function.cache_clear()
    with pytest.raises(RuntimeError, match="error 0x3008"):  # EGL_BAD_DISPLAY
        egl._call("eglInitialize", None, None, None)


def test_a_gpu_can_be_chosen(monkeypatch):
    monkeypatch.setenv("GPUSR_GPU", str(len(egl.devices()) - 1))
    opened, open_device = [], egl.EglSurface._open
    monkeypatch.setattr(
        egl.EglSurface, "_open", lambda self, device: (opened.append(device), open_device(self, device))
    )
    Backend("gl").close()
    assert opened == egl.devices()[-1:]
    monkeypatch.setenv("GPUSR_GPU", "99")
    with pytest.raises(ValueError, match="GPUSR_GPU is '99': give an EGL device's number"):
        Backend("auto")


def test_macos_opens_no_window_on_a_worker(monkeypatch):
    monkeypatch.setattr(window.sys, "platform", "darwin")
    monkeypatch.setattr(window.threading, "main_thread", threading.Thread)
    with pytest.raises(RuntimeError, match="only on the main thread"):
        window.WindowSurface()


def test_a_forked_child_refuses_opengl_at_once():
    code = """
import multiprocessing
from gpusr.operators.backend import Backend
def opened(name):
    with Backend(name) as backend:
        return backend.name
opened("auto")
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(opened, ["auto"]).get(30))
    try:
        pool.apply_async(opened, ["gl"]).get(30)
    except RuntimeError as error:
        print(error)
"""
    assert run_python(code).startswith("cpu\nOpenGL does not survive a fork")
