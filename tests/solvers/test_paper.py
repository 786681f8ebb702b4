"""The paper's method, the baselines, and what `reconstruct` promises for any method."""

import cv2
import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

import gpusr
from gpusr.geometry.motion import Motion
from gpusr.operators.backend import Backend
from gpusr.operators.optics import BlurredProjector, MosaicProjector
from gpusr.solvers.linear.conjugate_gradients import conjugate_gradients
from needs import relative_error
from unseen import Unseen

METHODS = ("auto", "paper", "stack", "lanczos")


@pytest.fixture(scope="module")
def direct(small):
    """x₀, and the paper's normal equations solved by elimination."""
    with gpusr.polygon_operator(small.transforms, (48, 48), 2, backend="reference") as operator:
        matrix, frames = operator.as_sparse_matrix(), small.frames.ravel()
    average = matrix.T @ frames / matrix.sum(axis=0)
    normal = matrix.T @ matrix + 0.05 * sparse.eye_array(96 * 96)
    change = spsolve(normal.tocsc(), matrix.T @ (frames - matrix @ average))
    return average.reshape(96, 96), change.reshape(96, 96)


@pytest.mark.parametrize("solver", ["cg", "lsqr", "lbfgs"])
def test_each_solver_finds_the_papers_minimum(small, direct, solver):
    result = gpusr.reconstruct(*small[:2], method="paper", solver=solver, photometric="none", tolerance=1e-4)
    assert relative_error(result.image - direct[0], direct[1]) < 5e-3
    assert result.image.dtype == np.float32


def test_each_back_end_finds_it(small, direct, backend):
    result = gpusr.reconstruct(*small[:2], method="paper", photometric="none", backend=backend)
    assert relative_error(result.image, sum(direct)) < 1e-3


def test_the_stack_is_the_average(small, direct):
    assert (
        relative_error(gpusr.reconstruct(*small[:2], method="stack", photometric="none").image, direct[0])
        < 1e-5
    )


def test_lanczos_overlays_an_ordinary_resize(small):
    resized = cv2.resize(small.frames[3], None, fx=3, fy=3, interpolation=cv2.INTER_LANCZOS4)
    assert (
        relative_error(gpusr.reconstruct(small.frames, zoom=3, method="lanczos", reference=3).image, resized)
        < 2e-3
    )


@pytest.mark.parametrize("preconditioned", [False, True])
def test_conjugate_gradients_solve_any_positive_system(preconditioned):
    random = np.random.default_rng(0)
    root, target, solution = random.normal(size=(30, 12)), random.normal(size=12), np.zeros(12)
    matrix = root.T @ root
    jacobi = (lambda vector, out: np.divide(vector, np.diag(matrix), out=out)) if preconditioned else None
    history = conjugate_gradients(
        lambda vector, out: np.matmul(matrix, vector, out=out),
        target.copy(),
        solution,
        iterations=50,
        tolerance=1e-9,
        precondition=jacobi,
    )
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, target), atol=1e-8)
    assert len(history) <= 14


def test_gain_and_offset_are_recovered(small):
    gains, offsets = np.linspace(1, 1.5, 8), np.linspace(0, -0.2, 8)
    result = gpusr.reconstruct(
        small.frames * gains[:, None, None] + offsets[:, None, None], small.transforms, method="paper"
    )
    found = np.array([(frame["gain"][0], frame["offset"][0]) for frame in result.facts["frames"]])
    np.testing.assert_allclose(found, np.column_stack([gains, offsets]), atol=0.015)
    assert relative_error(result.image, gpusr.reconstruct(*small[:2], method="paper").image) < 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_units_do_not_matter(small, method):
    plain, scaled = (
        gpusr.reconstruct(frames, method=method).image
        for frames in (small.frames, small.frames * 60_000 + 1000)
    )
    assert relative_error((scaled - 1000) / 60_000, plain) < 1e-3


@pytest.mark.filterwarnings("ignore:too little")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [1, 8])
def test_a_flat_field_stays_flat(small, method, count):
    result = gpusr.reconstruct(
        np.full((count, 48, 48, 3), 77, np.uint8), small.transforms[:count], zoom=2.3, method=method
    )
    assert result.image.shape == (110, 110, 3)
    np.testing.assert_allclose(result.image, 77, atol=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_masked_pixels_do_not_count_and_gaps_are_reported(small, method):
    masks, frames = np.ones(small.frames.shape, bool), small.frames.copy()
    masks[:, 15:30, 15:30] = False
    frames[~masks] = 1e6
    result = gpusr.reconstruct(frames, small.transforms, method=method, masks=masks)
    assert np.abs(result.image).max() < 1.5
    assert not result.coverage[40:50, 40:50].any()
    assert result.coverage[12, 48] == pytest.approx(1 if method == "lanczos" else 8, abs=0.2)
    frames[~masks] = np.nan
    for same in ({"frames": frames}, {"frames": small.frames, "masks": masks * np.uint8(255)}):
        np.testing.assert_allclose(
            gpusr.reconstruct(**same, transforms=small.transforms, method=method).image,
            result.image,
            atol=1e-4,
        )


def test_a_region_is_a_crop_of_the_whole(small):
    options = {"method": "paper", "photometric": "none"}
    part, whole = (
        gpusr.reconstruct(*small[:2], roi=(7, 11, 30, 25), **options),
        gpusr.reconstruct(*small[:2], **options),
    )
    assert part.image.shape == (50, 60)
    assert relative_error(part.image[12:-12, 12:-12], whole.image[34:60, 26:62]) < 2e-3


def test_blur_is_a_convolution_with_an_exact_adjoint(small, backend):
    random = np.random.default_rng(0)
    kernel, x = random.random((3, 5), np.float32), random.random((3, 96, 96), np.float32)
    kernel /= kernel.sum()
    with (
        Backend(backend) as engine,
        engine.projector(Motion.checked(small.transforms[:2], (48, 48), 2).footprints()) as sharp,
    ):
        xp, blurred = sharp.xp, BlurredProjector(sharp, kernel)
        expected = sharp.project(xp.asarray(ndimage.convolve(x, kernel[None])))
        assert float(abs(blurred.project(xp.asarray(x)) - expected)[..., 8:-8, 8:-8].max()) < 1e-4
        for model in (blurred, MosaicProjector(blurred, "GRBG")):
            image, weights = xp.asarray(x), xp.asarray(random.random((1, 2, 48, 48), np.float32))
            frames, fused = model.project(image), xp.empty_like(image)
            back = model.back_project(frames * weights)
            model.normal(weights)(image, fused)
            assert float((image * back).sum(dtype=float)) == pytest.approx(
                float((frames**2 * weights).sum(dtype=float)), 1e-5
            )
            assert float(abs(fused - back).max()) < 1e-4


def test_the_library_sequence(data, opengl):
    frames, given = (
        gpusr.read_frames(data / "library/png").frames,
        gpusr.Registration.load(data / "library/H"),
    )
    drawn, reference = (
        gpusr.reconstruct(frames, given, zoom=4, method="paper", backend=name) for name in ("gl", "reference")
    )
    assert relative_error(drawn.image, reference.image) < 1e-3
    supplied = Unseen(frames, given.transforms, 4).error("paper")
    assert supplied <= 3.0
    assert Unseen(frames, gpusr.register(frames).transforms, 4).error("paper") <= supplied
