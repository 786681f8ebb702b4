"""Frames whose faults could pass for something else: moiré, halos in grey, a clean blur, and beads."""

import cv2
import numpy as np
import pytest

import gpusr
from bursts import demosaicked, mosaic, motion_error, scene, simulate
from gpusr.estimation.validation.artefacts import find_artefacts
from needs import as_bytes


@pytest.mark.quality
def test_colour_moire_does_not_pull_the_motion():
    picture = cv2.GaussianBlur(scene("astronaut", colour=True), (0, 0), 2)
    y, x = np.indices(picture.shape[:2])
    blinds = 0.5 + 0.35 * np.sin((y + x / 10) * 2 * np.pi / 8.5)
    picture[70:230, 50:250] = blinds[70:230, 50:250, None]
    frames, transforms, _ = simulate(picture, 24, 4, colour=True)
    frames = as_bytes(demosaicked(mosaic(frames)))
    first, refined = (
        motion_error(each.transforms, transforms, frames.shape[1:3])
        for each in (gpusr.register(frames), gpusr.reconstruct(frames, zoom=4, local_motion=False))
    )
    assert refined < 2 * first, "it is over four times as much if all channels count alike"


@pytest.mark.quality
def test_the_halos_of_grey_pictures_are_curbed_too():
    frames = simulate("camera", 8, size=200).frames / 2 + 0.25
    frames = as_bytes([2.5 * each - 1.5 * cv2.GaussianBlur(each, (0, 0), 1) for each in frames])
    ours, left, frame = (
        np.ptp(np.percentile(gpusr.reconstruct(frames, **options).image, [0.5, 99.5]))
        for options in ({}, {"psf": 0}, {"method": "lanczos"})
    )
    assert ours - frame < (left - frame) / 2


@pytest.mark.quality
def test_clean_soft_frames_get_no_great_lambda_and_no_verdict_of_harm():
    sharp = scene("camera")
    frames = simulate(cv2.GaussianBlur(sharp, (0, 0), 2.4), 8, noise=0.001).frames
    result = gpusr.reconstruct(frames)
    assert result.facts["settings"]["psf"] > 1
    assert result.facts["settings"]["damping"] < 3
    assert result.facts["assessment"]["verdict"] != "harm"


def test_beads_that_grow_taller_are_no_halos():
    points = np.zeros((160, 160), np.float32)
    points[*np.random.default_rng(0).integers(160, size=(2, 150))] = 1
    result, stack = (cv2.GaussianBlur(points, (0, 0), sigma) for sigma in (1.3, 2.2))
    assert find_artefacts([result], [stack], 2, 1e-4).overshoot < 0.1


@pytest.mark.parametrize("amount", [None, [1], 1j])
def test_an_amount_of_sharpening_that_is_no_number_is_refused(amount):
    with pytest.raises(ValueError, match="give one real number"):
        gpusr.reconstruct(np.zeros((2, 32, 32)), sharpen=amount)
