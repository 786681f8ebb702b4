"""Shake, colour fringes and the shared response: each estimator on arrays, and then in a whole run."""

import cv2
import numpy as np
import pytest
from scipy import ndimage, special

import gpusr
import scenes
from bursts import mosaic, scene, simulate
from gpusr.diagnostics.simulation import psnr
from gpusr.estimation.blur.edges import Edges
from gpusr.estimation.blur.shared_blur import shared_blur_from
from gpusr.tiling import plan
from looks import crispness
from needs import as_bytes, relative_error

SHARP, COLOUR = scene("camera")[60:, 150:], scene("astronaut", True)[60:, 110:]
# In output pixels: the σ along y and x of each frame's blur.
SHAKES = [(0, 0), (0, 2), (2.4, 0), (0, 0), (1.6, 1.6), (0, 3), (3, 0), (0, 0)]


def shaken(picture, shakes=SHAKES, size=160):
    colour = picture.ndim == 3
    bursts = [
        simulate(
            ndimage.gaussian_filter(picture, (*each, 0)[: picture.ndim]),
            len(shakes),
            size=size,
            colour=colour,
        )
        for each in shakes
    ]
    frames = np.array([burst.frames[index] for index, burst in enumerate(bursts)])
    return frames, bursts[0].transforms, simulate(picture, 1, size=size, colour=colour).truth


def with_fringes(picture, shift):
    """Red and blue lie so many output pixels (y, x) to either side of green."""
    return np.dstack(
        [ndimage.shift(picture[..., c], np.multiply(shift, c - 1), mode="mirror") for c in range(3)]
    )


def discs(variance):
    """At zoom 2, with edges of that signed variance in square frame pixels."""
    y, x = np.indices((200, 200)) % 50 - 24.5
    distance, width = (15 - np.hypot(x, y)) / 2, np.sqrt(0.2**2 + max(variance, 0))
    step, wide = (special.ndtr(distance / each) for each in (width, np.hypot(width, 0.9)))
    return np.float32(step + max(-variance, 0) / 0.9**2 * (step - wide))


@pytest.mark.parametrize("variance", [-0.6, 0.1, 0.5, 1.5])
def test_an_edge_shows_blur_and_sharpening_on_one_axis(variance):
    assert Edges.of([discs(variance)], 2).quantile(0.5) == pytest.approx(variance, rel=0.15, abs=0.05)


def test_a_weak_halo_shows_at_half_its_size_or_more():
    assert -0.2 < Edges.of([discs(-0.2)], 2).quantile(0.5) < -0.1


@pytest.mark.parametrize("processed", [0, 0.5, 1])
def test_the_response_never_jumps(processed):
    def response(variance):
        variances = variance + np.linspace(0, 0.05, 500)
        return shared_blur_from(Edges(variances, np.ones(500), 100, variances + 0.05), 12, processed).variance

    found = np.array([response(each) for each in np.arange(-1, 4, 0.001)])
    assert np.abs(np.diff(found)).max() < 0.01 and found.max() < 1.4**2
    assert found[0] == 0 and found.any() == (processed < 1)


@pytest.mark.quality
def test_each_frames_blur_is_found_and_the_soft_frames_add_to_the_sharp():
    frames, transforms, truth = shaken(SHARP)
    result, is_sharp = gpusr.reconstruct(frames, transforms), ~np.any(SHAKES, axis=1)
    found = [each["blur"] for each in result.facts["frames"]]
    np.testing.assert_allclose(found, np.sort(SHAKES)[:, ::-1] / 2, atol=0.3)
    for rival in (
        gpusr.reconstruct(frames[is_sharp], transforms[is_sharp]),
        gpusr.reconstruct(frames, transforms, psf=np.ones((len(frames), 1, 1))),
    ):
        assert psnr(result.image, truth) > psnr(rival.image, truth) + 0.45
        assert not any(each["blur"] for each in rival.facts["frames"])


@pytest.mark.quality
@pytest.mark.parametrize("index", [0, 4], ids=["sharp", "soft"])
def test_a_wild_pixel_does_not_make_the_other_frames_seem_soft(index):
    frames, _, truth = shaken(SHARP, size=128)
    plain = gpusr.reconstruct(frames)
    frames[index, 20, 20] = 3e38
    assert psnr(gpusr.reconstruct(frames).image, truth) > psnr(plain.image, truth) - 0.3


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_psf_takes_a_kernel_for_each_frame(method):
    frames, transforms, truth = shaken(SHARP, [(0, 2.5), (2.5, 0)] * 4, 96)
    line = cv2.getGaussianKernel(17, 2.5)
    right, swapped, none = (
        psnr(gpusr.reconstruct(frames, transforms, method=method, psf=psf).image, truth)
        for psf in ([line.T, line] * 4, [line, line.T] * 4, np.ones((8, 1, 1)))
    )
    assert right > max(none, swapped) + 2


def test_the_kernels_follow_the_frames_that_are_kept(small):
    kernels = np.random.default_rng(0).random((8, 3, 3))
    kept = gpusr.reconstruct(small.frames, small.transforms, psf=kernels, keep=5, method="paper")
    used = kept.registration.used
    alone = gpusr.reconstruct(small.frames[used], small.transforms[used], psf=kernels[used], method="paper")
    assert relative_error(kept.image, alone.image) < 2e-3


@pytest.mark.parametrize(
    ("psf", "fault"),
    [
        (np.ones((5, 3, 3)), "5 kernels for 8 frames"),
        ([np.ones((3, 3))] * 7 + [np.ones((2, 3))], "even side"),
    ],
)
def test_wrong_kernels_are_refused(small, psf, fault):
    with pytest.raises(ValueError, match=fault):
        gpusr.reconstruct(small.frames, psf=psf)


@pytest.mark.quality
@pytest.mark.parametrize(("cfa", "shift"), [(None, (5, -3)), ("RGGB", (0.6, 0.8))])
def test_colour_fringes_cost_little(cfa, shift):
    clean, fringed = (
        simulate(each, 12, size=160, colour=True) for each in (COLOUR, with_fringes(COLOUR, shift))
    )
    without, ours = (
        gpusr.reconstruct(mosaic(each.frames) if cfa else each.frames, cfa=cfa) for each in (clean, fringed)
    )
    assert ours.facts["settings"]["colour_shift"] == pytest.approx(np.hypot(*shift) / 2, abs=0.15)
    # The truth has a fringe of its own, of 0.1 output pixels, which is removed with the rest.
    assert psnr(ours.image, clean.truth) > psnr(without.image, clean.truth) - 1


def test_channels_that_share_no_edges_stay_where_they_are():
    stains = np.dstack([scene(name)[60:260, 60:260] for name in ("camera", "coins", "astronaut")])
    frames = simulate(stains, 6, size=128, colour=True).frames
    assert gpusr.reconstruct(frames).facts["settings"]["colour_shift"] == 0


@pytest.fixture(scope="module")
def troubled():
    return shaken(with_fringes(COLOUR, (1, 1.5)), SHAKES[:6], 112)[0]


def test_shake_and_fringes_hold_across_tiles_and_a_resume(troubled, monkeypatch, tmp_path):
    def interrupt(stage, fraction):
        if stage == "solving" and fraction > 0.6:
            raise KeyboardInterrupt

    whole = gpusr.reconstruct(troubled)
    monkeypatch.setattr(plan, "LARGEST_SIDE", 60)
    with pytest.raises(KeyboardInterrupt):
        gpusr.reconstruct(troubled, checkpoint=tmp_path, progress=interrupt)
    resumed = gpusr.reconstruct(troubled, checkpoint=tmp_path)
    assert (
        resumed.facts["resumed_tiles"]
        and whole.facts["settings"]["colour_shift"]
        and whole.facts["frames"][1]["blur"][0]
    )
    assert all(resumed.facts[key] == whole.facts[key] for key in ("frames", "assessment"))
    assert (resumed.image - whole.image).std() < 1e-3


@pytest.mark.parametrize("vectors", ["numpy", pytest.param("cupy", marks=pytest.mark.cuda)])
def test_shake_and_fringes_agree_on_opengl(troubled, vectors, request):
    request.getfixturevalue("cuda" if vectors == "cupy" else "opengl")
    ours, theirs = (gpusr.reconstruct(troubled[:4, :40, :40], backend=each) for each in ("gl-gather", "cpu"))
    assert ours.facts["settings"]["colour_shift"] and ours.facts["frames"][1]["blur"][0]
    assert ("vectors in CuPy" in ours.facts["backend"]["reason"]) == (vectors == "cupy")
    assert relative_error(ours.image, theirs.image) < 1e-3


@pytest.mark.quality
@pytest.mark.parametrize("scale", [1, np.float32(1 / 255)], ids=["bytes", "floats"])
def test_a_cameras_halos_do_not_grow_and_its_edges_stay_as_crisp(scale):
    frames, _, truth = simulate(COLOUR, 12, size=160, colour=True)
    frames = as_bytes([2 * each - cv2.GaussianBlur(each, (0, 0), 0.9) for each in frames]) * np.asarray(
        scale, np.uint8 if scale == 1 else None
    )
    options = {}, {"psf": 0}, {"method": "lanczos"}, {"method": "stack"}
    ours, left, frame, stack = (gpusr.reconstruct(frames, **each).image / (255 * scale) for each in options)
    assert psnr(ours, truth) > max(psnr(left, truth) + 1, psnr(frame, truth))
    assert crispness(ours, frame, stack, 2, 12) >= 1


@pytest.mark.quality
def test_colour_of_8_bits_that_no_camera_has_processed_is_not_softened():
    frames = as_bytes(simulate(COLOUR, 12, size=160, colour=True).frames)
    assert gpusr.reconstruct(frames).facts["settings"]["softening"] < 0.05


@pytest.mark.quality
def test_a_scenes_own_halos_do_not_hide_a_slight_blur():
    picture = 1.6 * SHARP - 0.6 * cv2.GaussianBlur(SHARP, (0, 0), 1.2)
    found = gpusr.reconstruct(scenes.blurred(picture, 0.4, 16, 200).frames).facts["settings"]["psf"]
    assert found == pytest.approx(0.4, abs=0.06)


@pytest.mark.quality
def test_a_wall_that_is_soft_by_nature_is_not_sharpened():
    assert gpusr.reconstruct(simulate("brick").frames).facts["settings"]["psf"] == 0


@pytest.mark.quality
def test_two_pixels_less_of_region_keep_the_blur():
    case = scenes.blurred(scene("astronaut")[130:, 130:], 0.6, 6, 192)
    wider, narrower = (gpusr.reconstruct(case.frames, roi=(12, 12, side, side)) for side in (72, 70))
    assert narrower.facts["settings"]["psf"] == pytest.approx(0.6, abs=0.15)
    first, second = (
        psnr(each.image[:140, :140], case.truth[24:164, 24:164], 8) for each in (wider, narrower)
    )
    assert abs(first - second) < 0.3


def test_a_region_too_small_to_measure_says_so(folder, command):
    printed = command("reconstruct burst -o a.png --roi 20,20,10,10").out
    assert "too few edges" in printed and "--psf" in printed and "px, measured" not in printed
