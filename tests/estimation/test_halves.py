"""What two halves of the frames decide: the prior, the resolution, and how far halos are curbed."""

import json
from pathlib import Path

import cv2
import numpy as np
import pytest
from scipy import special

import gpusr
import scenes
from bursts import scene, simulate
from gpusr.diagnostics.simulation import psnr
from gpusr.estimation.blur.halo import softening_against_halos
from gpusr.estimation.validation.halves import anchors_half
from gpusr.estimation.validation.resolution import measure_resolution
from gpusr.priors.edge_preserving import ROUNDING_OF_SPOTS, ROUNDING_OF_STEPS, EdgePreservingPrior
from looks import crispness, ring_resolution
from peers import best_drizzle_psnr

SIDE = 256


def noise_up_to(frequency, seed):
    """At zoom 2, with no detail beyond this many cycles per frame pixel."""
    spectrum = np.fft.rfft2(np.random.default_rng(seed).normal(size=(SIDE, SIDE)))
    radii = 2 * np.hypot(np.fft.fftfreq(SIDE)[:, None], np.fft.rfftfreq(SIDE))
    return np.float32(np.fft.irfft2(spectrum * (radii < frequency)))


def resolution_of(finest, variety=1):
    first, second = (noise_up_to(finest, 0) + 0.5 * noise_up_to(2, seed) for seed in (1, 2))
    frame = noise_up_to(0.4, 0) + 0.5 * noise_up_to(2, 3)
    return measure_resolution([first], [second], [frame], [np.ones((SIDE, SIDE))], 2, 1, variety)


def discs(width, amount=0):
    """At zoom 2. Their edges have this σ in frame pixels, under an unsharp mask of this amount."""
    distance = (15 - np.hypot(*(np.indices((200, 200)) % 50 - 24.5))) / 2
    step, wide = (special.ndtr(distance / each) for each in (width, np.hypot(width, 0.9)))
    return np.float32(step + amount * (step - wide))


@pytest.mark.parametrize(("count", "anchor"), [(2, 1), (3, 0), (5, 4), (16, 5), (30, 0)])
def test_the_halves_are_even_and_the_first_holds_the_anchor(count, anchor):
    members = anchors_half(count, anchor)
    assert members[anchor] and abs(members.sum() - count / 2) <= 1
    assert np.count_nonzero(np.diff(members)) == 1, "neighbours in a video share their errors"


@pytest.mark.parametrize("finest", [0.45, 0.6, 0.8])
def test_the_resolution_is_where_the_shared_detail_ends(finest):
    found = resolution_of(finest)
    assert (found.result, found.frame) == pytest.approx((finest, 0.4), abs=0.05), "one ring's width"
    assert not found.fills_output and resolution_of(2).fills_output


def test_aliasing_that_frames_from_one_position_share_is_no_resolution():
    assert resolution_of(0.8, variety=0).result < 0.55


def test_spots_round_the_prior_and_steps_do_not():
    sky = np.zeros((200, 200), np.float32)
    sky[20::40, 20::40] = 1
    spots, steps = (
        EdgePreservingPrior(1, [], []).with_rounding_for([each[None]], 2).rounding
        for each in (cv2.GaussianBlur(sky, (0, 0), 1.5), discs(0.3))
    )
    assert (spots, steps) == pytest.approx((ROUNDING_OF_SPOTS, ROUNDING_OF_STEPS), abs=0.06)


def test_only_a_halo_that_has_grown_is_curbed_and_never_below_a_frames_crispness():
    frame, stack = discs(0.45, 1), discs(0.55, 1)

    def softening(result):
        return softening_against_halos([result], [frame], [stack], 2, 1)

    assert softening(discs(0.3)) == 0
    sigma = softening(discs(0.35, 1))
    curbed = cv2.GaussianBlur(discs(0.35, 1), (0, 0), 2 * sigma)
    assert curbed.max() == pytest.approx(frame.max(), abs=0.01) and discs(0.35, 1).max() > frame.max() + 0.03
    assert crispness(curbed, frame, stack, 2, 4) >= 1
    assert softening(discs(0.7, 2)) == 0, "it has more halo, but is softer than a frame already"


def test_both_reports_and_the_terminal_give_the_resolution(folder, command):
    printed = command("reconstruct burst -o a.png --report a.json --report a.html").out
    found = json.loads(Path("a.json").read_text())["resolution"]
    said = f"esolution: {found['multiple']:.1f} times a frame's"
    assert said in printed and said in Path("a.html").read_text(encoding="utf-8").replace("&#x27;", "'")
    assert found["multiple"] > 1.2 and len(found["frequencies"]) == len(found["correlations"]) == 20


@pytest.mark.quality
def test_undoing_a_blur_adds_no_resolution():
    frames = scenes.blurred(scene("astronaut"), 0.9, 8, 160).frames
    undone, left = (gpusr.reconstruct(frames, psf=each).facts["resolution"]["result"] for each in (0.9, 0))
    assert undone == pytest.approx(left, rel=0.2) and undone < 0.7


def test_halves_that_share_nothing_state_no_resolution():
    first, second, frame = ([noise_up_to(2, seed)] for seed in range(3))
    assert measure_resolution(first, second, frame, [np.ones((SIDE, SIDE))], 2, 1, 1) is None


@pytest.mark.parametrize("options", [{"method": "stack"}, {"method": "stack", "reject": True}])
def test_other_methods_state_no_resolution(small, options):
    assert gpusr.reconstruct(small.frames, small.transforms, **options).facts["resolution"] is None


@pytest.mark.quality
@pytest.mark.parametrize(
    ("name", "count", "zoom", "noise"),
    [("coins", 16, 2, 0.01), ("coins", 6, 2, 0.01), ("grass", 30, 3, 0.01), ("chelsea", 20, 4, 0.02)],
)
def test_the_resolution_is_within_a_fifth_of_that_against_the_truth(name, count, zoom, noise):
    frames, _, truth = simulate(name, count, zoom, noise=noise)
    result, single = (gpusr.reconstruct(frames, zoom=zoom, method=each) for each in ("auto", "lanczos"))
    ours, frames = (ring_resolution(each.image, truth, zoom, 24) for each in (result, single))
    assert result.facts["resolution"]["multiple"] == pytest.approx(ours / frames, rel=0.2)


@pytest.mark.quality
@pytest.mark.parametrize("name", ["gravel", "grass"])
def test_a_texture_from_thirty_frames_at_zoom_4_is_ahead_of_the_paper(name):
    frames, transforms, truth = simulate(scene(name), 30, 4)
    ours, paper = (
        psnr(gpusr.reconstruct(frames, zoom=4, method=each).image, truth) for each in ("auto", "paper")
    )
    assert ours > paper > best_drizzle_psnr(frames, transforms, truth)
