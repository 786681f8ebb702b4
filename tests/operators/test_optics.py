"""Each frame's own blur, and each colour's own place, against SciPy and the plain operator."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from gpusr import Registration
from gpusr.camera.burst import as_burst
from gpusr.camera.reader import Reader
from gpusr.geometry.homography import translation
from gpusr.geometry.motion import Motion
from gpusr.geometry.window import Window
from gpusr.model.model import Model
from gpusr.operators.backend import Backend
from gpusr.operators.camera import Operators, Optics
from gpusr.operators.shake import gaussian_kernel
from gpusr.solvers.cutout import Cutout
from needs import relative_error

RANDOM = np.random.default_rng(0)
TRANSFORMS = np.array([np.eye(3), translation(0.3, -0.6), [[1, -0.02, 0.4], [0.02, 1, 0.2], [0, 0, 1]]])
MOTION = Motion.checked(TRANSFORMS, (20, 24), 2)
COLOURS = np.array([translation(0.7, -0.4), np.eye(3), np.diag([1.01, 1.01, 1]) @ translation(-1.3, 0.2)])
KERNELS = [None, *(each / each.sum() for each in RANDOM.random((2, 3, 5), np.float32))]
IMAGE = RANDOM.random((3, 40, 48), np.float32)


def built(backend, *, psf=None, kernels=None, colours=None, cfa=None, motion=MOTION):
    matrices = replace(motion, colours=colours).colour_matrices(Window.whole((40, 48)), np.zeros((3, 2), int))
    return closing(Operators(backend, motion.footprints(), Optics(psf, kernels, matrices, cfa)))


def test_each_frame_sees_its_own_kernel(backend):
    with Backend(backend) as opened, built(opened, kernels=KERNELS) as operators:
        frames = operators.projector.project(IMAGE)
        for index, kernel in enumerate(KERNELS):
            soft = IMAGE if kernel is None else ndimage.convolve(IMAGE, kernel[None])
            expected = operators.polygons.project(soft)[:, index, 3:-3, 3:-3]
            assert relative_error(frames[:, index, 3:-3, 3:-3], expected) < 1e-5


def test_each_colour_has_its_own_polygons_and_keeps_its_border(backend):
    with Backend(backend) as opened, built(opened, colours=COLOURS) as operators:
        frames = operators.projector.project(IMAGE)
        for channel, colour in enumerate(COLOURS):
            with built(Backend("reference"), motion=replace(MOTION, transforms=TRANSFORMS @ colour)) as plain:
                both = plain.valid & operators.valid
                assert (
                    relative_error(frames[channel][both], plain.polygons.project(IMAGE)[channel][both]) < 1e-4
                )
        assert operators.valid[0].all()
        np.testing.assert_allclose(
            operators.projector.project(0 * IMAGE + 1)[:, operators.valid], 1, atol=1e-4
        )


@pytest.mark.parametrize("cfa", [None, "GRBG"])
def test_the_whole_camera_passes_the_dot_test(backend, cfa):
    optics = {"psf": KERNELS[1].T, "kernels": KERNELS, "colours": COLOURS, "cfa": cfa}
    with Backend(backend) as opened, built(opened, **optics) as operators:
        projector, frames = operators.projector, RANDOM.random((1 if cfa else 3, 3, 20, 24), np.float32)
        forward = projector.project(IMAGE)
        assert np.sum(forward * frames) == pytest.approx(np.sum(IMAGE * projector.back_project(frames)), 1e-4)
        weights, out = frames[:1] * operators.valid, np.empty_like(IMAGE)
        for each in (projector, operators.steady):
            each.normal(weights, 10)(IMAGE, out)
            assert relative_error(out, each.back_project(weights * each.project(IMAGE))) < 1e-4


def test_pooling_the_blurs_keeps_the_curvature_within_a_half():
    kernels = [None, gaussian_kernel(np.diag([4, 0])), gaussian_kernel(np.array([[2, 1.5], [1.5, 2]]))]
    with built(Backend("cpu"), kernels=kernels) as operators:
        weights, (exact, pooled) = np.float32(operators.valid[None]), np.empty((2, *IMAGE.shape), np.float32)
        for sigma in (0, 1, 3):
            image = ndimage.gaussian_filter(IMAGE - 0.5, (0, sigma, sigma))
            operators.projector.normal(weights)(image, exact)
            operators.pooled.normal(weights)(image, pooled)
            assert np.sum(image * pooled) == pytest.approx(np.sum(image * exact), rel=0.5)


@pytest.mark.parametrize("covariance", [[[0.1, 0], [0, 0]], [[5, -3], [-3, 4]]])
def test_a_gaussian_kernel_has_its_covariance(covariance):
    kernel = gaussian_kernel(np.array(covariance))
    y, x = np.indices(kernel.shape).reshape(2, -1) - len(kernel) // 2
    np.testing.assert_allclose(
        np.array([x, y]) * kernel.ravel() @ np.array([x, y]).T, covariance, rtol=0.06, atol=0.01
    )


@pytest.mark.parametrize("cfa", [None, "GRBG"])
def test_patches_in_one_problem_are_what_each_is_alone(backend, cfa):
    frames = RANDOM.random((3, 41, 44) if cfa else (3, 41, 44, 3))
    reader, parts = Reader(as_burst(frames, cfa)), [Window(4, 6, 30, 24), Window(50, 52, 28, 30)]
    model = Model.of(reader, Registration.given(TRANSFORMS), Window.whole(reader.shape), 2, None)
    model = model.with_sensor(fringes=COLOURS)
    with Backend(backend) as opened, Cutout.of(reader, model, *parts).on(opened) as joined:
        for part, ours in zip(parts, joined.patches.split(joined.average(joined.weights)), strict=True):
            with Cutout.of(reader, model, part).on(Backend("cpu")) as alone:
                assert relative_error(ours[:, 8:-8, 8:-8], alone.average(alone.weights)[:, 8:-8, 8:-8]) < 1e-4
