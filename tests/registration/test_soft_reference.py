"""A first frame that is much softer than the best gives way, and no other does."""

import warnings

import cv2
import numpy as np
import pytest

import gpusr
from bursts import mosaic, scene
from gpusr.camera.burst import as_burst
from gpusr.camera.reader import Reader
from gpusr.geometry.window import Window
from gpusr.registration.softness import sharper_frame
from gpusr.tiling import canvas

SIDE = 128
SOFTER = "frame 0 is much softer than the best frame, so frame {} is the reference.*--reference 0"


def defocused(picture, sigma=3):
    return cv2.GaussianBlur(picture, (0, 0), sigma)


def shaken(picture, bend=0.0, length=16):
    angles = 0.4 + bend * np.linspace(0, 1, 200)
    path = np.cumsum([np.sin(angles), np.cos(angles)], axis=1) * length / 200
    kernel = np.histogram2d(*(path - path.mean(axis=1, keepdims=True)), 31, [[-15.5, 15.5]] * 2)[0]
    return cv2.filter2D(picture, -1, kernel / kernel.sum())


def shoot(pictures, corners=None, noise=0.01, side=SIDE):
    random = np.random.default_rng(0)
    if corners is None:
        corners = random.uniform(-3, 3, (len(pictures), 2)) + np.array([170, 90])
    frames = np.array(
        [
            cv2.warpAffine(each, np.c_[np.eye(2), -np.array(corner)], (side, side), flags=cv2.INTER_CUBIC)
            for each, corner in zip(pictures, corners, strict=True)
        ]
    )
    return frames + random.normal(0, noise, frames.shape)


def choice(frames, cfa=None, masks=None):
    reader = Reader(as_burst(frames, cfa), masks)
    found = sharper_frame(reader, 0, Window.whole(reader.shape), 2**30)
    return found.frame if found else 0


@pytest.fixture(scope="module")
def sharp():
    return scene("astronaut")


@pytest.fixture(scope="module")
def burst(sharp):
    return shoot([shaken(sharp), shaken(sharp, 3), sharp, defocused(sharp)])


@pytest.mark.parametrize("noise", [0.005, 0.06])
@pytest.mark.parametrize(
    "soften",
    [defocused, shaken, lambda picture: shaken(picture, 4, 24)],
    ids=["defocus", "straight", "curved"],
)
def test_two_frames_are_enough(sharp, soften, noise):
    assert choice(shoot([soften(sharp), sharp], noise=noise)) == 1


def test_mosaics_and_masks():
    colour = scene("astronaut", colour=True)
    frames = mosaic(shoot([shaken(colour), defocused(colour), colour]))
    masks = np.random.default_rng(0).random(frames.shape) > 0.005
    masks[2, :40, :40] = False
    assert choice(frames, "RGGB", masks) == 2


def test_one_sharp_frame_late_in_a_long_clip(sharp):
    soft = defocused(sharp)
    assert choice(shoot([sharp if index == 283 else soft for index in range(300)], side=64)) == 283


def test_in_a_pan_the_frame_taken_shows_what_the_first_did(sharp):
    corners = [(20 + 12 * index, 100) for index in range(14)]
    assert choice(shoot([sharp] * 14, corners)) == 0
    assert 0 < choice(shoot([shaken(sharp)] + [sharp] * 13, corners)) < 4


def test_the_frame_taken_is_sound(sharp):
    soft = defocused(sharp)
    frames = shoot([soft, soft, soft, scene("camera"), sharp])
    frames[1] = np.random.default_rng(1).random((SIDE, SIDE))
    frames[2] += np.random.default_rng(2).normal(0, 0.1, (SIDE, SIDE))
    assert choice(frames) == 4
    assert choice(frames[:4]) == 0


@pytest.mark.parametrize("index", [0, 1])
@pytest.mark.parametrize("trouble", ["noise", "dark", "hot pixels", "rays", "passer-by", "slight blur"])
def test_other_troubles_are_not_softness(sharp, trouble, index):
    frames = shoot([sharp] * 3)
    frame = frames[index]
    random = np.random.default_rng(1)
    if trouble == "noise":
        frame += random.normal(0, 0.15, frame.shape)
    elif trouble == "dark":
        frame[:] = 0.2 * frame.clip(0) ** 1.3
    elif trouble == "hot pixels":
        frame[random.random(frame.shape) < 0.02] = 2
    elif trouble == "rays":
        for start, end in random.integers(0, SIDE, (12, 2, 2)).tolist():
            cv2.line(frame, start, end, 2)
    elif trouble == "passer-by":
        frame[20:, 30:80] = defocused(scene("camera"), 6)[20:SIDE, 130:180]
    else:
        frame[:] = defocused(frame, 0.9)
    assert choice(frames) == 0


@pytest.mark.parametrize(("sigma", "taken"), [(3.2, 0), (6, 1)], ids=["seeing", "defocus"])
def test_stars(sigma, taken):
    random = np.random.default_rng(0)
    sky = np.zeros((400, 400))
    sky[*random.integers([[100], [180]], [[280], [360]], (2, 12))] = random.uniform(10, 30, 12)
    assert choice(shoot([defocused(sky, sigma), defocused(sky, 2)], noise=0.004, side=200)) == taken


@pytest.mark.parametrize("name", ["jupiter", "stars/hat-p-32", "library/png", "soft-phone", "video/text.avi"])
@pytest.mark.quality
def test_real_bursts_keep_their_first_frame(data, name):
    assert choice(gpusr.read_frames(data / name)) == 0


@pytest.mark.quality
def test_a_real_shaken_frame_gives_way_though_its_histogram_suggests_a_bracket(data):
    with pytest.warns(UserWarning, match="0.png is much softer"):
        result = gpusr.reconstruct(gpusr.read_frames(data / "shaken-night"), method="lanczos", zoom=1)
    assert result.registration.reference in (3, 7)


def test_the_frame_is_named_and_the_motion_is_saved(burst, tmp_path):
    with pytest.warns(UserWarning, match=SOFTER.format(2)):
        gpusr.register(burst).save(tmp_path / "motion.json")
    loaded = gpusr.Registration.load(tmp_path / "motion.json")
    assert loaded.reference == 2 and np.array_equal(loaded.transforms[2], np.eye(3))


@pytest.mark.parametrize(
    "options", [{"reference": 0}, {"transforms": [np.eye(3)] * 4}], ids=["named", "supplied"]
)
@pytest.mark.parametrize("method", ["lanczos", "stack"])
def test_the_caller_can_insist(burst, method, options):
    result = gpusr.reconstruct(burst, method=method, zoom=1, **options)
    assert result.registration.reference == 0
    assert not any("softer" in each for each in result.facts["warnings"])


def test_a_bracket_keeps_its_first_frame(sharp):
    frames = shoot([1.4 * shaken(sharp), 0.7 * sharp, 0.35 * sharp], noise=0.003).clip(0, 1)
    assert choice(frames) != 0
    assert gpusr.register(frames).reference == 0


@pytest.mark.filterwarnings("ignore:frame 0 is left out")
def test_a_blank_frame_does_not_give_way_to_a_soft_one(burst):
    with pytest.warns(UserWarning, match="frame 0 is blank, ruined or of another scene, so frame 3"):
        assert gpusr.register([np.zeros((SIDE, SIDE)), *burst]).reference == 3


@pytest.mark.parametrize("method", ["lanczos", "stack"])
@pytest.mark.quality
def test_a_region_keeps_its_subject_also_in_a_resumed_job(sharp, method, tmp_path, monkeypatch):
    frames = shoot([defocused(sharp), sharp, defocused(sharp)], [(100, 100), (85, 111), (90, 105)])
    options = {"method": method, "zoom": 1, "roi": (30, 40, 64, 56), "checkpoint": tmp_path / "job"}

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        patched.setattr(canvas, "solve_tile", interrupt)
        gpusr.reconstruct(frames, **options)
    with pytest.warns(UserWarning, match=SOFTER.format(1)) as caught:
        result = gpusr.reconstruct(frames, **options)
    assert result.facts["resumed"] and any("region at 45,29,64,56" in str(each.message) for each in caught)
    assert np.corrcoef(result.image.ravel(), sharp[140:196, 130:194].ravel())[0, 1] > 0.95


@pytest.mark.parametrize("clear", [1, 2, 3])
def test_a_clear_frame_is_taken_before_masked_ones(sharp, clear):
    pictures = [defocused(sharp), sharp, sharp, sharp]
    pictures[clear] = defocused(sharp, 0.35)
    frames = shoot(pictures)
    masks = np.ones(frames.shape, bool)
    masks[1:, 30:90, 40:100] = False
    masks[clear] = True
    assert choice(frames, masks=masks) == clear
