"""The yardstick, against libraries that share nothing with it."""

import numpy as np
import pytest
import shapely
from scipy import ndimage

import gpusr
from needs import relative_error
from peers import drizzle, pixel_maps


def on_output(transform, points, zoom):
    mapped = np.column_stack([points, np.ones(len(points))]) @ np.transpose(transform)
    return zoom * (mapped[:, :2] / mapped[:, 2:] + 0.5) - 0.5


@pytest.mark.parametrize("seed", range(12))
def test_rows_are_shapelys_overlaps(seed):
    random, shape = np.random.default_rng(seed), (6, 7)
    zoom, turn = random.choice([1, 1.7, 2, 3, 4.5]), np.exp(1j * random.uniform(0, 7)) if seed > 2 else 1
    transform = np.array([[turn.real, -turn.imag, 0], [turn.imag, turn.real, 0], [0, 0, 1.0]])
    transform[:, 0] *= -1 if seed % 3 == 2 else 1
    transform[2, :2] = random.uniform(-0.02, 0.02, 2) * (seed > 5)
    transform[:2, 2] = [3, 2.5] - transform[:2, :2] @ [3, 2.5] + (random.random(2) if seed > 1 else seed / 2)
    with gpusr.polygon_operator([transform], shape, zoom, backend="reference") as operator:
        matrix, (height, width) = operator.as_sparse_matrix().toarray(), operator.output_shape
    y, x = np.indices((height, width)).reshape(2, -1)
    boxes, output = (
        shapely.box(x - 0.5, y - 0.5, x + 0.5, y + 0.5),
        shapely.box(-0.5, -0.5, width - 0.5, height - 0.5),
    )
    corners = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])
    for row, pixel in zip(matrix, np.ndindex(shape), strict=True):
        quad = shapely.Polygon(on_output(transform, corners + pixel[::-1], zoom))
        areas = shapely.area(shapely.intersection(boxes, quad)) / quad.area
        np.testing.assert_allclose(row, areas * output.buffer(1e-9).contains(quad), atol=1e-12)
    assert matrix.any()


@pytest.mark.parametrize("zoom", [1, 2, 3.5])
def test_the_normalised_adjoint_is_drizzle(small, zoom):
    with gpusr.polygon_operator(small.transforms, (48, 48), zoom, backend="reference") as operator:
        total, weight = operator.adjoint(small.frames), operator.adjoint(np.ones_like(small.frames))
    theirs = drizzle(small.frames, pixel_maps(small.transforms, (48, 48), zoom), total.shape)
    inner = np.s_[round(6 * zoom) : -round(6 * zoom)]  # drizzle keeps the pixels that cross the border
    assert relative_error((total / weight)[inner, inner], theirs[inner, inner]) < 1e-5


def test_bilinear_samples_at_the_pixels_centres(small):
    image, random = small.truth, np.random.default_rng(0)
    with gpusr.bilinear_operator(small.transforms, (48, 48), 2) as operator:
        frames, valid, y = operator.forward(image), operator.valid, random.random(operator.frames_shape)
        assert np.sum(frames * y) == pytest.approx(np.sum(image * operator.adjoint(y)))
    for frame, inside, points in zip(frames, valid, pixel_maps(small.transforms, (48, 48), 2), strict=True):
        expected = ndimage.map_coordinates(image, [points[..., 1], points[..., 0]], order=1)
        np.testing.assert_allclose(frame[inside], expected[inside], atol=1e-9)
    assert valid.mean() > 0.9
