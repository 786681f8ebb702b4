import io
import json
import re
import subprocess
from dataclasses import replace

import cv2
import numpy as np
import pytest
from PIL import Image

import gpusr
from gpusr.camera.burst import as_burst
from needs import need_program

HOSTILE = "<img src=x onerror=document.title='broken'></table>$title&amp;.png"


@pytest.fixture(scope="module")
def result(small):
    frames = small.frames.copy()
    frames[5] = 0
    burst = as_burst(frames)
    names = (HOSTILE, "bad \udcff name", *burst.names[2:])
    with pytest.warns(UserWarning, match="frame 5 is left out"):
        return gpusr.reconstruct(replace(burst, names=names), zoom=np.float32(2))


def test_the_json_keeps_the_keys_of_version_1(result, tmp_path):
    result.save_report(tmp_path / "run.json")
    facts = json.loads((tmp_path / "run.json").read_text())
    assert (facts["format"], facts["version"]) == ("gpusr-report", 1)
    assert facts.keys() >= {
        "gpusr",
        "input",
        "output",
        "settings",
        "backend",
        "frames",
        "convergence",
        "warnings",
        "seconds",
    }
    assert [frame["used"] for frame in facts["frames"]] == [index != 5 for index in range(8)]
    assert facts["frames"][5]["reason"] in facts["warnings"][0] and facts["frames"][0]["name"] == HOSTILE
    np.testing.assert_array_equal(facts["frames"][3]["transform"], result.transforms[3])
    assert facts["settings"]["noise"] == pytest.approx(0.01, rel=0.5)


@pytest.mark.parametrize("width", [1000, 500])
def test_the_page_works_in_a_browser(result, tmp_path, width):
    result.save_report(tmp_path / "run.html")
    page = (tmp_path / "run.html").read_text(encoding="utf-8")
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)"', page))
    probe = """<script>onload = () => {
      const split = document.getElementById("split"), seen = {};
      split.value = 20; split.dispatchEvent(new Event("input"));
      document.querySelector("[value=stack]").click();
      seen.clip = getComputedStyle(document.getElementById("stack")).clipPath;
      seen.shown = [...document.querySelectorAll("#slider img")]
        .filter((each) => each.offsetWidth).map((each) => each.id);
      document.querySelector("[name=zoom][value='16']").click();
      const [picture, view] = ["stack", "view"].map((id) => document.getElementById(id));
      const [inner, outer] = [picture, view].map((each) => each.getBoundingClientRect());
      const share = parseFloat(getComputedStyle(picture).getPropertyValue("--split")) / 100;
      const line = inner.left + share * inner.width - outer.left;
      seen.zoomed = [inner.width, Math.round(100 * line / outer.width)];
      document.querySelector("[name=zoom][value='0']").click();
      seen.fits = document.documentElement.scrollWidth <= innerWidth;
      seen.legends = document.querySelectorAll(".legend").length;
      seen.loaded = [...document.images].every((each) => each.naturalWidth > 0);
      seen.dots = document.querySelectorAll("circle").length;
      seen.name = [...document.querySelector("td + td").textContent].map((each) => each.charCodeAt(0));
      document.body.append("PROBE" + JSON.stringify(seen) + "END");
    }</script>"""
    (tmp_path / "probed.html").write_text(page + probe, encoding="utf-8")
    line = [
        need_program("chromium", "chromium-browser", "google-chrome"),
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
    ]
    line += [
        "--disable-background-networking",
        f"--user-data-dir={tmp_path / 'profile'}",
        f"--window-size={width},900",
    ]
    line += [f"--screenshot={tmp_path / 'shot.png'}", "--dump-dom", (tmp_path / "probed.html").as_uri()]
    document = subprocess.run(line, capture_output=True, text=True, timeout=120).stdout
    seen = json.loads(re.search(r"PROBE(\{.*?\})END", document)[1])
    assert "".join(map(chr, seen.pop("name"))) == HOSTILE and "<title>broken" not in document
    assert (seen.pop("zoomed"), seen.pop("fits"), seen.pop("legends")) == ([16 * 96, 20], True, 3)
    assert "80%" in seen.pop("clip") and seen == {"shown": ["result", "stack"], "loaded": True, "dots": 7}
    assert cv2.imread(str(tmp_path / "shot.png"))[300:700, 300:700].std() > 20


def test_the_page_stays_small_for_a_large_noisy_result(tmp_path):
    frames = np.random.default_rng(0).integers(0, 256, (1, 1200, 1600, 3), np.uint8)
    gpusr.reconstruct(frames, zoom=1, method="lanczos").save_report(tmp_path / "run.html")
    assert (tmp_path / "run.html").stat().st_size < 6e6


def test_jupyter_gets_a_picture(result):
    picture = np.asarray(Image.open(io.BytesIO(result._repr_png_())))
    assert np.abs(picture - 255 * result.image.clip(0, 1)).max() < 0.51
    assert repr(result) == "<gpusr result: 96×96 px from 7 frames, by auto>"


def test_the_page_is_titled_by_the_burst(folder):
    gpusr.reconstruct(gpusr.read_frames("burst"), method="stack").save_report("run.html")
    assert "<h1>burst</h1>" in (folder.parent / "run.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("sample_type", "full"), [(np.uint16, 65535), (np.float32, 1), (np.uint8, 60)])
def test_dark_linear_data_is_stretched(small, sample_type, full):
    frames = (full * small.frames[:1].clip(0, 1) ** 6).astype(sample_type)
    shown = Image.open(io.BytesIO(gpusr.reconstruct(frames, method="lanczos")._repr_png_()))
    assert frames.mean() < 0.1 * full and np.mean(shown) > 0.22 * 255
