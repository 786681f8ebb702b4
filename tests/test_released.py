"""Holds every commit to each release: its interface, and the files that users stored with it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import gpusr
import scenes
from gpusr.pipeline.steps import brightness
from gpusr.solvers.methods import REVISIONS
from released import (
    COMMAND,
    FOLDER,
    SECOND,
    THIRD,
    THIRD_JOBS,
    interface,
    third_job,
    with_every_input,
    with_local_motion,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*is left out")
each_interface = pytest.mark.parametrize(
    "path", ["interface.json", "1ea238b/interface.json", "5e56611/interface.json"]
)


def stored(name):
    return json.loads((FOLDER / name).read_text(encoding="utf-8"))


def assert_tiles_kept(job, image, compare):
    paths = list((FOLDER / job).glob("tile-*.npz"))
    assert paths
    for path in paths:
        with np.load(path) as tile:
            x, y, width, height = tile["core"]
            compare(image[y : y + height, x : x + width], tile["picture" if "picture" in tile else "image"])
    return len(paths)


def assert_has_all_of(ours, theirs):
    assert theirs is None or isinstance(ours, type(theirs))
    if isinstance(theirs, dict):
        for key in theirs:
            assert_has_all_of(ours[key], theirs[key])
    elif isinstance(theirs, list):
        for pair in zip(ours, theirs, strict=False):
            assert_has_all_of(*pair)


def same_but_for_units(ours, theirs):
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 1 - 1e-9


@each_interface
def test_public_names_keep_their_arguments(path):
    now = interface()["names"]
    for name, parameters in stored(path)["names"].items():
        assert name in now
        if parameters is not None:
            by_position = [each for each in parameters if each[1] != "KEYWORD_ONLY"]
            assert now[name][: len(by_position)] == by_position, name
            assert all(each in now[name] for each in parameters), name
            assert all(each[2] is not None for each in now[name] if each not in parameters), name


@each_interface
def test_commands_keep_their_flags(path):
    now, released = interface(), stored(path)
    assert set(released["commands"]) <= set(now["commands"])
    assert {flag: now["flags"].get(flag) for flag in released["flags"]} == released["flags"]
    assert not any(required for flag, (required, *_) in now["flags"].items() if flag not in released["flags"])


def test_a_transform_file_opens_whole(tmp_path):
    document, registration = stored("transforms.json"), gpusr.Registration.load(FOLDER / "transforms.json")
    assert registration.used.tolist() == [frame["used"] for frame in document["frames"]]
    assert registration.transforms[5].tolist() == document["frames"][5]["transform"]
    registration.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == document


@pytest.fixture
def old_job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(FOLDER / "burst", "burst")
    shutil.copytree(FOLDER / "command-job", ".out.npy.gpusr-job")


def test_a_job_of_the_command_resumes_with_what_it_stored(old_job, command):
    finished = command(f"{COMMAND} --report run.json --depth float")
    assert finished.status == 0, finished.err
    facts, settings = json.loads(Path("run.json").read_text()), stored("command-job/job.json")["settings"]
    image = np.load("out.npy")

    assert facts["resumed_tiles"] == assert_tiles_kept("command-job", image, same_but_for_units)
    assert facts["settings"]["damping"] == settings["tuning"]["damping"]
    assert [frame["gain"] for frame in facts["frames"] if frame["used"]] == settings["gains"]
    assert [frame["transform"] for frame in facts["frames"]] == [
        frame["transform"] for frame in settings["registration"]["frames"]
    ]
    assert np.sqrt(np.mean((image - np.load(FOLDER / "image.npy")) ** 2)) < 1.5  # grey levels

    report = stored("report.json")
    assert (facts["format"], facts["version"]) == (report["format"], report["version"])
    assert_has_all_of(facts, report | {"seconds": {}})


def test_a_job_with_every_kind_of_input_resumes(tmp_path, monkeypatch):
    stored = json.loads((FOLDER / "python-job/job.json").read_text())["settings"]
    found = {"gain": np.array(stored["gains"]), "offset": np.array(stored["offsets"])}
    monkeypatch.setattr(
        brightness, "match_on_graph", lambda _, model, *rest, **options: model.with_frames(**found)
    )
    shutil.copytree(FOLDER / "python-job", tmp_path / "job")
    resumed = with_every_input(checkpoint=tmp_path / "job")
    assert resumed.facts["resumed_tiles"] == 3 and resumed.facts["settings"]["tiles"] == 6
    assert np.abs(resumed.image - with_every_input().image).max() < 2e-3 * 65535


def test_a_changed_method_is_warned_of(old_job, command, monkeypatch):
    monkeypatch.setitem(REVISIONS, "auto", 99)
    finished = command(COMMAND)
    assert "resumed 4 of 9" in finished.out
    assert "method has changed" in finished.err and "delete .out.npy.gpusr-job" in finished.err


def test_an_old_job_is_not_taken_for_another(old_job, command):
    assert "resumed" not in command(f"{COMMAND} --photometric none").out


@pytest.mark.filterwarnings("ignore:the method has changed", "ignore:took out")
def test_a_job_with_local_motion_resumes_with_what_it_stored(tmp_path):
    shutil.copytree(SECOND / "job", tmp_path / "job")
    resumed, settings = (
        with_local_motion(checkpoint=tmp_path / "job"),
        stored("1ea238b/job/job.json")["settings"],
    )
    facts = resumed.facts
    assert facts["resumed_tiles"] == assert_tiles_kept("1ea238b/job", resumed.image, same_but_for_units) == 2
    assert facts["settings"]["local_motion"] and facts["settings"]["psf"] == 0.3
    assert facts["settings"]["damping"] == settings["tuning"]["damping"]
    assert [frame["gain"] for frame in facts["frames"]] == settings["gains"]
    released = np.load(SECOND / "image.npy").astype(np.float32)
    assert np.sqrt(np.mean((resumed.image - released) ** 2)) < 1.55  # grey levels
    # The new tiles differ from the released ones only by being nearer to the scene.
    truth = 255 * (0.1 + 0.5 * scenes.with_depth(6, 128).truth)
    assert np.std((resumed.image - truth)[64:-4, 4:-4]) < 0.9 * np.std((released - truth)[64:-4, 4:-4])
    assert_has_all_of(facts, stored("1ea238b/report.json") | {"seconds": {}})


@pytest.mark.filterwarnings("ignore:the method has changed", "ignore:too little sub-pixel variety")
@pytest.mark.parametrize("name", THIRD_JOBS)
def test_a_job_of_version_3_resumes_with_what_it_stored(name, tmp_path):
    shutil.copytree(THIRD / f"{name}-job", tmp_path / "job")
    resumed = third_job(name, checkpoint=tmp_path / "job")
    facts = resumed.facts
    report = stored(f"5e56611/{name}-report.json")
    kept = assert_tiles_kept(f"5e56611/{name}-job", resumed.image, np.testing.assert_array_equal)
    assert facts["resumed_tiles"] == kept == 2
    for key in ("damping", "psf", "sharpening", "colour_shift", "bracket_stops"):
        assert facts["settings"][key] == report["settings"][key]
    for key in ("gain", "transform", "blur"):
        ours, theirs = ([frame[key] or 0 for frame in each["frames"]] for each in (facts, report))
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
    assert facts["assessment"]["gain_db"] == report["assessment"]["gain_db"]
    assert np.sqrt(np.mean((resumed.image - np.load(THIRD / f"{name}-image.npy")) ** 2)) < 1.5  # grey levels
    assert (resumed.variance is None) == (name != "camera")
    assert_has_all_of(facts, report | {"seconds": {}})
