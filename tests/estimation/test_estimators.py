"""Each estimator by itself, on arrays whose answer is known."""

import cv2
import numpy as np
import pytest

from bursts import scene
from gpusr.estimation.blur.edges import Edges
from gpusr.estimation.blur.processing import measure_processing
from gpusr.estimation.blur.shared_blur import shared_blur_from
from gpusr.estimation.brightness.photometry import fit_gain, fit_shading
from gpusr.estimation.motion.anchor import most_typical
from gpusr.estimation.motion.local_motion import is_seeing
from gpusr.estimation.motion.optical_flow import Matcher
from gpusr.estimation.motion.refinement import Evidence, motion_step
from gpusr.estimation.motion.views import View
from gpusr.estimation.noise.residuals import Samples, fit_factors, fit_noise, fit_softness
from gpusr.geometry.flow import Flow
from gpusr.geometry.window import Window
from gpusr.model.noise import Noise
from gpusr.registration.models import Steps

PICTURE = np.float32(scene("camera")[60:188, 180:308])
KNOWN = np.ones(PICTURE.shape, bool)


def noisy(picture, sigma=0.005, seed=0):
    return np.float32(picture + np.random.default_rng(seed).normal(0, sigma, picture.shape))


def blurred(picture, sigma):
    return cv2.GaussianBlur(picture, (0, 0), sigma)


@pytest.mark.parametrize("gain", [0.25, 0.93, 1, 4])
def test_a_gain_is_found_under_a_cloud(gain):
    theirs = noisy(gain * PICTURE + 0.05, seed=1)
    theirs[:60, :70] = gain
    assert fit_gain(noisy(PICTURE), theirs, KNOWN) == pytest.approx((gain, 0.05), abs=0.005 * gain)


@pytest.mark.parametrize("gain", [0.6, 1, 1.2])
def test_the_gain_of_stars_does_not_depend_on_their_sharpness(gain):
    random, points = np.random.default_rng(0), np.zeros((100, 100), np.float32)
    points[*random.integers(8, 92, (2, 12))] = np.geomspace(1, 100, 12)
    soft, sharp = noisy(blurred(points, 1.5), 0.01), noisy(gain * blurred(points, 0.7), 0.01, 1)
    assert fit_gain(soft, sharp, KNOWN[:100, :100])[0] == pytest.approx(gain, rel=0.03)


@pytest.mark.parametrize("multiplies", [True, False])
def test_bands_are_found_and_told_from_a_glow(multiplies):
    bands = 0.1 * np.sin(np.arange(128) / 8)
    observed = noisy(PICTURE + bands[:, None] * (PICTURE if multiplies else 1))
    along_x, along_y, found = fit_shading(noisy(PICTURE, seed=1), observed, KNOWN, 0)
    assert found == multiplies
    np.testing.assert_allclose(np.add(along_y, np.mean(along_x))[4:-4], bands[4:-4], atol=0.01)


def test_noise_and_a_passer_by_are_no_shading():
    observed = noisy(PICTURE)
    observed[30:70, 40:60] = 0
    assert fit_shading(noisy(PICTURE, seed=1), observed, KNOWN, 0) is None


def samples(count=20_000, factors=(1, 1, 1, 1), blurs=(0, 0, 0, 0), outliers=0.0):
    """With a variance of 1e-4 · (1 + 8 · brightness), and a roughness of 0.03."""
    random = np.random.default_rng(0)
    frame, brightness = random.integers(0, 4, count), random.random(count)
    energy = random.exponential(0.3, count) ** 3
    detail = (
        (1e-4 * (1 + 8 * brightness) + 0.03**2 * energy)
        * np.take(factors, frame)
        * random.gamma(14, 1 / 14, count)
    )
    detail *= np.where(random.random(count) < outliers, 50, 1)
    zero, power = np.zeros(count), energy / 4
    return Samples(
        frame, brightness, energy, zero, zero + 1, detail, zero, np.take(blurs, frame) * power, power
    )


@pytest.mark.parametrize("outliers", [0, 0.4])
def test_the_noise_level_function_and_the_roughness_are_found(outliers):
    noise = fit_noise(Noise.least(), samples(outliers=outliers), np.ones(4))
    np.testing.assert_allclose(noise.variances, 1e-4 * (1 + 8 * np.array(noise.levels)), rtol=0.2)
    assert noise.roughness == pytest.approx(0.03, rel=0.15)


def test_a_noisy_frame_and_a_soft_one_are_found():
    noise = fit_noise(Noise.least(), samples(), np.ones(4))
    assert fit_factors(noise, samples(factors=(1, 1, 9, 1)), np.ones(4)) == pytest.approx(
        [1, 1, 7, 1], rel=0.15
    )
    assert fit_softness(noise, samples(blurs=(0, 0.6, 0.05, 0)), 4) == pytest.approx(
        [0, 0.55, 0, 0], abs=0.05
    )


def test_a_step_that_only_a_corner_supports_does_not_throw_the_rest_off():
    random = np.random.default_rng(0)
    positions = random.uniform(0, 60, (2, 1, 64))
    one = np.ones((1, 64))
    # A thing that moved by half a pixel fills a side of the corner.
    residuals = random.normal(0, 0.2, (2, 1, 64)) + 0.5 * (positions[0] > 40)
    evidence = Evidence(positions, np.array([one, 0 * one, one, *residuals]))
    step = motion_step(evidence, 0, Steps(Window(0, 0, 1000, 1000)), 6)
    assert np.abs(step @ [1000, 1000, 1] - [1000, 1000, 1]).max() < 1


def test_a_frame_under_cloud_counts_less_and_a_long_exposure_does_not():
    clear = samples()
    noise = fit_noise(Noise.least(), clear, np.ones(4))
    gains = np.array([0.25, 0.25, 1, 3])
    # The image's own smooth error, as each exposure records it.
    misfit = (np.random.default_rng(1).normal(0, 0.01, len(clear.frame)) * gains[clear.frame]) ** 2
    assert fit_factors(noise, clear._replace(shading=misfit), gains) == pytest.approx(np.ones(4), rel=0.05)
    clouded = clear._replace(shading=misfit * np.where(clear.frame == 2, 100, 1))
    factors = fit_factors(noise, clouded, gains)
    assert factors[2] > 10
    assert np.delete(factors, 2) == pytest.approx(np.ones(3), rel=0.05)


@pytest.mark.parametrize(("side", "overruled"), [(0, False), (12, False), (50, True)])
def test_a_cloud_overrules_the_reference_and_a_bird_does_not(side, overruled):
    greys = noisy(np.stack([PICTURE] * 5))
    greys[0, 70 : 70 + side, 10 : 10 + side] = 1
    assert bool(most_typical(greys, KNOWN)) == overruled


def evidence_of(u, v):
    """A row of clusters with unit gradients, whose residual is these shifts and some noise."""
    points = np.mgrid[4:128:8, 4:128:8][::-1].reshape(2, 1, -1).astype(float)
    ones, noise = np.ones(points.shape[1:]), np.random.default_rng(0).normal(0, 0.01, points.shape)
    xr, yr = u + noise[0], v + noise[1]
    return Evidence(points, np.stack([ones, 0 * ones, ones, xr, yr]))


def test_a_step_finds_a_shift_and_leaves_noise_alone():
    steps = Steps(Window(0, 0, 128, 128))
    moved, still = (motion_step(evidence_of(u, -u), 0, steps, 2) for u in (0.1, 0))
    np.testing.assert_allclose(moved[:2, 2], [0.1, -0.1], atol=0.003)
    np.testing.assert_allclose(still, np.eye(3), atol=0.001)


def test_flow_follows_a_part_that_moves_and_is_zero_elsewhere():
    gravel, known = blurred(np.float32(scene("gravel")[:96, :96]), 1), np.ones((96, 96), np.float32)
    moved = gravel.copy()
    moved[:, 64:] = np.roll(gravel, -2, axis=0)[:, 64:]
    matcher, view = Matcher(View(noisy(gravel), known)), View(noisy(moved, seed=1), known)
    shifts = matcher.shrunk(matcher.best(view))
    assert not shifts[:, :40].any()
    np.testing.assert_allclose(shifts[16:80, 74:90].mean(axis=(0, 1)), [0, 2], atol=0.1)


def test_seeing_is_told_from_parallax_and_from_water():
    random = np.random.default_rng(0)
    seeing = random.normal(size=(16, 2, 20, 20))
    parallax = random.normal(size=(16, 2, 1, 1)) * random.random((20, 20))
    water = seeing * (np.arange(20) > 11)
    verdicts = [is_seeing([Flow(shifts, (0, 0), 2) for shifts in each]) for each in (seeing, parallax, water)]
    assert verdicts == [True, False, False]


@pytest.fixture(scope="module")
def discs():
    random, fine = np.random.default_rng(0), np.full((1024, 1024), 0.5, np.float32)
    for x, y in random.integers(0, 1024, (14, 2)).tolist():
        cv2.circle(fine, (x, y), 90, random.uniform(0, 1), -1)
    return cv2.resize(fine, (256, 256), interpolation=cv2.INTER_AREA)


@pytest.mark.parametrize("sigma", [0, 0.5, 1.2])
def test_a_blur_is_measured_on_edges(discs, sigma):
    image = blurred(discs, 2 * sigma) if sigma else discs
    assert Edges.of([noisy(image, 0.001)], 2).quantile(0.5) == pytest.approx(sigma**2, rel=0.1, abs=0.05)


def test_no_blur_is_undone_where_a_camera_has_sharpened(discs):
    soft = blurred(discs, 0.8)
    haloed, plain = (Edges.of([noisy(each, 0.001)], 2) for each in (2 * soft - blurred(soft, 1.8), soft))
    assert shared_blur_from(haloed, 16, 0).blur == 0
    assert shared_blur_from(plain, 16, 1).blur == 0 < shared_blur_from(plain, 16, 0).blur


def test_one_soft_thing_is_not_taken_for_a_soft_lens(discs):
    y, x = np.indices((64, 64)) - 31.5
    one, many = (Edges.of([blurred(each, 1.6)], 2) for each in (np.float32(np.hypot(x, y) < 16), discs))
    assert shared_blur_from(one, 16, 0).blur < 0.2 and shared_blur_from(many, 16, 0).blur > 0.6


def test_demosaicking_shows_in_the_noise_of_the_colours():
    noise = np.random.default_rng(0).normal(128, 8, (3, 4, 64, 64)).astype(np.uint8)
    demosaicked = np.array([cv2.cvtColor(each, cv2.COLOR_BayerRG2RGB_VNG) for each in noise[0]])
    white, grey, processed = (
        measure_processing([each - 128.0])
        for each in (noise, noise[[0, 0, 0]], np.moveaxis(demosaicked, 3, 0))
    )
    assert white < 0.01 and grey == 0 and processed > 0.5


def test_the_soft_edges_of_what_few_frames_show_are_no_soft_lens():
    steps = np.float32(np.indices((192, 192)).sum(axis=0) // 24 % 2)
    left = np.float32(np.indices(steps.shape)[1] < 96)
    image = left * blurred(steps, 1.6) + (1 - left) * 0.2 * blurred(steps, 0.4)
    trusted, doubted = (Edges.of([image], 2, [1 - share * left]).quantile(0.5) for share in (0, 0.999))
    assert doubted < 0.15 and trusted > 0.5
