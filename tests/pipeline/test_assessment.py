"""The assessment against the truth, on a picture that none of its constants was chosen on."""

import json
import re
from pathlib import Path

import cv2
import numpy as np
import pytest

import gpusr
import scenes
from bursts import mosaic, scene, simulate
from gpusr.diagnostics.simulation import psnr
from gpusr.estimation.validation.artefacts import find_artefacts
from needs import as_bytes

pytestmark = [pytest.mark.quality, pytest.mark.filterwarnings("ignore:too little sub-pixel variety")]
EXPECTED = {
    "good": ("detail", "zoom"),
    "four frames": ("detail", "frames"),
    "soft": ("noise", "blur"),
    "jpeg": ("noise", "compression"),
    "tripod": ("noise", "movement"),
    "clean tripod": ("little", "movement"),
}


@pytest.fixture(scope="module")
def runs():
    """For each kind of burst: the assessment, and the true gain over Lanczos."""
    picture, random = scene("coins"), np.random.default_rng(0)
    frames, _, truth = simulate(picture)
    still = simulate(picture, 1, noise=0).frames
    packed = (cv2.imencode(".jpg", each, [cv2.IMWRITE_JPEG_QUALITY, 20])[1] for each in as_bytes(frames))
    bursts = {
        "good": frames,
        "four frames": frames[:4],
        "soft": scenes.blurred(picture, 0.8).frames,
        "jpeg": np.stack([cv2.imdecode(each, cv2.IMREAD_GRAYSCALE) for each in packed]) / 255,
        "tripod": still + random.normal(0, 0.02, frames.shape),
        "clean tripod": still + random.normal(0, 0.002, frames.shape),
    }

    def run(burst):
        result, single = gpusr.reconstruct(burst), gpusr.reconstruct(burst, method="lanczos")
        return result.facts["assessment"], psnr(result.image, truth) - psnr(single.image, truth)

    return {name: run(burst) for name, burst in bursts.items()}


def test_each_burst_gets_the_right_verdict(runs):
    assert {name: (told["verdict"], told["limit"]) for name, (told, _) in runs.items()} == EXPECTED


def test_the_stated_gain_ranks_as_the_true_one(runs):
    for told, true in runs.values():
        assert told["gain_db"] == pytest.approx(true, abs=2.5)
        assert all(told["gain_db"] > other["gain_db"] for other, its in runs.values() if true > its + 1)


def test_the_closing_words_are_three_sentences_at_most_and_advise_only_what_helps(runs):
    texts = {name: told["text"] for name, (told, _) in runs.items()}
    assert all(len(re.findall(r"\.(?: |$)", text)) <= 3 for text in texts.values())
    assert "times a frame's resolution" in texts["good"] and "take 8 or more" in texts["four frames"]
    assert [name for name, text in texts.items() if "let the camera shift" in text] == [
        "tripod",
        "clean tripod",
    ]


@pytest.mark.parametrize("method", ["stack", "paper", "lanczos"])
def test_a_chosen_method_is_not_sent_to_another(small, method):
    text = gpusr.reconstruct(small.frames, method=method).facts["assessment"]["text"]
    assert "auto" not in text and "take" not in text


def test_a_pan_is_not_told_to_take_fewer_frames_than_it_has():
    picture = scenes.halved(scene("astronaut")[None, :160])[0]
    frames = np.stack([picture[:, left : left + 64] for left in range(0, 181, 22)])
    noisy = frames + np.random.default_rng(0).normal(0, 0.01, frames.shape)
    text = gpusr.reconstruct(noisy, extent="union").facts["assessment"]["text"]
    assert len(frames) == 9 and "overlap more" in text and "take" not in text


def test_a_brackets_range_is_a_gain():
    light = simulate("coffee", 3, size=200, noise=0.002).frames.clip(0) ** 2.2 * np.reshape(
        [1, 0.25, 4], (3, 1, 1)
    )
    told = gpusr.reconstruct(as_bytes((2 * light).clip(0, 1) ** (1 / 2.2)), zoom=1).facts["assessment"]
    assert told["verdict"] == "detail" and re.fullmatch(
        r"The bracket gave [34]\.\d stops more range[^.]*\.", told["text"]
    )


def test_a_scenes_own_halos_get_no_warning():
    picture = scene("coins")
    frames = simulate(3 * picture - 2 * cv2.GaussianBlur(picture, (0, 0), 1.5), 12, size=160).frames
    assert gpusr.reconstruct(frames).facts["assessment"]["artefacts"] == []


def test_a_dark_burst_is_not_told_to_check_the_focus():
    frames = simulate(scene("moon"), noise=0.1).frames
    assert gpusr.reconstruct(frames).facts["assessment"]["limit"] == "noise"


def test_the_share_is_where_several_frames_count(small):
    masks = np.ones(small.frames.shape, bool)
    masks[1:, :, :24] = False
    facts = gpusr.reconstruct(small.frames, small.transforms, masks=masks).facts
    assert facts["output"]["multi_frame_share"] == pytest.approx(0.5, abs=0.06)
    assert f"{facts['output']['multi_frame_share']:.0%} of the picture" in facts["assessment"]["text"]


def test_a_mosaic_gains_detail():
    frames = mosaic(simulate("astronaut", 16, size=160, colour=True, noise=0.004).frames)
    assert gpusr.reconstruct(frames, cfa="RGGB").facts["assessment"]["verdict"] == "detail"


@pytest.mark.parametrize(
    ("method", "verdict"),
    [("paper", "unmeasured"), ("stack", "noise"), ("lanczos", "little")],
)
def test_the_terminal_and_both_reports_say_the_same(folder, command, method, verdict):
    finished = command(f"reconstruct burst -o a.png --method {method} --report a.json --report a.html")
    told = json.loads(Path("a.json").read_text())["assessment"]
    assert told["verdict"] == verdict and finished.out.endswith(told["text"] + "\n")
    assert told["text"] in re.sub("</?code>", "", Path("a.html").read_text(encoding="utf-8")).split("<img")[0]


def test_a_blur_that_is_not_there_is_called_harm_and_its_halos_come_first():
    told = gpusr.reconstruct(simulate("coins", 12, size=160).frames, psf=1.2).facts["assessment"]
    assert told["artefacts"] == ["overshoot"] and told["text"].startswith("Edges overshoot")
    assert told["verdict"] == "harm" and "Real detail" not in told["text"] and "--psf" not in told["text"]


def test_too_much_smoothing_is_behind_the_stack():
    frames, _, truth = simulate("coins", 12, size=160, noise=0.03)
    ours, stack = gpusr.reconstruct(frames, damping=1e4), gpusr.reconstruct(frames, method="stack")
    assert psnr(ours.image, truth) < psnr(stack.image, truth) - 1
    assert ours.facts["assessment"]["verdict"] == "harm" and ours.facts["assessment"]["over_stack_db"] < 0


def test_undoing_a_shared_blur_is_named_apart_and_adds_nothing_to_the_gain():
    frames = scenes.blurred(scene("coins"), 0.8, 12, 160).frames
    undone, left = (gpusr.reconstruct(frames, psf=each).facts["assessment"] for each in (0.8, 0))
    assert ["no frame can check" in each["text"] for each in (undone, left)] == [True, False]
    assert undone["gain_db"] < left["gain_db"] + 0.5


def test_pits_beside_stars_are_counted():
    stars = np.zeros((120, 120), np.float32)
    stars[20:101:20, 20:101:20] = 10
    sharp, stack = (cv2.GaussianBlur(stars, (0, 0), each) for each in (1, 1.5))
    assert find_artefacts([sharp], [stack], 2, 0.002) == (0, 0)
    assert find_artefacts([2 * sharp - stack], [stack], 2, 0.002) == (0, 1)


def test_one_frame_with_all_the_weight_is_named(small):
    frames = small.frames[:4].copy()
    frames[1:] = [frames[1, ::-1], frames[2, ::-1, ::-1], frames[3, :, ::-1]]
    told = gpusr.reconstruct(frames, small.transforms[:4]).facts["assessment"]
    assert told["artefacts"] == ["one frame"] and told["text"].startswith("One frame")


@pytest.mark.parametrize(
    "given", ["--zoom 2 --roi 2,2,44,44 --psf 0.9 --reference 1", "--method stack --zoom 4"]
)
def test_the_advice_names_no_flag_that_was_given(folder, command, given):
    command(f"reconstruct burst -o a.png --report a.json {given}")
    text = json.loads(Path("a.json").read_text())["assessment"]["text"]
    assert not set(re.findall(r"--\w+", text)) & set(given.split())
