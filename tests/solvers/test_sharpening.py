"""The user's control of sharpness."""

import numpy as np
import pytest
from scipy import ndimage, special

import gpusr
from bursts import scene, simulate
from gpusr.solvers.sharpening import sharpened
from gpusr.tiling import plan
from looks import crispness
from needs import relative_error

EDGE = np.float32(0.2 + 0.6 * special.ndtr((np.arange(64) - 31.7) / 1.2) * np.ones((1, 64, 1)))
QUIET = np.full((64, 64), 1e-6, np.float32)


def test_an_edge_steepens_with_the_amount_and_never_rings():
    edges = [sharpened(EDGE, amount, 2, QUIET)[0, 32] for amount in (-3, -1, -0.5, 0, 0.5, 1, 3)]
    slopes = np.diff(edges).max(axis=1)
    assert (np.diff(slopes) > 0).all() and slopes[1] < 0.9 * slopes[3] and slopes[5] > 1.15 * slopes[3]
    assert np.diff(edges).min() > -1e-5 and (np.min(edges), np.max(edges)) == pytest.approx(
        (0.2, 0.8), abs=1e-5
    )


def test_noise_is_not_drawn():
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 0.01, (64, 64)), 1).astype(np.float32)
    known, unknown = (
        sharpened(grain[None], 1, 2, each).std() for each in (0 * QUIET + grain.var(), QUIET / 1e4)
    )
    assert known < 1.03 * grain.std() and unknown > 1.2 * grain.std()


def test_it_changes_the_look_and_nothing_that_is_measured(small):
    soft, plain, crisp = (gpusr.reconstruct(small.frames, sharpen=each) for each in (-1, 0, 1))
    ratios = [crispness(each.image, plain.image, plain.image, 2, 8) for each in (soft, crisp)]
    assert ratios[0] < 0.92 and ratios[1] > 1.1
    assert plain.image.min() <= crisp.image.min() and crisp.image.max() <= plain.image.max()
    for key in ("frames", "resolution", "assessment"):
        assert crisp.facts[key] == plain.facts[key]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"sharpen": 50}, "−3 to 3"),
        ({"sharpen": np.nan}, "−3 to 3"),
        ({"sharpen": "1"}, "give a number"),
        ({"sharpen": 1, "method": "stack"}, "use auto"),
    ],
)
def test_a_wrong_amount_is_refused(small, options, said):
    with pytest.raises(ValueError, match=said):
        gpusr.reconstruct(small.frames, **options)


@pytest.mark.parametrize("vectors", ["numpy", pytest.param("cupy", marks=pytest.mark.cuda)])
@pytest.mark.quality
def test_it_agrees_on_opengl(small, vectors, request):
    request.getfixturevalue("cuda" if vectors == "cupy" else "opengl")
    frames = small.frames[:4, :32, :32]
    ours, theirs = (gpusr.reconstruct(frames, sharpen=1, backend=each) for each in ("gl-gather", "cpu"))
    assert relative_error(ours.image, theirs.image) < 2e-3


@pytest.mark.quality
def test_tiles_show_no_seam(monkeypatch):
    frames, transforms, _ = simulate(scene("astronaut"), 8, size=240)
    whole = gpusr.reconstruct(frames, transforms, sharpen=1)
    monkeypatch.setattr(plan, "LARGEST_SIDE", 128)
    tiled = gpusr.reconstruct(frames, transforms, sharpen=1)
    assert tiled.facts["settings"]["tiles"] > 1 and np.abs(tiled.image - whole.image).max() < 2 / 255


@pytest.mark.quality
def test_the_variance_follows_it(small):
    soft, crisp = (gpusr.reconstruct(small.frames, sharpen=each, variance=True).variance for each in (-1, 1))
    assert np.isfinite(crisp).all() and crisp.mean() > 2 * soft.mean()
