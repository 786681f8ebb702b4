"""A folder of bursts."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from bursts import simulate
from cameras import write_dng, write_video
from gpusr.gpu import device
from gpusr.io.disk.digests import burst_digest
from gpusr.pipeline.files import Job
from gpusr.pipeline.records import Record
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
    assert command(LINE).status == 0
    assert Path("out/one.dng").stat().st_size > 96 * 96 * 6
    assert Path("out/two-2.dng").stat().st_size > 96 * 96 * 6
    assert Path("out/two.dng").read_text() == "mine"


def test_a_wrong_flag_is_refused_once(card, command):
    finished = command("batch card -o out --method best")
    assert (finished.status, finished.err.count("there is no method")) == (1, 1)


@pytest.mark.parametrize(
    ("folder", "says"), [("timed", True), ("loose", True), ("plain", False), ("../card/..", True)]
)
def test_reconstruct_names_batch_for_several_bursts(folder, says, card, command):
    assert ("gpusr batch" in command(f"reconstruct card/{folder} --method lanczos -o a.png").err) == says


@pytest.fixture
def one(small, tmp_path, monkeypatch):
    """A card with the one burst `a`."""
    monkeypatch.chdir(tmp_path)
    write("card/a", "f", small.frames[:3])


def contents(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def batch(command):
    """Runs a batch after a dry run that must foretell it. Gives the states, and the warnings about names."""

    def run(line=LINE):
        before = contents()
        dry = command(f"{line} --dry-run")
        assert contents() == before
        real = command(f"{line} --backend cpu")
        assert real.status == 0, real.out + real.err
        states = dict(re.findall(r"^(\S+) +(done|skipped) ", real.out, re.MULTILINE))
        foretold = re.findall(r"^(\S+)\.\w+( \(finished\))? ", dry.out, re.MULTILINE)
        assert states == {name: "skipped" if finished else "done" for name, finished in foretold}
        return states, real.err.count("this burst's result is")

    return run


@pytest.mark.parametrize(
    "name",
    ["a.tif", "a.variance.tif", "reports/a.html", "reports/a.jpg", "reports/a.json", ".gpusr-batch/a.json"],
)
def test_a_file_in_the_way_stays_even_with_force(name, one, batch):
    path = Path("out", name)
    path.parent.mkdir(parents=True)
    path.write_text("mine")
    line = f"{LINE} --variance"
    assert batch(f"{line} --force") == ({"a-2": "done"}, 1)
    assert batch(line) == ({"a-2": "skipped"}, 0)
    assert batch(f"{line} --force") == ({"a-2": "done"}, 0)
    assert path.read_text() == "mine"
    assert Path("out/a-2.variance.tif").is_file()


@pytest.mark.parametrize("ending", ["jpg", "dng"])
def test_the_card_itself_can_take_the_results(ending, small, batch, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("card", "pair", small.frames[:3])
    write("card", "shot", small.frames[:3])
    for index in range(3):
        write_dng(f"card/pair{index}.dng", np.dstack([small.frames[index]] * 3) / 2)
    write_video("card/clip.mkv", as_bytes(small.frames))
    before = contents("card")
    line = f"batch card -o card --method stack --format {ending}"
    states, _ = batch(f"{line} --force")
    assert len(states) == 3
    assert batch(line) == (dict.fromkeys(states, "skipped"), 0)
    assert before.items() <= contents("card").items()


@pytest.mark.parametrize("history", ["by hand", "edited", "no record", "grown", "changed"])
def test_a_result_that_is_not_of_these_files_stays(history, one, small, batch, command):
    if history == "by hand":
        Path("out").mkdir()
        command("reconstruct card/a --method lanczos -o out/a.tif")
    else:
        batch()
    if history == "edited":
        edited = bytearray(Path("out/a.tif").read_bytes())
        edited[len(edited) // 2] ^= 1
        Path("out/a.tif").write_bytes(edited)
    if history == "no record":
        shutil.rmtree("out/.gpusr-batch")
    if history in ("grown", "changed"):
        write("card/a", "f", small.frames[:4] if history == "grown" else small.frames[1:4])
    before = {path: data for path, data in contents("out").items() if path.stem == "a"}
    assert batch() == ({"a-2": "done"}, 1)
    assert batch() == ({"a-2": "skipped"}, 0)
    assert batch(f"{LINE} --force") == ({"a-2": "done"}, 0)
    assert before.items() <= contents("out").items()


def test_another_card_gets_its_own_result_and_heading(one, small, batch):
    write("second/a", "f", small.frames[3:6])
    batch()
    assert batch("batch second -o out --method stack") == ({"a-2": "done"}, 1)
    found = re.findall(r'<h\d>(.*?)<|src="(.*?)"', Path("out/index.html").read_text())
    expected = ["second", "reports/a-2.jpg", "Earlier results, from card", "reports/a.jpg"]
    assert ["".join(each) for each in found] == expected
    assert batch() == ({"a": "skipped"}, 0)


def test_a_burst_keeps_its_result_when_a_new_one_has_its_name(small, batch, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("card/trip-day1", "f", small.frames[:3])
    batch()
    write("card/trip/day1", "f", small.frames[3:6])
    assert batch() == ({"trip-day1-2": "done", "trip-day1": "skipped"}, 1)
    assert batch() == ({"trip-day1-2": "skipped", "trip-day1": "skipped"}, 0)


def test_a_copy_of_the_card_is_finished(one, batch):
    batch()
    shutil.copytree("card/a", "copy/b", copy_function=shutil.copyfile)
    assert batch("batch copy -o out --method stack") == ({"a": "skipped"}, 0)
    shutil.copytree("card/a", "card/0")
    assert batch() == ({"0": "done", "a": "skipped"}, 0)


def test_a_second_format_stands_beside_the_first(one, batch):
    batch()
    assert batch(f"{LINE} --format png") == ({"a": "done"}, 0)
    assert batch() == ({"a": "skipped"}, 0)


@pytest.mark.parametrize("again", [False, True])
@pytest.mark.parametrize(("owner", "step", "number"), [(shutil, "move", 2), (Record, "save", 2)])
def test_a_stopped_run_goes_on_under_the_same_name(
    owner, step, number, again, one, batch, command, monkeypatch
):
    if again:
        batch(f"{LINE} --zoom 3")
    original = getattr(owner, step)
    calls = []

    def stopping(*arguments):
        calls.append(arguments)
        if len(calls) == number:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(owner, step, stopping)
    assert command(f"{LINE} --force --backend cpu").status == 130
    assert batch() == ({"a": "done"}, 0)


def test_a_lost_report_is_made_again_but_not_at_the_cost_of_a_result(one, batch):
    batch()
    Path("out/reports/a.json").unlink()
    assert batch() == ({"a": "done"}, 0)
    shutil.rmtree("out/reports")
    assert batch(f"{LINE} --zoom 3") == ({"a-2": "done"}, 1)


@pytest.mark.parametrize(("name", "says"), [("out/a.tif", "stays"), ("card/a/f1.jpg", "changed during")])
def test_a_file_saved_during_the_run_is_noticed(name, says, one, command, monkeypatch):
    original = Job.run

    def run(*arguments, **keywords):
        result = original(*arguments, **keywords)
        Path(name).write_text("mine")
        return result

    monkeypatch.setattr(Job, "run", run)
    finished = command(f"{LINE} --backend cpu")
    assert finished.status == 1
    assert says in finished.out
    assert Path(name).read_text() == "mine"


def test_an_edited_index_stays(one, batch, command):
    batch()
    mine = Path("out/index.html").read_text().replace("<h1>card", "<h1>Holiday")
    Path("out/index.html").write_text(mine)
    for warnings in (1, 0):
        finished = command(f"{LINE} --force --backend cpu")
        assert finished.err.count("index-2.html") == warnings
        assert finished.out.rstrip().endswith("index-2.html")
    assert Path("out/index.html").read_text() == mine


@pytest.mark.parametrize(("name", "place"), [("a.mp4", 0), ("a.dng", -1), ("a.tif", 100_000)])
def test_a_change_in_a_large_file_shows(name, place, tmp_path):
    path = tmp_path / name
    data = bytearray(2**23)
    path.write_bytes(data)
    before = burst_digest([path])
    data[place] = 1
    path.write_bytes(data)
    assert burst_digest([path]) != before
