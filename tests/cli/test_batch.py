"""A folder of bursts."""

import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from bursts import simulate
from cameras import write_dng, write_video
from gpusr.gpu import device
from needs import as_bytes

LINE = "batch card -o out --method stack"


def write(folder, name, frames, times=None):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for index, frame in enumerate(as_bytes(frames)):
        exif = Image.Exif()
        if times:
            exif[0x8769] = {0x9003: "2020:01:01 10:{:02}:{:02}".format(*divmod(times[index], 60))}
        Image.fromarray(frame).save(f"{folder}/{name}{index}.jpg", quality=95, exif=exif)


@pytest.fixture
def card(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    other = simulate("coffee", 4, size=96).frames
    write("card/timed", "a", small.frames, [0, 0, 1, 1, 60, 60, 61, 300])
    write("card/loose", "b", np.concatenate([small.frames[:3], other]))
    write("card/plain", "c", other)
    write_video("card/clip.mkv", as_bytes(small.frames))


def test_a_dry_run_shows_the_grouping(card, command):
    found = re.findall(r"^(\S+\.tif|none).*? (\d) ", command(f"{LINE} --dry-run").out, re.MULTILINE)
    assert found == [
        ("clip.tif", "1"), ("loose-b0.tif", "3"), ("loose-b3.tif", "4"), ("plain.tif", "4"),
        ("timed-a0.tif", "4"), ("timed-a4.tif", "3"), ("none", "1"),
    ]  # fmt: skip
    assert not Path("out").exists()


def test_it_goes_on_past_a_failure_and_skips_what_is_finished(card, command, opengl, monkeypatch):
    opened, start, sound = [], device.Device.__init__, Path("card/plain/c1.jpg").read_bytes()
    monkeypatch.setattr(device.Device, "__init__", lambda self: (opened.append(1), start(self))[1])
    Path("card/plain/c1.jpg").write_bytes(sound[:400])
    first = command(f"{LINE} --backend gl-gather")
    assert (first.status, len(opened), len(list(Path("out").glob("*.tif")))) == (1, 1, 5)
    assert re.search(r"plain +failed .*c1\.jpg", first.out)
    Path("card/plain/c1.jpg").write_bytes(sound)
    before, second = Path("out/clip.tif").stat().st_mtime_ns, command(f"{LINE} --backend cpu")
    assert (second.status, second.out.count("skipped"), second.out.count("done")) == (0, 5, 1)
    assert Path("out/clip.tif").stat().st_mtime_ns == before
    links = re.findall(r'(?:href|src)="([^"]+)"', Path("out/index.html").read_text())
    assert len(links) == 18
    assert all(Path("out", link).is_file() for link in links)


def test_raw_bursts_become_dng_and_no_other_file_is_overwritten(small, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("one", "two"):
        Path("card", name).mkdir(parents=True)
        for index in range(3):
            write_dng(f"card/{name}/{index}.dng", np.dstack([small.frames[index]] * 3) / 2)
    Path("out").mkdir()
    Path("out/two.dng").write_text("mine")
    assert command(LINE).status == 1
    assert Path("out/one.dng").stat().st_size > 96 * 96 * 6
    assert Path("out/two.dng").read_text() == "mine"


def test_a_wrong_flag_is_refused_once(card, command):
    finished = command("batch card -o out --method best")
    assert (finished.status, finished.err.count("there is no method")) == (1, 1)


@pytest.mark.parametrize(
    ("folder", "says"), [("timed", True), ("loose", True), ("plain", False), ("../card/..", True)]
)
def test_reconstruct_names_batch_for_several_bursts(folder, says, card, command):
    assert ("gpusr batch" in command(f"reconstruct card/{folder} --method lanczos -o a.png").err) == says
