"""One suite for every polygon back end."""

import os
from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.sparse.linalg import lsqr

import gpusr
from bursts import barrel_lens
from gpusr.geometry.homography import translation
from gpusr.geometry.lens import polygon_order
from gpusr.geometry.motion import Motion
from gpusr.operators.backend import Backend
from needs import relative_error


def turned(shape, degrees, scale=1.0, mirror=False, tilt=(0, 0)):
    turn, centre = scale * np.exp(1j * np.radians(degrees)), translation(shape[1] / 2, shape[0] / 2)
    matrix = np.array([[turn.real, -turn.imag, 0], [turn.imag, turn.real, 0], [*tilt, 1]])
    return centre @ matrix @ np.diag([-1 if mirror else 1, 1, 1]) @ np.linalg.inv(centre)


def assert_agrees(backend, transforms, shape, zoom, channels=(), lens=None):
    """With the reference, on values of either sign, which leave no mean to hide an error behind."""
    random = np.random.default_rng(1)
    with (
        gpusr.polygon_operator(transforms, shape, zoom, backend=backend, lens=lens) as operator,
        gpusr.polygon_operator(transforms, shape, zoom, backend="reference", lens=lens) as reference,
    ):
        x, y = (
            random.normal(size=each + channels) for each in (operator.output_shape, operator.frames_shape)
        )
        forward, adjoint = operator.forward(x), operator.adjoint(y)
        assert operator.backend == backend
        np.testing.assert_array_equal(operator.valid, reference.valid)
        assert relative_error(forward, reference.forward(x)) < 1e-4
        assert relative_error(adjoint, reference.adjoint(y)) < 1e-4
        assert abs(np.sum(forward * y) - np.sum(x * adjoint)) <= 1e-5 * np.linalg.norm(
            forward
        ) * np.linalg.norm(y)
        assert np.sum(forward * forward, dtype=float) == pytest.approx(
            np.sum(x * operator.adjoint(forward)), 1e-5
        )
        np.testing.assert_allclose(
            operator.forward(np.ones(operator.output_shape)), operator.valid, atol=1e-4
        )


@pytest.mark.skipif("GPUSR_TEST_RENDERER" not in os.environ, reason="no particular driver is asked for")
@pytest.mark.parametrize("backend", ["gl", "gl-gather"], indirect=True)
def test_the_driver_is_the_one_asked_for(backend):
    with gpusr.polygon_operator([np.eye(3)], (4, 4), 2, backend=backend) as operator:
        assert operator.backend_reason.startswith(os.environ["GPUSR_TEST_RENDERER"])


@pytest.mark.parametrize("seed", range(16))
def test_any_motion(backend, seed):
    random = np.random.default_rng(seed)
    shape, zoom = tuple(random.integers(5, 45, 2).tolist()), seed + 1 if seed < 8 else random.uniform(1, 8)
    transforms = [
        random.choice([-3, 1e-4, 1])
        * translation(*random.uniform(-6, 6, 2))
        @ turned(
            shape, random.uniform(0, 360), random.uniform(0.6, 1.6), mirror, random.uniform(-0.008, 0.008, 2)
        )
        for mirror in (False, True, False)
    ]
    assert_agrees(backend, transforms, shape, zoom)


@pytest.mark.parametrize("seed", range(6))
def test_rough_meshes_that_fold_and_tear(backend, seed):
    random, shape, zoom = np.random.default_rng(seed), (23, 26), (1, 2, 3.3)[seed % 3]
    lens = barrel_lens(shape) if seed > 3 else None
    rigid = Motion.checked(
        [np.eye(3), turned(shape, 30), turned(shape, 5, mirror=True)], shape, zoom, lens=lens
    ).footprints()
    shifts = random.normal(0, 0.1 * zoom / rigid.order, (3, 2, *rigid.corners(0)[0].shape))
    shifts[:, 0, 8:16, 8:16] += 5.5 * zoom
    footprints = replace(rigid, shifts=shifts.astype(np.float32))
    assert (
        0.2 < footprints.valid.mean() < 0.9
        and not footprints.valid[:, 8 // rigid.order, 7 // rigid.order].any()
    )
    x, y = (
        random.normal(size=(2, *each)).astype(np.float32) for each in (rigid.output_shape, rigid.frames_shape)
    )
    with Backend(backend, zoom) as opened, opened.projector(footprints) as ours:
        forward, adjoint = ours.project(x), ours.back_project(y)
    reference = Backend("reference").projector(footprints)
    assert relative_error(forward, reference.project(x)) < 1e-4
    assert relative_error(adjoint, reference.back_project(y)) < 1e-4
    assert abs(np.sum(forward * y) - np.sum(x * adjoint)) < 1e-5 * np.linalg.norm(forward) * np.linalg.norm(y)


@pytest.mark.parametrize("zoom", [1, 1.5, 2, 3, 8])
def test_edges_on_the_grid(backend, zoom):
    shifts = translation([0, 0.5, 0, -0.5, 1, 1e-9], [0, 0, 0.5, -0.5, 2, -1e-9])
    turns = [turned((20, 24), degrees) for degrees in (45, 90, 180, 1e-7)]
    assert_agrees(backend, [*shifts, *turns], (20, 24), zoom)


@pytest.mark.parametrize("shifts", [[0, 12.3, 500], [500, -1e7]])
def test_frames_partly_or_wholly_outside(backend, shifts):
    assert_agrees(backend, translation(shifts, shifts), (20, 24), 2)


@pytest.mark.parametrize("shape", [(4, 6000), (6000, 4), (1, 1)])
def test_extreme_shapes(backend, shape):
    assert_agrees(backend, [np.eye(3), translation(0.37, 0.21) @ turned(shape, 0.01, 0.9999)], shape, 2)


@pytest.mark.parametrize("channels", [1, 3, 6])
def test_colour(backend, channels):
    assert_agrees(backend, [np.eye(3), turned((21, 30), 20)], (21, 30), 2.5, (channels,))


def test_the_identity_is_a_box_filter_up_to_the_border(backend):
    image = np.random.default_rng(0).random((30, 42))
    with gpusr.polygon_operator([np.eye(3)], (10, 14), 3, backend=backend) as operator:
        np.testing.assert_allclose(
            operator.forward(image)[0], image.reshape(10, 3, 14, 3).mean((1, 3)), atol=1e-5
        )


@pytest.mark.parametrize("zoom", [1, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8])
def test_a_dot_stays_where_it_is(backend, zoom):
    frames = np.zeros((1, 12, 12))
    frames[0, 4, 7] = 1
    with gpusr.polygon_operator([translation(0.25, -1)], (12, 12), zoom, backend=backend) as operator:
        image = operator.adjoint(frames)
    centroid = (np.indices(image.shape) * image).sum(axis=(1, 2))
    # Whole output pixels cannot place a fraction of one exactly.
    np.testing.assert_allclose(
        (centroid + 0.5) / zoom - 0.5, [3, 7.25], atol=1e-4 + bool(zoom % 1) / (8 * zoom**2)
    )


def test_scipy_inverts_it(backend):
    image = cv2.GaussianBlur(np.random.default_rng(0).random((12, 12)), (0, 0), 1)
    transforms = [turned((8, 8), 37 * index, 0.9) for index in range(11)] + [np.eye(3)]
    with gpusr.polygon_operator(transforms, (8, 8), 1.5, backend=backend) as operator:
        solution = lsqr(operator.as_linear_operator(), operator.forward(image).ravel(), iter_lim=100)[0]
    assert relative_error(solution[np.arange(144).reshape(12, 12)[2:-2, 2:-2]], image[2:-2, 2:-2]) < 1e-2


@pytest.mark.parametrize(
    ("shape", "k1", "order"), [((90, 120), -0.12, 1), ((18, 24), -0.12, 2), ((8, 9), 0.5, 3)]
)
def test_through_a_lens(backend, shape, k1, order):
    lens = barrel_lens(shape, k1)
    assert polygon_order(lens, shape) == order
    assert_agrees(backend, [np.eye(3), turned(shape, 25, 0.9, True)], shape, 2, (3,), lens)


@pytest.mark.parametrize(
    ("matrix", "fault"),
    [
        (np.zeros((3, 3)), "singular"),
        (np.diag([1, 0, 1]), "singular"),
        (np.full((3, 3), np.nan), "not finite"),
        ([[1, 0, 0], [0, 1, 0], [-0.2, 0, 1]], "horizon"),
    ],
)
def test_a_bad_transform_is_named(matrix, fault):
    with pytest.raises(ValueError, match=f"frame 1 .*{fault}"):
        gpusr.polygon_operator([np.eye(3), matrix], (10, 10), 2)


def test_misuse_is_refused():
    with gpusr.polygon_operator([np.eye(3)], (4, 5), 2, backend="cpu") as operator:
        with pytest.raises(ValueError, match=r"shape \(8, 10\)"):
            operator.forward(np.ones((10, 8)))
        with pytest.raises(ValueError, match="NaN"):
            operator.adjoint(np.full((1, 4, 5), np.nan))
    with pytest.raises(ValueError, match="closed"):
        operator.forward(np.ones((8, 10)))
    with pytest.raises(ValueError, match="choose one of"):
        gpusr.polygon_operator([np.eye(3)], (4, 5), 2, backend="vulkan")


def test_the_cpu_result_does_not_depend_on_threads(monkeypatch):
    frames, transforms = (
        np.random.default_rng(0).random((5, 300, 300)),
        [turned((300, 300), 9 * each) for each in range(5)],
    )
    images = []
    for threads in "137":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        with gpusr.polygon_operator(transforms, (300, 300), 2, backend="cpu") as operator:
            images.append(operator.adjoint(frames))
    assert all(np.array_equal(image, images[0]) for image in images)
