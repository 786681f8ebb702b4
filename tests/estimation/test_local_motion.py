"""Scenes with depth and moving things. Their frames are rendered by OpenCV, never by the operator."""

import cv2
import numpy as np
import pytest

import gpusr
import scenes
from bursts import barrel_lens, mosaic, scene, simulate
from gpusr.diagnostics.demo import draw_chart
from gpusr.diagnostics.simulation import psnr
from gpusr.tiling import plan
from needs import as_bytes, relative_error

pytestmark = pytest.mark.filterwarnings("ignore:too little sub-pixel")


@pytest.fixture(scope="module")
def deep():
    return scenes.with_depth()


@pytest.fixture(scope="module")
def result(deep):
    return gpusr.reconstruct(deep.frames)


def follows(result):
    return result.facts["settings"]["local_motion"]


def test_near_and_far_things_gain_detail(deep, result):
    assert follows(result) and result.transforms.shape == (8, 3, 3)
    lanczos, rigid = deep.upscaled(cv2.INTER_LANCZOS4), gpusr.reconstruct(deep.frames, local_motion=False)
    assert deep.score(result.image) > max(deep.score(lanczos) + 3, deep.score(rigid.image) + 2)
    disc = np.s_[44:84, 44:84]
    assert psnr(result.image[disc], deep.truth[disc], 0) > psnr(lanczos[disc], deep.truth[disc], 0) + 2
    assert not follows(rigid) and deep.score(rigid.image) > deep.score(lanczos)


def test_it_is_left_alone_where_the_caller_fixes_the_motion(deep):
    frames = deep.frames[:4]
    found = gpusr.register(frames)
    for options in (
        {"motion": "homography"},
        {"transforms": found, "refine": False},
        {"refine": False},
        {"method": "stack"},
    ):
        assert not follows(gpusr.reconstruct(frames, **options))
    for options in ({}, {"refine": True}, {"local_motion": True}):
        assert follows(gpusr.reconstruct(frames, found, **options))
    with pytest.raises(ValueError, match="paper method follows no local motion"):
        gpusr.reconstruct(frames, method="paper", local_motion=True)


def test_flat_scenes_keep_their_homographies_even_under_moire(small):
    assert not follows(gpusr.reconstruct(small.frames))
    assert follows(gpusr.reconstruct(small.frames, local_motion=True))
    stripes = simulate(draw_chart()[100:, 100:].mean(axis=2) / 255, 16, 4, size=176)
    assert not follows(gpusr.reconstruct(stripes.frames, zoom=4))


@pytest.mark.parametrize("kind", ["colour", "mosaic", "masks", "region"])
@pytest.mark.quality
def test_it_works_with(kind):
    case = scenes.with_depth(colour=True)
    frames, truth, options = case.frames, case.truth, {}
    if kind == "mosaic":
        frames, options = mosaic(frames), {"cfa": "RGGB"}
    elif kind == "masks":
        frames, masks = frames.copy(), np.ones(frames.shape[:3], bool)
        frames[1::2, 20:40, 30:60], masks[1::2, 20:40, 30:60] = 1, False
        options = {"masks": masks}
    elif kind == "region":
        truth, options = truth[30:130, 20:140], {"roi": (10, 15, 60, 50)}
    ours, lanczos = (gpusr.reconstruct(frames, method=name, **options) for name in ("auto", "lanczos"))
    assert follows(ours) and psnr(ours.image, truth, 8) > psnr(lanczos.image, truth, 8) + 2.5


@pytest.mark.quality
def test_it_works_through_a_lens():
    lens = barrel_lens((80, 80))
    frames, transforms, truth = simulate(scene("astronaut")[120:, 120:], 8, size=160, lens=lens)
    unplaced = transforms.copy()
    unplaced[:, :2, 2] = unplaced[:, :2, 2].round()
    ours, rigid = (
        gpusr.reconstruct(frames, unplaced, lens=lens, local_motion=each) for each in (True, False)
    )
    assert psnr(ours.image, truth, 16) > psnr(rigid.image, truth, 16) + 2


@pytest.mark.quality
def test_tiles_show_no_seam_and_resume(deep, result, monkeypatch, tmp_path):
    def interrupt(stage, fraction):
        if stage == "solving" and fraction > 0.6:
            raise KeyboardInterrupt

    monkeypatch.setattr(plan, "LARGEST_SIDE", 80)
    tiled = gpusr.reconstruct(deep.frames)
    assert tiled.facts["settings"]["tiles"] == 4
    squares = (tiled.image - result.image) ** 2
    assert max(squares[78:82].mean(), squares[:, 78:82].mean()) ** 0.5 < 0.5 / 255
    assert deep.score(tiled.image) == pytest.approx(deep.score(result.image), abs=0.05)
    monkeypatch.setattr(plan, "thread_count", lambda: 1)  # Side by side, any tile might finish first.
    with pytest.raises(KeyboardInterrupt):
        gpusr.reconstruct(deep.frames, checkpoint=tmp_path / "job", progress=interrupt)
    resumed = gpusr.reconstruct(deep.frames, checkpoint=tmp_path / "job")
    assert resumed.facts["resumed_tiles"] == 2 and follows(resumed)
    np.testing.assert_allclose(resumed.image, tiled.image, atol=1e-4)
    np.testing.assert_allclose(gpusr.reconstruct(deep.frames, workers=1).image, tiled.image, atol=1e-4)
    (tmp_path / "job" / "flow.npy").write_bytes(b"")
    with pytest.raises(ValueError, match="damaged: delete the folder"):
        gpusr.reconstruct(deep.frames, checkpoint=tmp_path / "job")
    resumed.save(tmp_path / "out.npy")
    assert not (tmp_path / "job").exists()


@pytest.mark.parametrize("backend", ["gl", "gl-gather", "reference"], indirect=True)
def test_every_back_end_follows_it_alike(deep, backend):
    given = deep.frames[:4, 10:42, 10:42], np.stack([np.eye(3)] * 4)
    ours, theirs = (
        gpusr.reconstruct(*given, local_motion=True, backend=each).image for each in (backend, "cpu")
    )
    assert relative_error(ours, theirs) < 1e-3


def test_compare_and_the_report_show_it(deep, result, opengl, command, tmp_path):
    np.save(tmp_path / "in.npy", as_bytes(deep.frames[:4]))
    finished = command("compare", tmp_path / "in.npy")
    assert finished.status == 0 and "a mesh for each frame" in finished.out
    result.save_report(tmp_path / "run.html")
    page = (tmp_path / "run.html").read_text()
    assert "Frames that count" in page and "Local motion, beyond each frame" in page


def test_a_frame_that_fits_in_part_counts_in_that_part():
    frames, _, _ = simulate(scene("astronaut")[100:, 100:], 4, size=192)
    frames[2, :, 48:] = scene("gravel")[:96, :48]
    result = gpusr.reconstruct(frames)
    counting = result.coverage * (1 - result.rejected)
    assert counting[20:-20, 20:60].mean() > 3.7 and counting[20:-20, 120:-20].mean() < 3.2


@pytest.mark.parametrize("kind", ["tripod", "whole pixels", "two frames", "a cut"])
@pytest.mark.filterwarnings("ignore")
@pytest.mark.quality
def test_it_is_never_worse_than_one_frame(kind):
    case = scenes.with_depth(3, noise=0)
    first, foreign = case.frames[0], scene("gravel")[:80, :80]
    frames = {
        "tripod": [first] * 6,
        "whole pixels": [np.roll(first, (step, -2 * step), (0, 1)) for step in range(4)],
        "two frames": case.frames[::2],
        "a cut": [first, foreign, foreign.T, case.frames[2]],
    }[kind]
    frames = frames + np.random.default_rng(0).normal(0, 0.002, np.shape(frames))
    case = case._replace(frames=frames.astype(np.float32))
    assert (
        case.score(gpusr.reconstruct(case.frames).image) > case.score(case.upscaled(cv2.INTER_LANCZOS4)) - 0.1
    )


@pytest.mark.quality
def test_clipped_highlights_get_no_ring():
    lamp = np.full((208, 208), 0.3) + 0.1 * scene("gravel")[:208, :208]
    lamp += 6 * cv2.GaussianBlur(cv2.circle(np.zeros_like(lamp), (104, 104), 20, 1, -1), (0, 0), 0.7)
    frames, transforms, truth = simulate(lamp, 12, size=160, noise=0.004)
    image = gpusr.reconstruct(np.minimum(frames, 1), transforms).image
    radius = np.hypot(*(np.indices(truth.shape) - 80))
    assert image[radius < 20].min() > 0.97
    assert abs((image - truth)[(radius > 23) & (radius < 26)]).mean() < 0.015


@pytest.mark.parametrize("name", ["foliage", "walk"])
@pytest.mark.quality
def test_real_scenes_gain_over_bicubic(data, name):
    case = scenes.moving(name, 192)
    assert (
        case.score(gpusr.reconstruct(case.frames, reference=case.reference).image)
        > case.score(case.upscaled()) + 2
    )


def test_a_strip_wider_than_opencv_s_maps_is_reduced():
    from gpusr.estimation.motion.local_motion import moves_locally
    from models import model_of

    frames = np.random.default_rng(0).random((1, 32, 33_000)).repeat(2, axis=0)
    assert not moves_locally(*model_of(frames, np.array([np.eye(3)] * 2)), 2**32)
