"""The operator with its flow, blur, mosaic and grid, and that of a result."""

import pickle

import numpy as np
import pytest
from scipy import ndimage

import gpusr
from bursts import mosaic, scene, simulate
from gpusr.geometry.homography import grid_points, translation
from needs import relative_error

SHAPE, RANDOM = (20, 24), np.random.default_rng(0)
TRANSFORMS = translation([0, 0.3, -1.6], [0, 1.2, 0.4]) @ np.array(
    [[1, 0.02, 0], [-0.03, 1, 0], [1e-4, 0, 1]]
)
FLOW = ndimage.gaussian_filter(RANDOM.normal(0, 4, (3, *SHAPE, 2)), (0, 4, 4, 0))
PARTS = {
    "flow": {"flow": FLOW},
    "blur": {"psf": RANDOM.random((3, 5))},
    "blur of each": {"psf": RANDOM.random((3, 5, 3))},
    "mosaic": {"cfa": "GRBG"},
    "grid": {"output_shape": (31, 60)},
    "all": {"flow": FLOW, "psf": 0.6, "cfa": "RGGB", "output_shape": (44, 45)},
}


@pytest.mark.parametrize("options", PARTS.values(), ids=PARTS)
def test_it_passes_the_dot_test_and_survives_pickling(options, backend):
    with gpusr.polygon_operator(TRANSFORMS, SHAPE, 2, backend=backend, **options) as first:
        stored = pickle.dumps(first)
    with (
        pickle.loads(stored) as operator,
        gpusr.polygon_operator(TRANSFORMS, SHAPE, 2, backend="reference", **options) as exact,
    ):
        image, frames = (
            RANDOM.random(operator.output_shape + (3,) * ("cfa" in options)),
            RANDOM.random((3, *SHAPE)),
        )
        assert operator.backend == backend
        assert np.vdot(operator.forward(image), frames) == pytest.approx(
            np.vdot(image, operator.adjoint(frames)), rel=1e-5
        )
        assert relative_error(operator.forward(image), exact.forward(image)) < 1e-4
        assert operator.as_linear_operator().shape == (frames.size, image.size)


def test_an_affine_flow_is_the_same_as_its_transform():
    step, points = np.array([[1.03, 0.02, 0.7], [-0.01, 0.98, -0.4], [0, 0, 1]]), grid_points(SHAPE)
    flow, image = [points @ step[:2, :2].T + step[:2, 2] - points] * 3, RANDOM.random((40, 48))
    bent = gpusr.polygon_operator(TRANSFORMS, SHAPE, 2, flow=flow, backend="reference")
    rigid = gpusr.polygon_operator(TRANSFORMS @ step, SHAPE, 2, backend="reference")
    assert np.allclose(bent.forward(image), rigid.forward(image), atol=1e-5)


def test_the_blur_is_a_convolution_and_each_site_sees_its_colour():
    kernel, image = RANDOM.random((3, 5)), RANDOM.random((*SHAPE, 3))
    frame = gpusr.polygon_operator(
        [np.eye(3)], SHAPE, 1, psf=kernel, cfa="GRBG", backend="reference"
    ).forward(image)[0]
    blurred = ndimage.convolve(image, kernel[..., None] / kernel.sum())
    assert np.allclose(frame[4:-4:2, 5:-4:2], blurred[4:-4:2, 5:-4:2, 0], atol=1e-6)
    assert np.allclose(frame[5:-4:2, 4:-4:2], blurred[5:-4:2, 4:-4:2, 2], atol=1e-6)


@pytest.mark.parametrize(
    "options", [{"flow": FLOW[:2]}, {"cfa": "RGBW"}, {"output_shape": (0, 4)}, {"psf": np.ones((2, 3, 3))}]
)
def test_a_wrong_part_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        gpusr.polygon_operator(TRANSFORMS, SHAPE, 2, **options)


def moved(frames):
    y, x = np.indices(frames.shape[1:])
    return np.array(
        [
            ndimage.map_coordinates(each, [y, x + index * 0.2 * np.sin(y / 9)], mode="mirror")
            for index, each in enumerate(frames)
        ]
    )


@pytest.mark.parametrize("kind", ["gains", "blur", "mosaic", "local motion", "zoom 1", "region"])
def test_a_result_s_operator_predicts_its_frames(kind):
    frames = simulate(scene("astronaut", kind == "mosaic"), 8, size=128, noise=0.003).frames
    frames, options = {
        "gains": lambda: (frames * np.linspace(1, 0.8, 8)[:, None, None], {}),
        "blur": lambda: (ndimage.gaussian_filter(frames, (0, 0.7, 0.7)), {"psf": 0.7}),
        "mosaic": lambda: (mosaic(frames), {"cfa": "RGGB"}),
        "local motion": lambda: (moved(frames), {"local_motion": True}),
        "zoom 1": lambda: (ndimage.gaussian_filter(frames, (0, 1, 1)), {"zoom": 1, "psf": 0}),
        "region": lambda: (frames, {"roi": (10, 6, 40, 44)}),
    }[kind]()
    result = gpusr.reconstruct(frames, backend="cpu", **options)
    with result.operator() as operator:
        residual = (operator.forward(result.image) - frames[result.registration.used])[operator.valid]
        other = RANDOM.random(operator.frames_shape)
        assert np.vdot(operator.forward(result.image), other) == pytest.approx(
            np.vdot(result.image, operator.adjoint(other)), rel=1e-4
        )
    assert np.sqrt(np.mean(residual**2)) < (0.009 if kind == "local motion" else 0.005)
