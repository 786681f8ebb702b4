"""The terms of `auto`'s model, each on arrays whose answer is known."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from bursts import scene, simulate
from gpusr.model.noise import Noise
from gpusr.priors.edge_preserving import EdgePreservingPrior
from gpusr.solvers.gradients import gradient_energy
from gpusr.solvers.likelihood.anchor_outliers import anchor_inliers
from gpusr.solvers.likelihood.bounds import no_undershoot
from gpusr.solvers.likelihood.weights import Start, inlier_probability, weigh
from gpusr.solvers.meshes.relaxation import relax
from gpusr.solvers.sharpening import without_sharpening
from models import model_of, whole_problem, working

SIGMA, INNER = 0.01, np.s_[..., 8:-8, 8:-8]
AT_REST = np.zeros((6, 1, 1), np.float32)


@pytest.fixture(scope="module")
def burst():
    return simulate(cv2.GaussianBlur(scene("camera"), (0, 0), 1.5), 6, size=96, noise=SIGMA)


def weights_at_the_truth(burst, frames=None, masks=None, gains=1, moved=AT_REST, scatter=1, **noise):
    """(k, h, w): the whole weights, and the robust ones."""
    reader, model = model_of(burst.frames if frames is None else frames, burst.transforms, masks)
    gains = np.broadcast_to(gains, 6)[:, None]
    sigma = SIGMA / reader.span
    image = working(reader, burst.truth)
    model = model.with_frames(gain=gains, offset=(1 - gains) * reader.black)
    model = model.with_sensor(noise=Noise([0, 1], [sigma**2] * 2, sigma, **noise))
    with whole_problem(reader, replace(model, prior=EdgePreservingPrior(1, [[1]], [1]))) as problem:
        weights = None
        start = Start(image, 0, np.full_like(image[0], scatter), 1)
        for _ in range(2):
            weights = weigh(problem, image, problem.predicted(image), weights, start, moved)
    return weights.samples[0], weights.kept[0]


def means(weights):
    return weights[INNER].mean(axis=(1, 2))


def test_frames_that_fit_count_in_full(burst):
    np.testing.assert_allclose(means(weights_at_the_truth(burst)[0]), 1, atol=0.03)


@pytest.mark.parametrize("scale", [1, 1e-3])
def test_a_weight_map_is_an_inverse_variance_at_any_scale(burst, scale):
    masks = np.ones(burst.frames.shape, np.float32) * scale
    masks[2] /= 4
    weights = means(weights_at_the_truth(burst, masks=masks)[0])
    assert weights[2] / weights[1] == pytest.approx(1 / 4, rel=0.05) and weights.mean() == pytest.approx(
        1, abs=0.05
    )


def test_a_short_exposure_counts_by_the_square_of_its_gain(burst):
    gains = np.array([1, 1, 0.5, 1, 1, 1])
    weights = means(weights_at_the_truth(burst, burst.frames * gains[:, None, None], gains=gains)[0])
    assert weights[2] == pytest.approx(1 / 4, rel=0.05)


def test_a_frame_that_is_noisier_than_the_model_knows_counts_less(burst):
    frames = burst.frames.copy()
    frames[3] += np.random.default_rng(0).normal(0, 3 * SIGMA, frames[3].shape)
    assert 0.05 < means(weights_at_the_truth(burst, frames)[0])[3] < 0.2


@pytest.mark.parametrize("value", [-9999, 3, 1e30])
def test_a_wild_sample_is_rejected_and_its_neighbours_are_not(burst, value):
    frames = burst.frames.copy()
    frames[3, 20, 20] = value
    kept = weights_at_the_truth(burst, frames)[1][3]
    assert kept[20, 20] < 1e-4 and kept[16:25, 16:25].mean() > 0.8


def test_an_occlusion_is_rejected_whole_but_never_in_the_anchor(burst):
    frames = burst.frames.copy()
    frames[[0, 3], 14:26, 14:26] -= 0.2
    kept = weights_at_the_truth(burst, frames)[1]
    assert kept[3, 15:25, 15:25].max() < 0.02 and kept[0, 17:23, 17:23].min() > 0.9


def test_a_smooth_misfit_counts_against_a_frame_unless_all_frames_scatter_as_much(burst):
    frames = burst.frames.copy()
    frames[3] += 2 * SIGMA
    alone, in_moire = (means(weights_at_the_truth(burst, frames, scatter=each)[0]) for each in (SIGMA**2, 1))
    assert alone[3] < in_moire[3] / 3 and alone[2] > 0.95 * in_moire[2]


def test_the_uncertainty_of_a_mesh_enters_the_variance(burst):
    moved = np.zeros(burst.frames.shape, np.float32)
    moved[2] = 1
    weights, kept = weights_at_the_truth(burst, moved=moved)
    assert np.median(weights[2][INNER]) == pytest.approx(1 / 3, abs=0.01)  # It triples the variance.
    assert means(weights)[1] > 0.95 and means(kept)[2] > 0.9


def test_the_variance_under_a_mesh_grows_with_the_gradient():
    edges = simulate(cv2.GaussianBlur(scene("camera")[60:, 150:], (0, 0), 1.5), 6, size=96, noise=SIGMA)
    moved = np.zeros(edges.frames.shape, np.float32)
    moved[2] = 1
    weights = weights_at_the_truth(edges, moved=moved)[0]
    ratios = (weights[2] / weights_at_the_truth(edges)[0][2])[INNER]
    slopes = np.hypot(*np.gradient(edges.frames[2]))[INNER]
    assert np.median(ratios[slopes > np.quantile(slopes, 0.99)]) < 0.9 * np.median(ratios)


def test_an_outlier_is_as_likely_as_not_at_the_limit():
    np.testing.assert_allclose(
        inlier_probability(np.float32([0, 1, 2, 1e30])), [1, 1 / 2, 1 / 17, 0], atol=1e-6
    )


def test_the_noise_level_function_is_linear_between_its_knots():
    levels, variances, brightness = [0, 0.2, 1], [1, 3, 2], np.linspace(-1, 2, 31, dtype=np.float32)
    noise = Noise(levels, variances, 1)
    np.testing.assert_allclose(
        noise.variance(brightness), np.interp(brightness, levels, variances), rtol=1e-5
    )


@pytest.mark.parametrize("zoom", [1, 2, 4])
def test_the_gradient_is_per_frame_pixel_at_any_zoom(zoom):
    y, x = np.indices((48, 48), np.float32) / zoom
    np.testing.assert_allclose(gradient_energy((3 * x + 4 * y)[None], zoom)[16:-16, 16:-16], 25, rtol=1e-3)


@pytest.mark.parametrize(
    ("where", "height", "moving", "stays"),
    [
        (np.s_[20, 10:30], 1, 0, False),
        (np.s_[20, 20], -1e4, 0, False),
        (np.s_[20, 20], 1, 50, False),
        (np.s_[20:22, 10:30], 1, 50, True),
        (np.s_[14:26, 14:26], 1, 0, True),
    ],
    ids=["a trail", "a cold pixel", "a hot pixel near motion", "a thin thing that moves", "a wide thing"],
)
def test_what_the_anchor_alone_shows(where, height, moving, stays):
    values = np.random.default_rng(0).normal(0, SIGMA, (1, 40, 40)).astype(np.float32)
    values[0][where] += height
    inliers = anchor_inliers(values, values, np.float32(SIGMA**2), np.full((40, 40), moving))
    np.testing.assert_allclose(inliers[where], stays, atol=0.01)
    assert inliers[:8].mean() > 0.99


def test_a_star_that_all_frames_show_stays():
    star = cv2.GaussianBlur(np.pad(np.float32([[100]]), 20), (0, 0), 0.7)[None]
    assert anchor_inliers(star, 0 * star, np.float32(SIGMA**2), np.zeros((41, 41))).min() == 1


def test_the_floor_forbids_a_pit_beside_a_star_and_allows_a_dark_line():
    average = np.ones((1, 80, 160), np.float32)
    average[0, :, :80] += cv2.GaussianBlur(np.pad(np.float32([[1000]]), (40, 39)), (0, 0), 1.5)
    average[0, :, 120:122] -= 0.1
    floor = no_undershoot(average, 2, 0.01)[0]
    assert floor[36:45, 36:45].min() > 0.99 and floor[:, 120].max() < 0.6 and (floor < average).all()


def test_relaxation_finds_a_shift_and_shrinks_noise_to_nothing():
    dx, dy, noise = np.random.default_rng(0).normal(size=(3, 1, 32, 32)).astype(np.float32)
    for shift in ((0.2, -0.1), (0, 0)):
        nodes = np.zeros((1, 2, 17, 17), np.float32)
        relax(nodes, shift[0] * dx + shift[1] * dy + 0.05 * noise, dx, dy, np.full_like(dx, 0.05**-2))
        np.testing.assert_allclose(nodes.mean(axis=(0, 2, 3)), shift, atol=0.01)
        assert nodes.std(axis=(2, 3)).max() < 0.025


def test_an_unsharp_mask_is_undone():
    plain = np.float32(scene("camera")[100:200, 200:300])
    sharpened = plain + 0.6 * (plain - cv2.GaussianBlur(plain, (0, 0), 1.8))
    # Nearly all of a pixel's area, whose variance is 1/12, is put back too.
    expected = cv2.GaussianBlur(plain, (0, 0), 2 * 0.076**0.5)
    error = (without_sharpening(sharpened[None], 0.6, 2) - expected)[INNER]
    assert np.std(error) < 0.02 * np.std(sharpened - plain)
