"""Contexts, limits and clean-up."""

import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpusr
from gpusr.gpu import device, egl
from gpusr.gpu.context import Context, open_context
from gpusr.gpu.program import SHADERS, shader_source
from gpusr.operators.backend import Backend
from gpusr.operators.gl import projector
from needs import GPUSR, need_program, relative_error, run_python

pytestmark = pytest.mark.usefixtures("opengl")


@pytest.fixture
def small_textures(monkeypatch):
    def opened(cuda_device):
        context = open_context(cuda_device)
        context.largest_texture = 128
        return context

    monkeypatch.setattr(device, "open_context", opened)


@pytest.mark.parametrize("name", ["gl", "gl-gather"])
@pytest.mark.filterwarnings("ignore:the solver stopped")
def test_frames_are_batched_and_draws_split(name, small, small_textures, monkeypatch):
    monkeypatch.setattr(projector, "PIXELS_PER_DRAW", 5000)
    # A GPU looks at its residual less often, so only a fixed number of steps gives the same image.
    options = {"method": "paper", "tolerance": 1e-9, "iterations": 5}
    ours, theirs = (
        gpusr.reconstruct(*small[:2], backend=each, **options).image for each in (name, "reference")
    )
    assert relative_error(ours, theirs) < 1e-5


def test_an_output_beyond_the_textures_is_tiled_or_refused(small, small_textures):
    ours, theirs = (
        gpusr.reconstruct(*small[:2], zoom=4, method="stack", backend=each) for each in ("gl-gather", "cpu")
    )
    assert ours.facts["settings"]["tiles"] > 1
    assert relative_error(ours.image, theirs.image) < 1e-5
    with pytest.raises(ValueError, match="textures of 128 px"):
        gpusr.polygon_operator(small.transforms, (48, 48), 4, backend="gl")


def test_a_projector_releases_all_that_it_made(small):
    from OpenGL import GL

    from gpusr.geometry.motion import Motion

    def alive():
        with backend.device.context.current():
            tests = GL.glIsTexture, GL.glIsBuffer, GL.glIsFramebuffer, GL.glIsVertexArray
            assert GL.glGetError() == GL.GL_NO_ERROR
            return sum(bool(test(name)) for test in tests for name in range(1, 100))

    with Backend("gl-gather") as backend:
        with backend.projector(Motion.checked(small.transforms, (48, 48), 2).footprints()) as drawing:
            image = drawing.xp.ones((3, 96, 96), np.float32)
            drawing.normal(drawing.xp.ones((1, 8, 48, 48), np.float32))(image, image.copy())
            assert alive() > 0
        assert alive() == 0


def test_operators_work_side_by_side_and_from_other_threads(small):
    with (
        gpusr.polygon_operator(small.transforms, (48, 48), 2, backend="gl-gather") as first,
        gpusr.polygon_operator(small.transforms, (48, 48), 2, backend="gl-gather") as second,
        ThreadPoolExecutor(3) as pool,
    ):
        outcomes = pool.map(lambda operator: operator.forward(small.truth), [first, second] * 3)
        assert all(np.array_equal(each, first.forward(small.truth)) for each in outcomes)


def test_cudas_gpu_is_preferred_then_hardware():
    software, integrated = egl.Device(1, True, None), egl.Device(2, False, None)
    first, second = egl.Device(3, False, 1), egl.Device(4, False, 0)
    assert egl.by_preference([software, integrated, first, second], 0)[0] == second
    assert egl.by_preference([software, integrated, first, second], None) == [
        integrated,
        first,
        second,
        software,
    ]


def test_auto_takes_the_cpu_over_a_software_renderer(monkeypatch):
    monkeypatch.setattr(Context, "software", True)
    with Backend("auto") as backend:
        assert backend.name == "cpu" and "is a CPU" in backend.reason


@pytest.mark.parametrize("faster", ["gl", "gl-gather"])
def test_auto_takes_the_faster_path_on_hardware(monkeypatch, faster):
    trial = Backend._trial
    monkeypatch.setattr(Context, "software", False)
    monkeypatch.setattr(
        Backend,
        "_trial",
        lambda self, name, zoom: 1 if name == faster else 2 + (name == "gl" or trial(self, name, zoom)),
    )
    with Backend("auto") as backend:
        assert backend.name == faster and "times as fast" in backend.reason


def test_glfw_takes_over_where_egl_fails(display):
    code = """
from gpusr.gpu import egl
egl.devices = lambda: []
from gpusr.diagnostics.doctor import examine
print(examine())
"""
    findings = run_python(code, env=display)
    assert (
        "through GLFW" in findings and "'self-test gl', state='ok'" in findings and "FAILED" not in findings
    )


def test_without_opengl_auto_works_and_a_named_back_end_refuses(folder, monkeypatch):
    monkeypatch.setenv("GPUSR_GL", "glfw")
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    line = [*GPUSR, "reconstruct", "burst", "--method", "stack", "-o", "out.png"]
    named = subprocess.run([*line, "--backend", "gl"], capture_output=True, text=True)
    assert named.returncode == 1 and "apt-get install" in named.stderr and named.stderr.count("\n") == 1
    assert "back end: cpu (no OpenGL" in subprocess.run(line, capture_output=True, text=True).stdout


@pytest.mark.parametrize(
    "path", sorted([*SHADERS.glob("*.vert"), *SHADERS.glob("*.frag")]), ids=lambda path: path.name
)
def test_the_khronos_compiler_accepts_each_shader(path):
    for flag in (0, 1):
        source = shader_source(
            path.name,
            dict.fromkeys(("FORWARD", "MESH", "SHIFTS", "SITES", "WEIGHT_CHANNELS"), flag)
            | dict.fromkeys(("CHANNELS", "TARGET_CHANNELS"), 1 + 3 * flag),
        )
        line = [need_program("glslangValidator"), "--stdin", "-S", path.suffix[1:]]
        finished = subprocess.run(line, input=source, capture_output=True, text=True)
        assert finished.returncode == 0, finished.stdout
