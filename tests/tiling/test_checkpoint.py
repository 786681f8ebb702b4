"""A job that another cannot spoil."""

import errno
import shutil
from pathlib import Path

import numpy as np
import pytest

import gpusr
from gpusr.pipeline import reconstruction
from gpusr.pipeline.steps import tuning
from gpusr.tiling import canvas, plan


def stop_at(share):
    def interrupt(stage, fraction):
        if stage == "solving" and fraction > share:
            raise KeyboardInterrupt

    return interrupt


@pytest.fixture
def solve(small, monkeypatch, tmp_path):
    monkeypatch.setattr(plan, "LARGEST_SIDE", 48)
    monkeypatch.chdir(tmp_path)
    return lambda **options: gpusr.reconstruct(*small[:2], method="paper", **options)


def test_a_second_job_is_kept_out_of_a_checkpoint(solve):
    refusals = []

    def intrude(stage, fraction):
        if stage == "solving" and fraction > 0.5 and not refusals:
            with pytest.raises(OSError) as refusal:
                solve(checkpoint="job", damping=5)
            refusals.append(refusal)

    np.testing.assert_array_equal(solve(checkpoint="job", progress=intrude).image, solve().image)
    assert refusals[0].match("another job is working on job")


def test_a_second_command_is_kept_from_an_output(folder, command, monkeypatch):
    finish, others = canvas.Canvas.check_covered, []

    def intrude(self):
        others.append(command("reconstruct burst -o a.png --method lanczos"))
        finish(self)

    monkeypatch.setattr(canvas.Canvas, "check_covered", intrude)
    assert command("reconstruct burst -o a.png --method stack").status == 0
    assert others[0].status == 1 and "another job is working on a.png" in others[0].err
    assert sorted(path.name for path in Path().iterdir()) == ["a.png", "burst"]


def test_the_tiles_of_another_job_are_not_taken(solve, monkeypatch):
    monkeypatch.setattr(plan, "thread_count", lambda: 1)  # Side by side, any tile might finish first.
    solve(checkpoint="other", damping=5)
    with pytest.raises(KeyboardInterrupt):
        solve(checkpoint="job", progress=stop_at(0.5))
    own = {path.name for path in Path("job").glob("tile-*")}
    for path in Path("other").glob("tile-*"):
        if path.name not in own:
            shutil.copy(path, "job")
    resumed = solve(checkpoint="job")
    assert 0 < resumed.facts["resumed_tiles"] == len(own) < 4
    np.testing.assert_array_equal(resumed.image, solve().image)


def test_saving_leaves_a_job_that_has_taken_the_folder_over(solve):
    first = solve(checkpoint="job")
    with pytest.warns(UserWarning, match="starts afresh"):
        solve(checkpoint="job", damping=5)
    first.save("first.npy")
    assert solve(checkpoint="job", damping=5).facts["resumed_tiles"] == 4


def test_a_job_of_one_tile_keeps_its_motion_and_tuning(folder, command, monkeypatch):
    whole = command("reconstruct burst -o whole.npy --depth float")

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    line = "reconstruct burst -o a.npy --depth float"
    for module, step, hint in (
        (tuning, "PatchSolver", "nothing to resume"),
        (canvas, "solve_tile", "to resume, or"),
    ):
        with monkeypatch.context() as patched:
            patched.setattr(module, step, interrupt)
            stopped = command(line)
        assert stopped.status == 130 and hint in stopped.err
    monkeypatch.delattr(reconstruction, "estimate")
    resumed = command(line)
    assert "resumed" in resumed.out and resumed.out.splitlines()[-1] == whole.out.splitlines()[-1]
    np.testing.assert_array_equal(np.load("a.npy"), np.load("whole.npy"))


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_gives_a_warning(code, folder, command, monkeypatch):
    def refuse(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr("fcntl.flock", refuse)
    finished = command("reconstruct burst --method stack -o out.png")
    assert (finished.status, "has no locks" in finished.err) == (0, True)
    assert sorted(each.name for each in folder.parent.iterdir()) == ["burst", "out.png"]
