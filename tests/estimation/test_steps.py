"""The estimators behind the steps, each on arrays whose answer is known."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from bursts import scene
from gpusr.camera.clipping import bleed_trails, clipping_level
from gpusr.camera.colour import decode_srgb
from gpusr.estimation.blur.shake import measure_shake
from gpusr.estimation.brightness.bracket import confirmed_highlights
from gpusr.estimation.brightness.exposures import (
    QUANTILES,
    RoughExposures,
    exposures_from_histograms,
    spans_a_bracket,
)
from gpusr.estimation.brightness.matching import match_on_graph
from gpusr.estimation.brightness.tone_curve import measure_tone_curve
from gpusr.estimation.motion.anchor import clearest
from gpusr.estimation.motion.fringes import measure_fringes
from gpusr.estimation.motion.local_motion import dominated_by_spikes, followed_by
from gpusr.estimation.noise.probing import measure_noise
from gpusr.estimation.noise.regression import gamma_step
from gpusr.estimation.validation.benefit import Benefit
from gpusr.estimation.validation.halves import Half, first_half, shared_weight
from gpusr.estimation.validation.prior_choice import best_prior
from gpusr.geometry.flow import Flow
from gpusr.geometry.grid import Grid
from gpusr.geometry.homography import outline, translation
from gpusr.geometry.window import Window
from gpusr.model.noise import Noise
from gpusr.operators.backend import Backend
from gpusr.patterns.separation import drifts_along_a_line
from gpusr.priors.edge_preserving import EdgePreservingPrior
from gpusr.registration.adjustment import adjusted
from gpusr.registration.graph import OverlapGraph
from gpusr.registration.models import Steps
from gpusr.registration.overlaps import Link
from gpusr.solvers.reweighted import solve_auto
from models import model_of, whole_problem
from needs import as_bytes
from shots import SIDE, cluster, shoot


def modelled(places, **faults):
    return model_of(shoot(places, **faults), translation(*np.transpose(places)))


def blotches(random, side=96, size=10):
    field = cv2.GaussianBlur(random.normal(size=(side, side)), None, size)
    return field / field.std()


def test_frames_fall_into_groups_around_key_frames():
    outlines = outline((100, 100))[None] + np.array([[[x, 0]] for x in (0, 10, 70, 85, 300, 45)])
    graph = OverlapGraph.of_field(outlines, 0)
    assert graph.groups == [(0, [0, 1, 5], None), (2, [2, 3], 0), (4, [4], None)]
    assert graph.is_wide and (0, 2) in graph.pairs and not any(4 in pair for pair in graph.pairs)
    assert OverlapGraph.around_reference(outlines, 0).groups == [(0, [0, 1, 2, 3, 5], None)]
    # Here no key overlaps another, so each follows the frame before it.
    pan = OverlapGraph.of_field(outline((100, 100))[None] + np.arange(6)[:, None, None] * [49, 0], 0)
    assert [group.parent for group in pan.groups] == [None, 1, 3]


def test_bundle_adjustment_shares_out_a_loops_error():
    steps = Steps(Window.whole((100, 100)))
    links = [
        Link(a, b, steps, translation(-x, 0), np.eye(2), 1)
        for a, b, x in ((0, 1, 50), (1, 2, 50), (0, 2, 100.3))
    ]
    found = adjusted(translation(np.array([0, 49, 102.0]), np.zeros(3)), links, 0, steps, 2)
    np.testing.assert_allclose(found.transforms[:, 0, 2], [0, 50.1, 100.2], atol=0.005)


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_a_few_clipped_samples_show_the_level(dtype):
    frames = np.random.default_rng(0).normal(500, 20, (4, 200, 200)).astype(dtype)
    assert clipping_level(frames, None) == np.inf
    frames[2:, 50, 50:52] = 4095
    frames[0] = 9000  # A white frame says nothing.
    assert clipping_level(frames, None) == 4095
    frames[1, 9, 9] = 65535
    assert clipping_level(frames, 65535) == 65535


def test_the_long_exposures_of_a_long_bracket_are_searched_for_clipping():
    frames = np.random.default_rng(0).random((130, 16, 16)) * np.resize([0.25, 2], 130)[:, None, None]
    assert clipping_level(frames.clip(0, 1), None) == 1


def test_only_a_long_run_in_a_dark_sky_is_a_bleed_trail():
    sky = np.random.default_rng(0).normal(500, 20, (80, 80))
    sky[10:14, 10:14] = 60_000
    assert bleed_trails(sky, 60_000) is None
    sky[20:60, 40:43] = 60_000
    trails = bleed_trails(sky, 60_000)
    assert trails[20:60, 39:44].all() and trails.mean() < 0.1
    assert bleed_trails(np.maximum(sky, np.linspace(0, 50_000, 80)), 60_000) is None


def test_histograms_order_the_exposures_and_the_files_refine_them():
    stops = np.array([0, -3, 3, -6.0])
    light = np.quantile(np.random.default_rng(0).lognormal(-2, 2, 10_000), QUANTILES)
    tables = np.minimum(light * 2 ** stops[:, None], 1)
    found = exposures_from_histograms(tables, 0.92, None)
    np.testing.assert_allclose(found.stops - found.stops[0], stops, atol=0.01)
    assert found.partners(range(4), 0)[-1] == (1, 3) and found.suggest_bracket(range(4))
    np.testing.assert_array_equal(exposures_from_histograms(tables, 0.92, 1.1 * stops).stops, 1.1 * stops)
    # A camera that follows the light states other exposures, and gives equal pictures.
    assert not exposures_from_histograms(tables[[0] * 4], 0.92, stops).stops.any()


@pytest.mark.parametrize(
    ("stops", "is_bracket"),
    [
        ([0, -2], True),
        ([0, 0, -2], True),
        ([0, 0, 0, -2], False),
        ([0, 0.3, -0.4], False),
        ([-0.5, 0, 0.5], True),
    ],
)
def test_a_bracket_spans_a_stop_and_has_no_large_majority(stops, is_bracket):
    assert spans_a_bracket(np.array(stops)) == is_bracket


def test_a_highlight_counts_only_if_the_shorter_exposure_shows_it():
    light = np.array([2, 3, 0.2, 0.2])
    assert confirmed_highlights(light, light > 2.5, np.array([True, True, True, False])) == (0.5, 0.25)


def test_a_tone_curve_is_recovered():
    light = decode_srgb(scene("camera")[::2, ::2]) * 2.0 ** np.reshape([-2, 0, 2], (-1, 1, 1))
    reader, model = model_of(as_bytes(1.4 * light / (light + 0.4)), [np.eye(3)] * 3)
    found = np.log(measure_tone_curve(reader, model, [(1, 0), (1, 2)], 255)[40:240])
    levels = np.arange(40, 240) / 255
    true = np.log(0.4 * levels / (1.4 - levels))
    # Without stated exposures it is known up to a power, which is a line between these logarithms.
    assert np.abs(np.polyval(np.polyfit(found, true, 1), found) - true).max() < 0.06
    assert np.abs(np.polyval(np.polyfit(np.log(levels), true, 1), np.log(levels)) - true).max() > 0.2


def test_gains_are_matched_across_a_field_and_no_bowl_is_made_up():
    places = np.array([*cluster(3), *cluster(3, 64, 1), (128, 0)])
    gains = np.array([1, 0.9, 1.1, 1.3, 1.2, 0.8, 0.7])
    reader, model = model_of(shoot(places) * gains[:, None, None], translation(*places.T))
    graph = OverlapGraph.of_field(model.outlines, 0)
    found = match_on_graph(reader, model, graph, RoughExposures.equal(7), with_shading=True)
    np.testing.assert_allclose(found.gains, gains, rtol=0.015)
    assert max(np.ptp(each.along_x) for frame in found.frames for each in frame.shadings) < 0.005


def test_the_frames_that_agree_are_the_clear_ones():
    random = np.random.default_rng(0)
    greys = np.float32(random.normal(0.3, 0.01, (8, 96, 96)))
    known = np.ones((96, 96), bool)
    greys[0] += np.linspace(0, 0.2, 96)  # A sloping sky is no cloud.
    assert clearest(greys, known) == 0
    greys[:5] += [0.05 * blotches(random) for _ in range(5)]
    assert clearest(greys, known) >= 5 and clearest(greys[::-1], known) == 0


def test_a_hot_pixel_only_adds_light_and_a_star_that_moves_also_leaves():
    y, x = np.indices((40, 80))
    greys = np.float32([np.exp(-((x - 20 - shift) ** 2 + (y - 20) ** 2) / 3) for shift in (0, 0.5, -0.7, 1)])
    greys[range(4), [20, 23, 17, 21], [60, 58, 63, 64]] = 1
    ruled = dominated_by_spikes(greys)
    assert ruled[20, 60] and not ruled[20, 20]


def test_one_flow_goes_on_by_another():
    first = Flow(np.full((2, 5, 5), 2, np.float32), (0, 0), 2)
    followed_by(first, Flow(np.float32(np.indices((9, 9))[::-1] / 10), (0, 0), 2))
    np.testing.assert_allclose(first.shifts[0, 0], 2 + (np.arange(5) + 1) / 10, rtol=1e-6)


def test_a_drift_is_told_from_a_dither():
    along = np.arange(12.0)
    region = Window.whole((50, 50))
    assert drifts_along_a_line(translation(0.4 * along, 0.2 * along), region)
    assert not drifts_along_a_line(translation(*cluster(12).T), region)


def test_shake_and_fringes_show_against_the_average():
    with whole_problem(*modelled(cluster(8), blurs={2: 2}, fringe=1)) as problem:
        average = problem.average(problem.weights)
        shake = measure_shake(problem, average)
        fringes = measure_fringes(problem, average)
    np.testing.assert_allclose(np.sqrt(shake[:, 0, 0]), 2 * (np.arange(8) == 2), atol=0.35)
    np.testing.assert_allclose(fringes[:, 0, 2], [-0.5, 0, 0.5], atol=0.1)


def test_the_gamma_regression_finds_the_variances():
    random = np.random.default_rng(0)
    design = np.column_stack([np.ones(20_000), random.random(20_000)])
    observed = random.normal(0, np.sqrt(design @ [1, 30])) ** 2
    fitted = np.ones(2)
    for _ in range(5):
        fitted = gamma_step(design, observed, design @ fitted, np.ones(20_000), np.zeros((2, 2)))
    np.testing.assert_allclose(fitted, [1, 30], rtol=0.1)


def test_each_frames_true_noise_is_measured():
    places = cluster(8)
    sigmas = np.where(np.arange(8) == 3, 0.04, 0.02)
    reader, model = modelled(places, noise=sigmas[:, None, None])
    noises = measure_noise(reader, model, [Window.whole(model.grid.shape)], Backend("cpu"))
    np.testing.assert_allclose([each.sigma * reader.span for each in noises], sigmas, rtol=0.08)


def test_the_halves_choose_a_greater_damping_for_a_scene_without_detail():
    def chosen(frames):
        reader, model = model_of(frames, translation(*cluster(8).T))
        sigma = 0.02 / reader.span
        prior = EdgePreservingPrior(0.35, [[1]], [1])
        model = replace(model.with_sensor(noise=Noise([0, 1], [sigma**2] * 2, sigma)), prior=prior)
        with whole_problem(
            reader, replace(model, grid=Grid.over(Window(0, 0, SIDE // 2, SIDE // 2), 2))
        ) as problem:
            estimate = solve_auto(problem)
            halves = [Half(estimate, prior, own) for own in (first_half(estimate), ~first_half(estimate))]
            return best_prior(estimate, halves, prior, shared_weight(*halves, 2), 0)[0].damping

    noise = np.random.default_rng(1).normal(0, 0.02, (8, SIDE, SIDE))
    sharp = shoot(cluster(8), noise=0)
    soft = np.array([cv2.GaussianBlur(each, None, 3) for each in sharp])
    assert chosen(soft + noise) > 3 * chosen(sharp + noise)


def test_a_benefit_is_the_fall_of_the_squared_error():
    assert Benefit(2, 0, 1, 1, 0, 0, over_stack=-1).decibels == pytest.approx(10 * np.log10(4))
    assert Benefit(2, 0, 1, 1, 0, 0, over_stack=-1).lead == pytest.approx(-10 * np.log10(2))
