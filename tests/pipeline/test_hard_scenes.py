"""Bursts of the kinds that spoil other stackers: dark, sparse, patterned, struck by rays, badly begun."""

import cv2
import numpy as np
import pytest

import gpusr
import sky
from bursts import mosaic, motion_error, scene, simulate
from gpusr.diagnostics.simulation import psnr
from gpusr.tiling import plan
from needs import relative_error

pytestmark = pytest.mark.quality
STARS = sky.star_grid(96, (1e3, 1e4, 1e5, 1e4), 20)


@pytest.fixture(scope="module")
def faint():
    """A scene of little contrast."""
    return simulate(0.4 + 0.2 * scene("camera"), 12, size=200, noise=0.006)


def gains(result):
    return np.array([frame["gain"] for frame in result.facts["frames"]])


def flux_errors(result, stars):
    bright = stars[stars[:, 2] > 5e3]
    return sky.photometry(result.image, 2 * bright[:, :2] + 0.5, 9)[:, 2] / bright[:, 2] - 1


def turns(registration):
    return np.degrees(np.abs(np.arctan2(registration.transforms[:, 1, 0], registration.transforms[:, 0, 0])))


def test_a_burst_of_a_few_electrons_registers():
    frames, transforms, truth = simulate("astronaut", 12, noise=0)
    random = np.random.default_rng(0)
    dark = random.poisson(3 * frames.clip(0)) + random.normal(0, 1.5, frames.shape)
    result = gpusr.reconstruct(dark / 3)
    assert result.registration.used.all() and motion_error(result.transforms, transforms, (126, 126)) < 1.6
    assert psnr(result.image, truth) > psnr(gpusr.reconstruct(dark / 3, method="lanczos").image, truth) + 12


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_few_stars_register_and_keep_their_gain(count):
    stars = np.column_stack([np.random.default_rng(1).uniform(15, 80, (count, 2)), np.full(count, 1e4)])
    field = sky.star_field(stars)
    result = gpusr.reconstruct(field.frames, method="stack")
    assert motion_error(result.transforms, field.transforms, (96, 96)) < 0.1
    assert np.abs(gains(result) - 1).max() < 0.01


def test_stars_show_a_flip_and_a_disc_shows_none():
    stars = np.column_stack([np.random.default_rng(1).uniform(15, 80, (5, 2)), np.full(5, 1e4)])
    frames = sky.star_field(stars).frames
    frames[4:] = frames[4:, ::-1, ::-1]
    np.testing.assert_allclose(turns(gpusr.register(frames)), [0] * 4 + [180] * 4, atol=0.2)
    y, x = np.indices((96, 96))
    discs = [200 * np.clip(1 - ((x - 20 - 6.3 * step) ** 2 + (y - 40) ** 2) / 36, 0, 1) for step in range(10)]
    found = gpusr.register(discs + np.random.default_rng(0).normal(8, 2, (10, 96, 96)))
    assert turns(found).max() < 1
    np.testing.assert_allclose(found.transforms[:, 0, 2], -6.3 * np.arange(10), atol=0.1)


@pytest.mark.filterwarnings("ignore:took out")
@pytest.mark.parametrize("kind", ["pixels", "rows", "columns", "dust", "text"])
def test_what_stays_with_the_sensor_is_taken_out(faint, kind):
    random, pattern = np.random.default_rng(0), np.zeros((100, 100), np.float32)
    if kind == "text":
        pattern += cv2.putText(np.zeros((100, 100), np.uint8), "1 2 3 4 5", (8, 80), 1, 0.9, 255) / 255
    elif kind == "dust":
        pattern[*random.integers(15, 85, (2, 6))] = -2.5
        pattern = cv2.GaussianBlur(pattern, (0, 0), 1.7)
    else:
        pattern += random.normal(0, 0.02, {"pixels": (100, 100), "rows": (100, 1), "columns": 100}[kind])
    result, stack = (gpusr.reconstruct(faint.frames + pattern, method=each) for each in ("auto", "stack"))
    assert any("stayed with the sensor" in message for message in result.facts["warnings"])
    assert motion_error(result.transforms, faint.transforms, (100, 100)) < 0.15
    assert motion_error(stack.transforms, faint.transforms, (100, 100)) < 0.15
    assert psnr(result.image, faint.truth) > psnr(stack.image, faint.truth) + 2.5


def test_a_pattern_holds_on_a_mosaic_and_across_a_resume(monkeypatch, tmp_path):
    def interrupt(stage, fraction):
        if stage == "solving" and fraction > 0.6:
            raise KeyboardInterrupt

    clean, _, truth = simulate(0.4 + 0.2 * scene("astronaut", True), 10, size=160, noise=0.004)
    frames = mosaic(clean) + np.random.default_rng(0).normal(0, 0.02, (80, 80))
    with pytest.warns(UserWarning, match="a pattern of offsets"):
        whole = gpusr.reconstruct(frames, cfa="RGGB")
        monkeypatch.setattr(plan, "LARGEST_SIDE", 80)
        with pytest.raises(KeyboardInterrupt):
            gpusr.reconstruct(frames, cfa="RGGB", checkpoint=tmp_path, progress=interrupt)
        resumed = gpusr.reconstruct(frames, cfa="RGGB", checkpoint=tmp_path)
    assert psnr(whole.image, truth) > 41
    assert resumed.facts["resumed_tiles"] and relative_error(resumed.image, whole.image) < 0.01


def test_a_still_scene_behind_a_moving_subject_is_no_pattern():
    wall, random = cv2.resize(scene("text"), (96, 96), interpolation=cv2.INTER_AREA), np.random.default_rng(0)
    frames = np.stack([wall] * 8)
    for index, frame in enumerate(frames):
        frame[30:60, 10 + 3 * index : 40 + 3 * index] = scene("gravel")[:30, :30]
    result = gpusr.reconstruct(frames + random.normal(0, 0.003, frames.shape), zoom=1)
    assert not result.facts["warnings"] and psnr(result.image, frames[0], 2) > 40


@pytest.mark.parametrize("intruder", ["rays", "trail"])
def test_what_only_the_reference_shows_goes(intruder):
    field, random = sky.star_field(STARS), np.random.default_rng(0)
    hits = np.zeros(field.frames.shape, np.float32)
    if intruder == "trail":
        hits[0] = cv2.GaussianBlur(cv2.line(hits[0], (0, 20), (95, 34), 600), (0, 0), 0.9)
    for frame in hits if intruder == "rays" else []:
        for corner in random.integers(4, 90, (10, 2)):
            cv2.line(frame, corner.tolist(), (corner + random.integers(0, 4, 2)).tolist(), 2000)
    result = gpusr.reconstruct(field.frames + hits, field.transforms, reference=0, psf=0)
    struck = np.kron(hits[0] > 50, np.ones((2, 2), bool))
    struck[:, :10] = struck[:, -10:] = False  # too few frames reach the border
    assert (result.image - field.truth)[struck & (field.truth < 110)].max() < 50
    assert np.abs(gains(result) - 1).max() < 0.02 and abs(flux_errors(result, STARS).mean()) < 0.02


def test_a_small_thing_that_the_next_frames_show_too_stays(small):
    frames = 0.3 * small.frames
    for index, frame in enumerate(frames):
        frame[20:28, 8 + 5 * index : 10 + 5 * index] = 1
    assert gpusr.reconstruct(frames, small.transforms).image[42:54, 17:19].mean() > 0.85


@pytest.mark.parametrize(("method", "tolerance"), [("stack", 0.01), ("auto", 0.02)])
def test_stars_keep_their_flux(method, tolerance):
    result = gpusr.reconstruct(sky.star_field(STARS, count=12).frames, method=method)
    assert np.abs(gains(result) - 1).max() < 0.005 and abs(flux_errors(result, STARS).mean()) < tolerance


@pytest.mark.parametrize("fwhm", [1.2, 2.5])
def test_a_bright_star_has_no_pit(fwhm):
    field = sky.star_field(STARS, fwhm=fwhm, shift=0.3, turn=1.5)
    result = gpusr.reconstruct(field.frames)
    assert result.image[8:-8, 8:-8].min() > 85
    # The truth has the stars' own width, which is undone as a blur if they are wide.
    unsharpened = result if fwhm < 2 else gpusr.reconstruct(field.frames, psf=0)
    assert np.std(unsharpened.image - field.truth) < 0.06 * np.std(field.truth)


@pytest.mark.parametrize(("method", "least"), [("stack", 27), ("auto", 34)])
def test_a_bracket_keeps_its_highlights_and_their_colour(method, least):
    frames, _, truth = simulate(0.9 * scene("coffee", True), 9, size=160, noise=0.002)
    exposures = np.resize(np.float32([1, 0.25, 4]), 9)[:, None, None, None]
    image = gpusr.reconstruct(np.minimum(frames * exposures, 1), method=method).image
    assert psnr(image, truth) > least
    assert image[truth > 0.5].mean() == pytest.approx(truth[truth > 0.5].mean(), rel=0.02)


@pytest.mark.parametrize("kind", ["black", "noise", "foreign", "smeared"])
@pytest.mark.filterwarnings("ignore:frame 0 (is left out|hardly)")
def test_a_bad_first_frame_is_replaced(small, kind):
    shape = small.frames.shape[1:]
    first = {
        "black": np.zeros(shape),
        "noise": np.random.default_rng(0).normal(0.1, 0.02, shape),
        "foreign": scene("text")[: shape[0], : shape[1]],
        "smeared": cv2.blur(small.frames[0], (21, 21)),
    }[kind]
    with pytest.warns(UserWarning, match="so frame 1 is the reference"):
        result = gpusr.reconstruct(np.stack([first, *small.frames]))
    assert result.registration.used[1:].all() and psnr(result.image, small.truth) > 32


def test_a_blank_picture_is_no_success(small):
    frames = np.stack([0 * small.frames[0], *small.frames[:2]])
    with pytest.raises(ValueError, match=r"frame 0 is blank.*reference=1"):
        gpusr.reconstruct(frames, reference=0)
    with pytest.raises(ValueError, match="no frame pixel elsewhere shows anything"):
        gpusr.reconstruct(0 * frames)
    with pytest.warns(UserWarning, match="so frame 1 is the reference"):
        assert psnr(gpusr.reconstruct(frames, method="lanczos").image, small.truth) > 25
    with pytest.warns(UserWarning) as caught:
        gpusr.reconstruct(
            np.stack([small.frames[0], scene("text")[: len(frames[0]), : len(frames[0])].astype(np.float32)])
        )
    assert any("ONLY ONE FRAME IS USED" in str(each.message) for each in caught)


@pytest.mark.parametrize("zoom", [2, 3, 4])
def test_a_slow_small_mover_does_not_ring(zoom):
    frames = simulate("astronaut", 8, colour=True).frames
    for number, frame in enumerate(frames):
        left = 50 + round(1.5 * number)
        frame[60:64, left : left + 4] = 0
    image = gpusr.reconstruct(frames, zoom=zoom).image
    around = image[52 * zoom : 72 * zoom, 42 * zoom : 74 * zoom]
    assert around.max() < 1.02, "the scene is no brighter than 1"
    assert around.min() > -0.1, "a black edge undershoots by less than a tenth"


def test_fine_stripes_on_a_mosaic_come_out_as_stripes_and_not_as_colour():
    picture = scene("coffee", True).copy()
    rows, columns = np.mgrid[100:190, 100:190]
    picture[100:190, 100:190] = (0.5 + 0.3 * np.sin(2 * np.pi * (columns + rows / 20) / 4.2))[..., None]
    burst = simulate(picture, noise=0.005)
    image = gpusr.reconstruct(mosaic(burst.frames), cfa="RGGB").image
    ours, truth = (each[86:156, 86:156] for each in (image, burst.truth))
    assert np.std(ours[..., 0] - ours[..., 2]) < 0.05
    assert np.corrcoef(ours.ravel(), truth.ravel())[0, 1] > 0.95
