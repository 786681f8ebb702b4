"""The CuPy path. It runs on a real GPU where there is one, and else with CuPy's kernels on the host."""

from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import gpusr
from bursts import mosaic, scene, simulate
from cameras import write_dng
from gpusr.estimation import patches
from gpusr.gpu import device
from gpusr.gpu.cuda import Cuda
from gpusr.runtime import filters
from gpusr.runtime.correlation import Correlation
from gpusr.runtime.faults import is_device_fault
from gpusr.runtime.threads import parallel_map
from gpusr.solvers import paper, reweighted
from gpusr.tiling import plan
from needs import as_bytes, relative_error

pytestmark = [
    pytest.mark.usefixtures("cuda"),
    pytest.mark.filterwarnings("ignore:the solver stopped", "ignore:too little sub-pixel"),
]
# A GPU looks at its residual less often, so only a fixed number of steps gives the same image.
PAPER = {"method": "paper", "tolerance": 1e-9, "iterations": 10}


@pytest.fixture(scope="module")
def burst():
    return simulate(scene("astronaut", True)[120:, 150:], 5, size=56, colour=True)


def assert_same_as_numpy(frames, transforms, backend="gl-gather", **options):
    ours, theirs = (
        gpusr.reconstruct(frames, transforms, backend=each, **options) for each in (backend, "cpu")
    )
    assert "vectors in CuPy" in ours.facts["backend"]["reason"]
    assert relative_error(ours.image, theirs.image) < 1e-4
    np.testing.assert_allclose(ours.coverage, theirs.coverage, atol=1e-3)
    return ours.facts


@pytest.mark.parametrize("method", [PAPER, {"refine": True}], ids=["paper", "auto"])
@pytest.mark.parametrize("kind", ["grey", "colour", "mosaic", "psf", "tiles"])
def test_whole_solves_agree_with_numpy(burst, monkeypatch, kind, method):
    frames = {"colour": burst.frames, "mosaic": mosaic(burst.frames)}.get(kind, burst.frames[..., 1])
    options = {"mosaic": {"cfa": "RGGB"}, "psf": {"psf": 0.5}}.get(kind, {})
    if kind == "tiles":
        monkeypatch.setattr(plan, "LARGEST_SIDE", 32)
    facts = assert_same_as_numpy(frames, burst.transforms, **method | options)
    assert "shared by interop" in facts["backend"]["reason"]
    assert facts["settings"]["tiles"] == (4 if kind == "tiles" else 1)


@pytest.mark.parametrize("shape", [(2, 9, 14), (1, 3, 2)])
def test_filters_agree_with_scipy_up_to_the_border(shape):
    import cupy

    random = np.random.default_rng(0)
    planes, kernel = random.random(shape, np.float32), random.random((3, 5), np.float32)
    taps = filters.gaussian(1.2)
    smoothed = ndimage.correlate(planes, np.outer(taps, taps)[None], mode="mirror")
    correlated = ndimage.correlate(planes, kernel[None], mode="constant")
    for xp in (np, cupy):
        assert float(abs(filters.smooth(xp.asarray(planes), taps) - xp.asarray(smoothed)).max()) < 1e-5
        ours = Correlation(kernel)(xp.asarray(planes))
        assert float(abs(ours - xp.asarray(correlated)).max()) < 1e-5


@pytest.mark.parametrize("name", ["gl", "gl-gather"])
def test_interop_keeps_the_rules(cuda, burst, name):
    facts = assert_same_as_numpy(*burst[:2], name, **PAPER)
    assert cuda.calls["cudaGraphicsMapResources"] > 2 * len(facts["convergence"])
    assert cuda.calls["cudaGraphicsGLRegisterBuffer"] <= 4, (
        "registering is slow, and belongs outside the loop"
    )
    assert not cuda.registered and not cuda.mapped


@pytest.mark.parametrize(
    "call", ["cudaGLGetDevices", "cudaGraphicsGLRegisterBuffer", "cudaGraphicsResourceGetMappedPointer"]
)
def test_failed_interop_copies_through_the_host_and_says_so(cuda, burst, call):
    cuda.failing[call] = cuda.cudaError_t.cudaErrorOperatingSystem
    with pytest.warns(UserWarning, match=f"{call} failed with cudaErrorOperatingSystem.*through the host"):
        assert "through the host" in assert_same_as_numpy(*burst[:2], **PAPER)["backend"]["reason"]
    assert not cuda.registered and not cuda.mapped


def test_free_gpu_memory_bounds_the_tiles(small, monkeypatch):
    monkeypatch.setattr(Cuda, "free_memory", lambda _: 2**20)
    assert gpusr.reconstruct(*small[:2], method="stack", backend="gl-gather").facts["settings"]["tiles"] > 1


def test_batches_of_frames_agree_too(small, monkeypatch):
    def opened(cuda_device, open_context=device.open_context):
        context = open_context(cuda_device)
        context.largest_texture = 128
        return context

    monkeypatch.setattr(device, "open_context", opened)
    assert_same_as_numpy(*small[:2], **PAPER)


def test_vectors_stay_on_the_device_as_float32(host_cuda, burst, monkeypatch):
    solve, vectors, downloads = paper.conjugate_gradients, set(), []

    def watched(apply, residual, solution, **options):
        def checked(vector, out):
            apply(vector, out)
            vectors.update(
                (type(each).__module__, each.dtype.name) for each in (vector, out, residual, solution)
            )

        before = len(host_cuda.downloads)
        history = solve(checked, residual, solution, **options)
        downloads.append(host_cuda.downloads[before:])
        return history

    for module in (paper, reweighted):
        monkeypatch.setattr(module, "conjugate_gradients", watched)
    gpusr.reconstruct(*burst[:2], backend="gl-gather", **PAPER)
    # One residual every five steps, and then all of them together.
    assert downloads.pop() == [8, 8, 8 * 11]
    gpusr.reconstruct(*burst[:2], backend="gl-gather", damping=0.3)
    assert {len(each) for each in downloads} == {1}
    assert vectors == {("cupy", "float32")}


def test_cupy_in_gives_cupy_out(small, backend):
    import cupy

    with (
        gpusr.polygon_operator(small.transforms, (48, 48), 2, backend=backend) as operator,
        cupy.cuda.Stream(),
    ):
        image = operator.adjoint(operator.forward(cupy.asarray(small.truth)))
        assert isinstance(image, cupy.ndarray)
        assert relative_error(image.get(), operator.adjoint(operator.forward(small.truth))) < 1e-5


def test_local_motion_and_clipping_agree_with_numpy(burst):
    facts = assert_same_as_numpy(np.minimum(burst.frames, 0.7), burst.transforms, local_motion=True)
    assert facts["settings"]["local_motion"]


def raw_burst(frames, folder):
    for number, frame in enumerate(frames):
        write_dng(folder / f"{number}.dng", np.clip(1.5 * frame, 0, 2))
    return gpusr.read_frames(folder)


def test_calibration_and_development_agree_with_numpy(burst, tmp_path):
    random, raw = np.random.default_rng(0), raw_burst(burst.frames, tmp_path)
    flat, masks = 900 + 50 * random.random(raw.frames.shape[1:]), random.random(raw.frames.shape) + 0.5
    assert_same_as_numpy(raw, burst.transforms, method="stack", flat=flat, masks=masks)
    frames = np.where(random.random(burst.frames.shape) < 0.01, np.nan, burst.frames).astype(">f8")
    assert_same_as_numpy(
        frames, burst.transforms, method="stack", encoding="srgb", dark=0.01 * burst.frames[0]
    )


def test_several_patches_with_meshes_agree_with_numpy(burst, monkeypatch):
    monkeypatch.setattr(patches, "_layout", lambda *_: (2, 1, 14))
    # Patches this small would choose so slight a λ that the meshes amplify rounding.
    assert_same_as_numpy(mosaic(burst.frames), burst.transforms, cfa="RGGB", local_motion=True, damping=0.35)


def test_a_tile_comes_down_once(host_cuda, burst):
    def mark(stage, _):
        marks.extend([len(host_cuda.downloads)] * (stage == "solving"))

    marks = []
    result = gpusr.reconstruct(*burst[:2], backend="gl-gather", local_motion=True, progress=mark)
    assert sum(host_cuda.downloads[marks[0] :]) < 1.25 * (result.image.nbytes + 2 * result.coverage.nbytes)


def test_without_a_compiler_the_vectors_stay_in_numpy(burst, monkeypatch):
    from cuda.pathfinder import DynamicLibNotFoundError

    def missing(*_):
        raise DynamicLibNotFoundError("libnvrtc.so is not found")

    monkeypatch.setattr("cupy.arange", missing)
    with pytest.warns(UserWarning, match="libnvrtc.so is not found.*vectors stay in NumPy"):
        result = gpusr.reconstruct(*burst[:2], method="stack", backend="gl-gather")
    assert "vectors in NumPy" in result.facts["backend"]["reason"]
    assert is_device_fault(DynamicLibNotFoundError("halfway"))


@pytest.mark.quality
def test_nvidias_compiler_accepts_every_kernel_of_whole_jobs(host_cuda, burst, tmp_path):
    import cupy
    from cuda.bindings import nvrtc
    from cuda.pathfinder import find_nvidia_header_directory

    for frames, options in (
        (as_bytes(1.4 * burst.frames), {"local_motion": True, "psf": 0.5}),
        (raw_burst(burst.frames, tmp_path), {"psf": [np.ones((3, 3))] * 5, "zoom": 1}),
        (burst.frames, PAPER),
    ):
        gpusr.reconstruct(frames, burst.transforms, backend="gl-gather", **options)
    include = Path(cupy.__file__).parent / "_core/include"
    folders = [include, *(include / "cupy/_cccl" / each for each in ("cub", "thrust", "libcudacxx"))]
    flags = [
        "--gpu-architecture=sm_89",
        "--std=c++17",
        *(f"-I{each}" for each in (*folders, find_nvidia_header_directory("cudart"))),
    ]

    def log_of(source):
        program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], [])[1]
        (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), [each.encode() for each in flags])
        log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
        nvrtc.nvrtcGetProgramLog(program, log)
        has_code = not int(status) and nvrtc.nvrtcGetCUBINSize(program)[1] > 0
        nvrtc.nvrtcDestroyProgram(program)
        return None if has_code else log.decode()

    assert len(host_cuda.sources) > 80 and "undefined" in log_of("__global__ void f() { g(); }")
    assert not [log for log in parallel_map(log_of, host_cuda.sources) if log]
