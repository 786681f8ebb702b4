"""Each test recovers a motion that it made."""

import cv2
import numpy as np
import pytest

import gpusr
from bursts import STANDARD, barrel_lens, mosaic, motion_error, scene, simulate
from gpusr.diagnostics.simulation import photograph, shaky_motion
from gpusr.geometry.homography import apply, translation

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def shoot(picture, transforms, shape, noise=0.01, margin=60):
    frames = photograph(picture, np.array(transforms), shape, 1, margin)
    return frames + np.random.default_rng(0).normal(0, noise, frames.shape)


def error_of(frames, transforms, **options):
    return motion_error(gpusr.register(frames, **options).transforms, np.array(transforms), frames.shape[1:3])


def half_turn(shape):
    return np.array([[-1, 0, shape[1] - 1], [0, -1, shape[0] - 1], [0, 0, 1.0]])


@pytest.mark.parametrize("name", STANDARD)
def test_the_standard_bursts(name):
    assert error_of(*simulate(name)[:2]) <= 0.03


@pytest.mark.parametrize(
    ("name", "shape", "noise", "limit"),
    [("camera", (57, 49), 0.01, 0.05), ("camera", (200, 200), 0.15, 0.3), ("brick", (160, 160), 0.01, 0.05)],
    ids=["tiny", "low light", "repeating"],
)
def test_hard_scenes(name, shape, noise, limit):
    transforms = shaky_motion(6, shape, np.random.default_rng(1))
    assert error_of(shoot(scene(name), transforms, shape, noise, 100), transforms) < limit


def test_a_star_field_with_hot_pixels_and_a_meridian_flip():
    random, sky, shape = np.random.default_rng(0), np.zeros((420, 420)), (240, 300)
    sky[*random.integers(0, 420, (2, 150))] = random.pareto(1.5, 150).clip(0, 8) + 0.5
    transforms = translation(*random.uniform(-15, 15, (2, 5)) * [0, 1, 1, 1, 1])
    transforms[3:] = transforms[3:] @ half_turn(shape) @ shaky_motion(3, shape, random)[1:]
    frames = shoot(cv2.GaussianBlur(sky, (0, 0), 1.1), transforms, shape, 0.004)
    frames[:, *random.integers(0, 240, (2, 40))] = 1
    assert error_of(frames, transforms) < 0.06


def test_a_photograph_upside_down():
    transforms = [np.eye(3), translation(3.3, -7.6) @ half_turn((120, 150))]
    assert error_of(shoot(scene("coffee"), transforms, (120, 150)), transforms) < 0.03


def test_drift_over_a_long_clip_with_changing_exposure():
    transforms = translation(np.arange(30) * 2.13, np.sin(np.arange(30) / 5) * 9)
    frames = shoot(scene("astronaut"), transforms, (80, 110)) * np.linspace(1, 0.4, 30)[:, None, None] + 0.1
    assert error_of(frames, transforms) < 0.03


def test_twelve_megapixels():
    shape, random = (3000, 4000), np.random.default_rng(0)
    texture = sum(
        cv2.resize(random.random((side, side), np.float32), shape[::-1], interpolation=cv2.INTER_CUBIC)
        for side in (30, 200, 1200)
    )
    transform = translation(85.3, -40.6) @ shaky_motion(2, shape, random)[1]
    moved = cv2.warpPerspective(
        texture,
        transform,
        shape[::-1],
        flags=cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP,
        borderMode=cv2.BORDER_REFLECT,
    )
    assert error_of(np.stack([texture, moved]), [np.eye(3), transform]) < 0.03


@pytest.mark.parametrize(
    ("model", "step"),
    [
        ("translation", np.eye(3)),
        ("similarity", [[1.01, -0.01, 0], [0.01, 1.01, 0], [0, 0, 1]]),
        ("affine", [[1.01, 0.01, 0], [0, 0.99, 0], [0, 0, 1]]),
        ("homography", [[1, 0, 0], [0, 1, 0], [1e-4, -1e-4, 1]]),
    ],
)
def test_auto_takes_the_simplest_model(model, step):
    transforms = [
        translation(0.7 * index, -0.4 * index) @ np.linalg.matrix_power(step, index) for index in range(5)
    ]
    frames = shoot(scene("astronaut"), transforms, (128, 128))
    assert {verdict.motion for verdict in gpusr.register(frames).verdicts[1:]} == {model}
    assert error_of(frames, transforms, motion=model) < 0.03


def test_a_region_follows_its_subject_and_masks_hide_it():
    path = translation(np.arange(8) * -5.3, np.arange(8) * -1.1)
    subject, cover = (
        shoot(each, path, (100, 160), 0, 0)
        for each in (scene("astronaut")[60:, 170:], np.pad(np.ones((44, 50)), ((20, 200), (20, 200))))
    )
    frames = subject * cover + scene("grass")[:100, :160] * (1 - cover)
    followed = gpusr.register(frames, roi=(24, 24, 42, 36)).transforms
    assert np.abs(apply(np.linalg.inv(followed) @ path, np.array([[45.0, 42.0]])) - [45, 42]).max() < 0.05
    assert error_of(frames, [np.eye(3)] * 8, masks=np.abs(cover) < 1e-3) < 0.03


def test_mosaics_and_lenses():
    frames, transforms, _ = simulate("astronaut", 6, colour=True)
    assert error_of(mosaic(frames), transforms, cfa="RGGB") < 0.04
    lens = barrel_lens((126, 126))
    assert error_of(*simulate("astronaut", 6, lens=lens)[:2], lens=lens) < 0.03


@pytest.mark.parametrize("intruder", ["foreign", "blank", "noise"])
def test_a_frame_that_cannot_be_aligned_is_named_and_left_out(small, intruder):
    frames = small.frames.copy()
    frames[3] = {
        "foreign": scene("coins")[:48, :48],
        "blank": 0.5,
        "noise": np.random.default_rng(0).random((48, 48)),
    }[intruder]
    with pytest.warns(UserWarning, match="frame 3 is left out: .+"):
        result = gpusr.reconstruct(frames, method="stack")
    assert result.registration.used.tolist() == [index != 3 for index in range(8)]
    assert np.isnan(result.transforms[3]).all() and result.coverage.max() < 7.5


@pytest.mark.parametrize("picks", [[0], [0, 0, 0, 0]], ids=["one frame", "duplicates"])
def test_too_little_variety_is_warned_of(small, picks):
    with pytest.warns(UserWarning, match="too little sub-pixel variety"):
        gpusr.reconstruct(small.frames[picks], method="stack")


def test_the_sharpest_frame_can_be_the_reference(small):
    frames = np.stack(
        [
            frame if index == 5 else 2 * cv2.GaussianBlur(frame, (0, 0), 0.8)
            for index, frame in enumerate(small.frames)
        ]
    )
    found = gpusr.register(frames, reference="auto")
    assert found.reference == 5 and np.array_equal(found.transforms[5], np.eye(3))


def test_the_car_is_followed(data):
    burst = gpusr.read_frames(data / "video/car.avi")
    result = gpusr.reconstruct(burst, roi=(14, 78, 36, 24), method="stack", zoom=1)
    assert result.registration.used.all()
    assert np.corrcoef(result.image.ravel(), burst.frames[0, 78:102, 14:50].ravel())[0, 1] > 0.95
