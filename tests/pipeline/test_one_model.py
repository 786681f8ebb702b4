"""Whole jobs on scenes that are of no one kind, and on inputs whose small faults must stay small."""

import cv2
import numpy as np
import pytest

import gpusr
import random_camera
import scenes
import sky
from bursts import motion_error, scene, simulate
from gpusr.diagnostics.simulation import psnr
from gpusr.tiling import plan
from needs import as_bytes, relative_error

pytestmark = [pytest.mark.quality, pytest.mark.filterwarnings("error::RuntimeWarning")]
STARS = sky.star_grid(96, (1e3, 1e4, 1e5, 1e4), 20)


@pytest.fixture(scope="module")
def plain(small):
    return gpusr.reconstruct(small.frames)


def walker_by_water(count):
    random, gravel, views = np.random.default_rng(1), np.float32(scene("gravel")), []
    y, x = np.indices((160, 160), np.float32)
    for index in range(count):
        ripple = np.stack([cv2.GaussianBlur(random.normal(size=(160, 160)), (0, 0), 10) for _ in "xy"])
        ripple *= 2 / ripple.std() * np.clip((y - 90) / 10, 0, 1)
        shift, picture = random.uniform(-3, 3, 2) * bool(index), np.float32(scene("camera"))
        picture[150:260, 100:400] = gravel[:110, :300]
        picture[90:120, 165 + 8 * index : 181 + 8 * index] = 0.05 + 0.3 * gravel[200:230, :16]
        places = np.float32(x + 150 + shift[0] + ripple[0]), np.float32(y + 60 + shift[1] + ripple[1])
        views.append(cv2.remap(picture, *places, cv2.INTER_LANCZOS4))
    frames = scenes.halved(np.stack(views))
    return scenes.Case(np.float32(frames + random.normal(0, 0.004, frames.shape)), views[0], 0)


def test_a_walker_by_water_stays_and_one_more_frame_changes_little():
    case = walker_by_water(11)
    scores = [case.score(gpusr.reconstruct(case.frames[:count]).image) for count in (9, 10, 11)]
    assert min(scores) > case.score(case.upscaled(cv2.INTER_LANCZOS4)) + 3 and np.ptp(scores) < 0.5


@pytest.mark.parametrize(("index", "value"), [(0, -9999), (0, 3e38), (4, 3e38), (4, -30)])
def test_one_wild_pixel_changes_next_to_nothing(small, plain, index, value):
    frames = small.frames.copy()
    frames[index, 20, 20] = value
    result = gpusr.reconstruct(frames)
    assert psnr(result.image, small.truth, 8) > psnr(plain.image, small.truth, 8) - 0.3
    assert result.facts["assessment"]["gain_db"] == pytest.approx(plain.facts["assessment"]["gain_db"], abs=1)
    assert (
        result.rejected[34:48, 34:48].max() > 0.03 and result.rejected.mean() < plain.rejected.mean() + 0.01
    )


def test_the_scale_of_weights_and_one_high_weight_mean_nothing(small, plain):
    masks = np.full(small.frames.shape, 0.01)
    assert relative_error(gpusr.reconstruct(small.frames, masks=masks).image, plain.image) < 1e-4
    masks[3, 5, 5] = 1
    assert psnr(gpusr.reconstruct(small.frames, masks=masks).image, plain.image, 16) > 55


def test_weights_that_follow_the_stars_keep_their_flux():
    field = sky.star_field(STARS)
    image = gpusr.reconstruct(field.frames, masks=1 / (field.frames + sky.READ_NOISE**2)).image
    bright = STARS[STARS[:, 2] > 5e3]
    np.testing.assert_allclose(
        sky.photometry(image, 2 * bright[:, :2] + 0.5, 9)[:, 2], bright[:, 2], rtol=0.03
    )


def test_holes_in_a_few_stars_do_not_speak_for_whole_frames():
    frames = sky.star_field(np.vstack([STARS, [[30.3, 50.6, 2e6], [70.1, 30.2, 6e5]]])).frames
    facts = gpusr.reconstruct(np.where(frames > 30000, 0, frames)).facts
    assert min(frame["weight"] for frame in facts["frames"]) > 0.3 and not facts["warnings"]


def test_blocks_of_compression_are_averaged():
    frames, _, truth = simulate(cv2.GaussianBlur(scene("moon"), (0, 0), 2), 16, size=200, noise=0.004)
    packed = (cv2.imencode(".jpg", each, [cv2.IMWRITE_JPEG_QUALITY, 20])[1] for each in as_bytes(frames))
    frames = np.stack([cv2.imdecode(each, cv2.IMREAD_GRAYSCALE) for each in packed]) / 255
    one, stack, auto = (
        psnr(gpusr.reconstruct(frames, method=each).image, truth) for each in ("lanczos", "stack", "auto")
    )
    assert auto > stack - (stack - one) / 3


@pytest.mark.parametrize("kind", ["vignetting", "flicker", "glow"])
def test_shading_pulls_neither_the_motion_nor_the_picture(kind, monkeypatch, tmp_path):
    def shaded(pictures, zoom):
        y, x = (np.indices(pictures.shape[1:]) + 0.5) / zoom - 50
        turns = 2.4 * np.arange(len(pictures))[:, None, None]
        if kind == "glow":
            return pictures + 0.003 * (np.cos(turns) * x + np.sin(turns) * y)
        return pictures * (
            np.exp(-(x * x + y * y) / 3000) if kind == "vignetting" else 1 + 0.2 * np.sin(y / 5 + turns)
        )

    frames, transforms, truth = simulate(0.3 + 0.5 * scene("camera")[60:, 150:], 10, size=200, noise=0.004)
    result = gpusr.reconstruct(shaded(frames, 1))
    assert result.registration.used.all() and motion_error(result.transforms, transforms, (100, 100)) < 0.1
    assert psnr(result.image, shaded(truth[None], 2)[0]) > psnr(gpusr.reconstruct(frames).image, truth) - 3.5
    monkeypatch.setattr(plan, "LARGEST_SIDE", 100)
    tiled, resumed = (gpusr.reconstruct(shaded(frames, 1), checkpoint=tmp_path) for _ in range(2))
    assert resumed.facts["resumed_tiles"] == 4 and relative_error(tiled.image, result.image) < 2e-3


def test_zoom_1_is_better_than_one_frame_in_tiles_too(monkeypatch):
    frames, _, truth = simulate("astronaut", 10, size=160, noise=0.008)
    truth, whole = scenes.halved(truth[None])[0], gpusr.reconstruct(frames, zoom=1)
    assert psnr(whole.image, truth, 8) > psnr(frames[0], truth, 8) + 1
    monkeypatch.setattr(plan, "LARGEST_SIDE", 80)
    tiled = gpusr.reconstruct(frames, zoom=1)
    assert tiled.facts["settings"]["tiles"] == 4 and relative_error(tiled.image, whole.image) < 1e-3
    np.testing.assert_allclose(whole.coverage[20:-20, 20:-20], 10, rtol=0.05)


def test_a_spark_in_the_reference_goes_unless_it_is_wanted(small):
    frames = 0.3 * small.frames
    frames[0, 20, 10:30] = 1
    removed, kept = (gpusr.reconstruct(frames, small.transforms, reject=each) for each in (None, False))
    spark = np.s_[40:42, 24:56]
    assert removed.image[spark].max() < 0.35 and removed.rejected[spark].min() > 0.1
    assert kept.image[spark].mean() > 0.85


def test_a_damaged_frame_does_not_draw_the_picture_though_it_seems_sharpest():
    frames, _, truth = simulate("astronaut", 8, size=128)
    clean = psnr(gpusr.reconstruct(frames, method="lanczos").image, truth, 8)
    frames[0, 24:40] = np.kron(np.random.default_rng(2).random((4, 16)), np.ones((4, 4)))
    with pytest.warns(UserWarning, match="frame 0 differs over much"):
        result = gpusr.reconstruct(frames, keep=6)
    # The damage moves the whole picture a little, since the others are registered to it.
    assert scenes.unwarped_score(scenes.Case(frames, truth, 0), result.image) > clean + 1


@pytest.mark.parametrize("extra", [None, *random_camera.EXTRAS])
@pytest.mark.parametrize("seed", [301, 304, 311])
def test_no_random_camera_is_far_behind_one_frame_or_the_stack(seed, extra):
    photos = [np.float32(scene(name, True)[:400, :400]) for name in ("astronaut", "coffee")]
    (outcome,) = random_camera.measure([seed], photos, extra)
    assert outcome.lead > -1
