"""What stays with the sensor, found from frames whose motion is known."""

import cv2
import numpy as np
import pytest

from bursts import scene, simulate
from gpusr.geometry.window import Window
from gpusr.patterns.dust import shadows
from gpusr.patterns.frames import Frames
from gpusr.patterns.offsets import Residual
from gpusr.patterns.stills import Still
from models import model_of

WHOLE, INNER = Window(0, 0, 100, 100), np.s_[..., 12:-12, 12:-12]


@pytest.fixture(scope="module")
def burst():
    return simulate(0.4 + 0.2 * scene("camera"), 12, size=200, noise=0.004)


def frames_of(frames, transforms):
    reader, model = model_of(frames, transforms)
    return Frames(reader, model.used, model.motion)


def test_dust_is_a_share_of_the_light(burst):
    dust = np.zeros((100, 100), np.float32)
    dust[[20, 25, 75, 80], [20, 80, 25, 75]] = 5
    dust = cv2.GaussianBlur(dust, (0, 0), 1.7)
    found = shadows(frames_of(burst.frames * (1 - dust), burst.transforms), WHOLE)
    np.testing.assert_allclose(found[INNER], dust[INNER], atol=0.2 * dust.max())


def test_a_clean_sensor_has_no_pattern(burst):
    frames = frames_of(*burst[:2])
    assert shadows(frames, WHOLE) is None and not any(Residual.of(frames, frames, WHOLE).sizes())
    assert not Still.of(frames.reader, frames.indices[:5], WHOLE).overlay(frames).any()


def test_dark_things_that_stand_still_while_the_motion_follows_another_are_no_dust(burst):
    wall = 0.6 - 5 * cv2.GaussianBlur(
        np.float32(np.random.default_rng(0).random((100, 100)) < 0.001), (0, 0), 2
    )
    wall += 0.1 * cv2.GaussianBlur(scene("gravel")[:100, :100], (0, 0), 1)
    frames = wall + np.random.default_rng(1).normal(0, 0.004, burst.frames.shape)
    assert shadows(frames_of(frames, burst.transforms), WHOLE) is None


@pytest.mark.parametrize("shape", [(100, 100), (100, 1), (1, 100)], ids=["pixels", "rows", "columns"])
def test_offsets_are_found(burst, shape):
    offsets = np.random.default_rng(0).normal(0, 0.02, shape) + np.zeros((100, 100))
    frames = frames_of(burst.frames + offsets, burst.transforms)
    residual = Residual.of(frames, frames, WHOLE)
    found = residual.offsets(residual.sizes())[0] * frames.reader.span
    assert np.std((found - offsets)[INNER]) < 0.6 * offsets.std()


def test_an_overlay_is_found(burst):
    text = cv2.putText(np.zeros((100, 100), np.uint8), "1 2 3", (20, 80), 1, 0.9, 255) > 127
    frames = frames_of(np.where(text, 1, burst.frames), burst.transforms)
    found = Still.of(frames.reader, frames.indices[:5], WHOLE).overlay(frames)
    assert found[text].all() and found.sum() < 1.5 * text.sum()
