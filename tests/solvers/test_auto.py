"""Quick, seeded versions of the tables in docs/quality.md."""

import cv2
import numpy as np
import pytest

import gpusr
from bursts import STANDARD, motion_error, scene, simulate, spoil
from gpusr.camera.colour import decode_srgb, encode_srgb
from gpusr.diagnostics.demo import draw_chart
from gpusr.diagnostics.simulation import psnr
from needs import relative_error
from peers import best_drizzle_psnr
from scores import satellite
from unseen import Unseen

pytestmark = pytest.mark.quality


def score(frames, truth, **options):
    return psnr(gpusr.reconstruct(frames, **options).image, truth, border=10)


@pytest.mark.parametrize(("count", "zoom", "target"), [(16, 2, 4.8), (30, 4, 4.0)])
def test_the_gain_over_drizzle(count, zoom, target):
    gains = []
    for name in STANDARD:
        frames, transforms, truth = simulate(name, count, zoom)
        gains.append(
            psnr(gpusr.reconstruct(frames, zoom=zoom).image, truth)
            - best_drizzle_psnr(frames, transforms, truth)
        )
    assert np.mean(gains) >= target


@pytest.mark.parametrize(
    ("name", "count", "noise"), [("moon", 12, 0.05), ("brick", 4, 0.002), ("coins", 8, 0.02)]
)
def test_lambda_needs_no_tuning(name, count, noise):
    frames, _, truth = simulate(name, count, noise=noise, size=160)
    result = gpusr.reconstruct(frames)
    chosen, found, ours = (
        result.facts["settings"]["damping"],
        result.registration,
        psnr(result.image, truth, border=10),
    )
    assert (
        ours
        > max(score(frames, truth, transforms=found, damping=chosen * each) for each in (0.2, 0.5, 2, 5))
        - 0.5
    )
    assert ours > max(
        score(frames, truth, transforms=found, method=method) for method in ("stack", "lanczos")
    )


def test_a_passer_by_hot_pixels_and_a_foreign_frame_cost_little():
    frames, _, truth = simulate("astronaut", size=192)
    with pytest.warns(UserWarning, match="frame 8 is left out"):
        assert score(spoil(frames), truth) > score(frames, truth) - 1


@pytest.mark.filterwarnings("ignore:.*hardly counts")
def test_with_given_motion_a_foreign_frame_gets_no_weight_and_a_blurred_one_its_kernel(small):
    frames = small.frames.copy()
    frames[2], frames[5] = scene("gravel")[:48, :48], cv2.GaussianBlur(frames[5], (0, 0), 2)
    result = gpusr.reconstruct(frames, small.transforms)
    assert [frame["weight"] < 0.2 for frame in result.facts["frames"]] == [index == 2 for index in range(8)]
    assert result.facts["frames"][5]["blur"] == pytest.approx([2, 2], abs=0.4)
    assert (
        psnr(result.image, small.truth, border=10)
        > score(small.frames, small.truth, transforms=small.transforms) - 1.5
    )


@pytest.mark.parametrize(("crossing", "local_motion"), [(True, None), (True, False), (False, None)])
def test_a_moving_thing_shows_once_where_the_reference_saw_it(crossing, local_motion):
    frames, transforms, truth = simulate("camera", 8, size=160)
    for index in range(8 if crossing else 1):
        frames[index, 30:40, 8 + 8 * index : 18 + 8 * index] = 0.1
    truth = truth.copy()
    truth[60:80, 16:36] = 0.1
    result = gpusr.reconstruct(frames, transforms, local_motion=local_motion)
    errors = np.abs(result.image - truth)
    assert errors[63:77, 19:33].max() < 0.05 and errors[56:84, 42:150].mean() < 0.012
    assert result.rejected[:40].mean() < 0.01
    # A mesh brings the other frames' view of it to that place. Without one, they are rejected there.
    is_followed = crossing and local_motion is None
    assert result.facts["settings"]["local_motion"] == is_followed
    assert is_followed or result.rejected[66:74, 20:26].min() > 0.5


def test_a_cloud_in_the_reference_alone_is_kept_only_if_the_reference_is_named():
    frames, transforms, truth = simulate("coins", 8, size=160)
    frames[0, 45:, :35] = 0.95
    with pytest.warns(UserWarning, match="frame 0 differs over much"):
        assert score(frames, truth, transforms=transforms) > 30
    assert gpusr.reconstruct(frames, transforms, reference=0).image[100:150, 10:60].min() > 0.9


def test_haze_that_differs_between_frames_draws_no_grid():
    frames, transforms, truth = simulate("camera", 8, size=160, noise=0.003)
    haze = np.stack(
        [cv2.GaussianBlur(each, (0, 0), 8) for each in np.random.default_rng(0).normal(size=frames.shape)]
    )
    error = gpusr.reconstruct(frames + 0.02 * haze / haze.std(), transforms).image - truth
    clear = gpusr.reconstruct(frames, transforms).image - truth
    fine = [(each - cv2.GaussianBlur(each, (0, 0), 1.5))[10:-10, 10:-10].std() for each in (error, clear)]
    assert fine[0] < 1.3 * fine[1]


@pytest.mark.filterwarnings("ignore")
def test_real_haze_draws_no_stripes(data):
    # With stripes, this scene is further from the truth than a bicubic upscale.
    assert satellite("imgset0635") > 3


def test_overexposed_frames_leave_highlights_alone():
    frames, transforms, truth = simulate("coins", 8, size=160)
    bracket = np.minimum(frames * np.array([1, 2] * 4)[:, None, None], 1)
    assert (
        score(bracket, truth, transforms=transforms)
        > score(frames[::2], truth, transforms=transforms[::2]) - 0.2
    )


def test_given_motion_is_kept_unless_refining_is_asked_for():
    frames, transforms, _ = simulate(scene("astronaut")[120:, 120:], 8, size=128)
    rough = transforms.copy()
    rough[1:, :2, 2] += np.random.default_rng(0).normal(0, 0.1, (7, 2))
    np.testing.assert_array_equal(gpusr.reconstruct(frames, rough).transforms, rough)
    refined = gpusr.reconstruct(frames, rough, refine=True).transforms
    np.testing.assert_array_equal(refined[0], np.eye(3))
    assert motion_error(refined, transforms, (64, 64)) < motion_error(rough, transforms, (64, 64)) / 2


def test_a_known_blur_is_undone():
    sharp = scene("astronaut")
    frames, transforms, _ = simulate(cv2.GaussianBlur(sharp, (0, 0), 1.2), 8, size=128, noise=0.003)
    plain, undone = (score(frames, sharp[24:152, 24:152], transforms=transforms, psf=psf) for psf in (0, 0.6))
    assert undone > plain + 2


def test_srgb_frames_are_solved_in_linear_light():
    frames, transforms, light = simulate(
        decode_srgb(draw_chart().mean(axis=2) / 255), 8, size=112, noise=0.001
    )
    plain, decoded = (
        score(encode_srgb(frames), encode_srgb(light), transforms=transforms, encoding=each)
        for each in ("linear", "srgb")
    )
    assert decoded > plain + 1


def test_colour_channels_help_each_other():
    frames, transforms, truth = simulate(
        scene("astronaut", True)[120:, 120:], 6, size=128, noise=0.03, colour=True
    )
    apart = np.stack([gpusr.reconstruct(frames[..., each], transforms).image for each in range(3)], axis=-1)
    assert score(frames, truth, transforms=transforms) > psnr(apart, truth, border=10) + 0.5


@pytest.mark.parametrize("backend", ["gl", "gl-gather", "reference"], indirect=True)
def test_every_back_end_gives_the_same_image(small, backend):
    given = small.frames[:4, :24, :24], small.transforms[:4]
    ours, theirs = (gpusr.reconstruct(*given, backend=name).image for name in (backend, "cpu"))
    assert relative_error(ours, theirs) < 1e-3


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("path", "zoom"), [("probav/scene0", 3), ("video/eia_lr.avi", 2)])
def test_real_sequences_are_predicted_better_than_by_the_paper(data, path, zoom):
    burst = gpusr.read_frames(data / path)
    unseen = Unseen(burst.frames, gpusr.register(burst).transforms, zoom)
    assert unseen.error("auto") <= min(unseen.error("paper"), unseen.error("stack"))
