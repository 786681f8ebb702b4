"""Noise as cameras leave it: bent by a tone curve, and shared between neighbouring pixels."""

import cv2
import numpy as np
import pytest

import gpusr
import scenes
from bursts import simulate
from gpusr.diagnostics.simulation import psnr


def toned(pictures, noise=0.0, black=0.03):
    """Noise is added to the light, and black is crushed."""
    light = pictures.clip(0, 1) ** 2.2 - black + noise * np.random.default_rng(1).normal(size=pictures.shape)
    return light.clip(0, 1) ** (1 / 2.2)


@pytest.mark.quality
def test_crushed_blacks_do_not_hide_the_noise_of_the_shadows():
    frames, _, truth = simulate("coffee", 8, noise=0)
    noisy = toned(frames, 0.01)
    result, stack = (gpusr.reconstruct(noisy, method=method, psf=0) for method in ("auto", "stack"))
    assert result.rejected.mean() < 0.15
    assert psnr(result.image, toned(truth)) > psnr(stack.image, toned(truth)) + 3


@pytest.mark.filterwarnings("ignore:too little sub-pixel")
@pytest.mark.quality
def test_the_references_noise_does_not_make_the_other_frames_look_soft():
    case = scenes.with_depth(noise=0)
    white = np.random.default_rng(0).normal(size=case.frames.shape)
    noise = np.stack([cv2.GaussianBlur(each, (0, 0), 0.8) for each in white])
    result = gpusr.reconstruct(case.frames + 0.04 * noise / noise.std(), local_motion=True)
    assert result.rejected.mean() < 0.15
