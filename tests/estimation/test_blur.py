"""Blur that all frames share, blur that differs between them, and lucky imaging."""

import tracemalloc

import cv2
import numpy as np
import pytest

import gpusr
import scenes
from bursts import scene, simulate
from gpusr.diagnostics.simulation import psnr
from gpusr.pipeline.files import Job
from gpusr.tiling import plan
from needs import as_bytes

SHARP = scene("camera")[60:, 150:]


def blur_of(frames, **options):
    return gpusr.reconstruct(frames, **options).facts["settings"]["psf"]


@pytest.mark.parametrize(("sigma", "allowed"), [(0, 0.3), (0.4, 0.7), (0.8, 0.7)])
@pytest.mark.quality
def test_a_lens_blur_is_found_and_undone(sigma, allowed):
    case = scenes.blurred(SHARP, sigma, 12, 200)
    found, told = (gpusr.reconstruct(case.frames, psf=each) for each in (None, sigma))
    assert found.facts["settings"]["psf"] == pytest.approx(sigma, abs=0.1)
    assert told.facts["settings"]["psf"] == sigma
    assert case.score(found.image) > case.score(told.image) - allowed


def test_only_auto_measures_it_and_zero_turns_that_off(command, tmp_path):
    frames = scenes.blurred(SHARP, 0.8, 8, 160).frames
    assert [blur_of(frames, **each) for each in ({"psf": 0}, {"method": "paper"}, {"method": "stack"})] == [
        0
    ] * 3
    np.save(tmp_path / "in.npy", frames)
    printed = command("reconstruct", tmp_path / "in.npy", "-o", tmp_path / "out.npy").out
    assert f"σ = {blur_of(frames):g} px, measured" in printed


@pytest.mark.parametrize("kind", ["clouds", "a soft background", "sharpened"])
@pytest.mark.quality
def test_softness_that_is_not_the_lens_is_left(kind):
    picture = SHARP[:250, :250].copy()
    if kind == "clouds":
        picture = 0.5 + 2 * cv2.GaussianBlur(np.random.default_rng(0).normal(size=(250, 250)), (0, 0), 4)
    elif kind == "a soft background":
        picture[:, 90:] = cv2.GaussianBlur(picture, (0, 0), 3)[:, 90:]
    frames = scenes.blurred(picture, 0.7 * (kind == "sharpened"), 10, 200).frames
    if kind == "sharpened":
        frames = np.stack([3 * each - 2 * cv2.GaussianBlur(each, (0, 0), 1.3) for each in frames])
    assert blur_of(frames) == 0


@pytest.mark.quality
def test_stars_give_the_blur_and_get_no_ring():
    sky, places = np.zeros((250, 250)), np.mgrid[44:210:32, 44:210:32].reshape(2, -1)
    sky[*places] = np.random.default_rng(0).uniform(4, 16, places.shape[1])
    frames = simulate(0.1 + cv2.GaussianBlur(sky, (0, 0), 2), 12, size=200, noise=0.004).frames
    result = gpusr.reconstruct(frames)
    assert 0.5 < result.facts["settings"]["psf"] < 1
    assert result.image[10:-10, 10:-10].min() > 0.1 - 3 * 0.004
    assert result.image.max() > 1.4 * gpusr.reconstruct(frames, method="stack").image.max()


def test_it_holds_across_tiles_and_a_resume(monkeypatch, tmp_path):
    def interrupt(stage, fraction):
        if stage == "solving" and fraction > 0.6:
            raise KeyboardInterrupt

    frames = scenes.blurred(SHARP, 0.8, 8, 160).frames
    whole = gpusr.reconstruct(frames)
    monkeypatch.setattr(plan, "LARGEST_SIDE", 80)
    with pytest.raises(KeyboardInterrupt):
        gpusr.reconstruct(frames, checkpoint=tmp_path, progress=interrupt)
    resumed = gpusr.reconstruct(frames, checkpoint=tmp_path)
    assert (
        resumed.facts["resumed_tiles"]
        and resumed.facts["settings"]["psf"] == whole.facts["settings"]["psf"] > 0
    )
    assert (resumed.image - whole.image).std() < 1e-3
    assert not gpusr.reconstruct(frames, psf=0, checkpoint=tmp_path).facts["resumed_tiles"]


@pytest.mark.quality
def test_sharp_frames_give_the_detail_where_the_reference_is_shaken():
    frames, transforms, truth = simulate(SHARP, 12, size=160)
    shaken = frames.copy()
    shaken[::2] = [cv2.GaussianBlur(each, (0, 0), 1) for each in frames[::2]]
    ours, sharp_alone = (
        gpusr.reconstruct(shaken, transforms),
        gpusr.reconstruct(frames[1::2], transforms[1::2]),
    )
    assert psnr(ours.image, truth) > psnr(sharp_alone.image, truth) - 1


@pytest.mark.quality
def test_seeing_gains_over_a_stack_and_has_the_mean_geometry():
    case = scenes.through_seeing(SHARP, 24, 176)
    ours, named = (gpusr.reconstruct(case.frames, reference=each) for each in ("mean", None))
    stack = gpusr.reconstruct(case.frames, method="stack", motion="translation")
    assert ours.facts["settings"]["scene"] == "seeing"
    assert ["--reference mean" in each.facts["assessment"]["text"] for each in (ours, named)] == [False, True]
    assert scenes.unwarped_score(case, ours.image) > scenes.unwarped_score(case, stack.image) + 4

    def warp(result):
        flow = cv2.DISOpticalFlow.create(2).calc(as_bytes(case.truth), as_bytes(result.image), None)[
            24:-24, 24:-24
        ]
        return flow.std(axis=(0, 1)).mean()

    assert warp(ours) < 0.7 * warp(named)


@pytest.mark.quality
def test_stripes_through_seeing_are_nowhere_smudged():
    picture, period, height = scene("camera").copy(), 10, 0.25
    picture[44:180, 54:170] = 0.35 + height * np.sin(2 * np.pi * np.arange(44, 180)[:, None] / period)
    stripes = gpusr.reconstruct(scenes.through_seeing(picture, 24, 176).frames).image[36:140, 46:130]
    power = cv2.blur((stripes - cv2.blur(stripes, (1, period))) ** 2, (3, period))[period:-period]
    assert np.sqrt(2 * power.min()) > 0.6 * height


@pytest.mark.parametrize("keep", [3, "3", "37.5%"])
def test_only_the_sharpest_frames_are_kept(small, keep):
    sigmas = [1.2, 0.9, 0.1, 1.5, 0.5, 1, 0.6, 2]
    frames = np.stack(
        [cv2.GaussianBlur(each, (0, 0), sigma) for each, sigma in zip(small.frames, sigmas, strict=True)]
    )

    def kept(*given, **options):
        found = gpusr.reconstruct(frames, *given, keep=keep, method="stack", zoom=1, **options).registration
        return found.reference, np.flatnonzero(found.used).tolist()

    assert kept() == (2, [2, 4, 6])
    assert kept(reference=7) == (7, [2, 4, 7])
    assert kept(small.transforms) == (0, [0, 2, 4])


@pytest.mark.parametrize("keep", [0, -1, 0.5, "0%", "101%", "some", True])
def test_a_bad_share_is_refused(small, keep):
    with pytest.raises(ValueError, match="give a number such as 50, or a share such as 10%"):
        gpusr.reconstruct(small.frames, keep=keep)


def test_a_long_film_is_ranked_within_the_budget(tmp_path):
    frames = as_bytes(simulate(SHARP, 8, size=192).frames)
    film = np.tile([cv2.GaussianBlur(each, (0, 0), 1.2) for each in frames], (300, 1, 1))
    film[100::300] = frames
    header = b"LUCAM-RECORDER" + np.array([0, 0, 0, 96, 96, 8, len(film)], "<i4").tobytes()
    (tmp_path / "film.ser").write_bytes(header.ljust(178, b"\0") + film.tobytes())
    gpusr.reconstruct(frames)  # imports are not arrays
    tracemalloc.start()
    job = Job([tmp_path / "film.ser"], options={"keep": 8, "method": "stack", "memory": "20MB"})
    result = job.run(tmp_path / "out.npy", force=False, progress=None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert film.nbytes > 20e6 > peak
    assert np.flatnonzero(result.registration.used).tolist() == list(range(100, 2400, 300))
