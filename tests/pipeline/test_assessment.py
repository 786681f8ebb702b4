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
