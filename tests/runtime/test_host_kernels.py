"""The host's own loops against SciPy, and the arena that their arrays come from."""

import numpy as np
import pytest
from scipy import ndimage

from gpusr.operators.optics import Blur
from gpusr.registration.spline import spline_values
from gpusr.runtime.arena import LEAST_BYTES, Arena, empty, reusing_memory, zeros
from gpusr.runtime.correlation import Correlation
from gpusr.runtime.filters import smooth
from gpusr.runtime.quantiles import quantile
from gpusr.runtime.threads import parallel_map

SHAPES = [(1, 1), (2, 3), (7, 64), (70, 129), (300, 500)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("count", [1, 3, 9, 151])
def test_smoothing_mirrors_as_scipy_does(shape, count):
    random = np.random.default_rng(0)
    planes, taps = random.random((2, *shape), np.float32), random.random(count, np.float32) / count
    expected = ndimage.correlate1d(
        ndimage.correlate1d(planes, taps, 1, mode="mirror"), taps, 2, mode="mirror"
    )
    np.testing.assert_allclose(smooth(planes, taps), expected, atol=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["separable", "row", "column", "sparse", "large"])
def test_a_correlation_and_its_factors_equal_scipys(shape, kind):
    random = np.random.default_rng(0)
    kernel = {
        "separable": np.outer(random.random(5), random.random(3)),
        "row": random.random((1, 7)),
        "column": random.random((7, 1)),
        "sparse": random.random((9, 13)) * (random.random((9, 13)) < 0.3),
        "large": random.random((21, 25)),
    }[kind]
    kernel /= kernel.sum()
    planes, before, direct = random.random((3, 2, *shape), np.float32)
    after = random.random((1, *shape), np.float32)
    expected = after * ndimage.correlate(before * planes, kernel[None], mode="constant") + direct * planes
    np.testing.assert_allclose(Correlation(kernel, before, after, direct)(planes), expected, atol=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_blur_keeps_a_flat_picture_flat(shape):
    kernel = np.random.default_rng(0).random((5, 9))
    flat = np.ones((1, *shape), np.float32)
    np.testing.assert_allclose(Blur(kernel / kernel.sum(), np, shape).forward(flat), 1, atol=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_spline_equals_scipys(shape):
    random = np.random.default_rng(0)
    image, points = random.random(shape, np.float32), random.uniform(-2, np.add(shape, 2), (500, 2))
    inside = points.clip(0, np.subtract(shape, 1)).T
    expected = ndimage.map_coordinates(image, inside, prefilter=False, mode="mirror")
    np.testing.assert_allclose(spline_values(image, points[:, ::-1]), expected, atol=1e-6)


def test_an_arena_never_lends_out_what_a_view_still_holds():
    random, held = np.random.default_rng(0), {}
    with reusing_memory(Arena()):
        for number in range(1, 300):
            array = zeros((random.integers(1, 9), LEAST_BYTES // 4 + 3))
            assert not array.any()
            array += number
            held[number] = array[:, ::2].T
            if len(held) > 8:
                del held[random.choice(list(held))]
            assert all((view == key).all() for key, view in held.items())


def test_an_arena_joins_what_comes_back_and_serves_the_pools_threads():
    with reusing_memory(Arena()):
        address = empty((4, LEAST_BYTES)).ctypes.data
        parts = parallel_map(lambda _: empty((LEAST_BYTES,)), range(4))
        assert sorted(each.ctypes.data - address for each in parts) == [4 * LEAST_BYTES * n for n in range(4)]
        parts = None
        # The pool's threads may take a moment to let go of their last outcome.
        parallel_map(abs, range(64))
        assert empty((4, LEAST_BYTES)).ctypes.data == address


@pytest.mark.parametrize("length", [1, 2, 7, 200])
@pytest.mark.parametrize("share", [0, 1 / 4, 1 / 2, 3 / 4, 1])
def test_quantiles_equal_those_of_numpy(length, share):
    values = np.random.default_rng(length).normal(size=(3, length))
    np.testing.assert_allclose(quantile(values, share), np.quantile(values, share, axis=-1), atol=1e-12)
