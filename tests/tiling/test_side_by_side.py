"""Tiles on several threads."""

import threading

import numpy as np
import pytest

import gpusr
from gpusr.tiling import canvas, plan


@pytest.fixture
def solve(small, monkeypatch):
    monkeypatch.setattr(plan, "LARGEST_SIDE", 40)

    def on(threads, **options):
        monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
        return gpusr.reconstruct(*small[:2], backend="cpu", **options)

    return on


def test_the_picture_does_not_depend_on_the_threads(solve):
    one, three = solve(1), solve(3)
    assert one.facts["settings"]["tiles"] == 9
    np.testing.assert_array_equal(one.image, three.image)


def test_tiles_run_at_the_same_time(solve, monkeypatch):
    meeting, solve_tile = threading.Barrier(3, timeout=60), canvas.solve_tile
    monkeypatch.setattr(canvas, "solve_tile", lambda *each: (meeting.wait(), solve_tile(*each))[1])
    assert np.isfinite(solve(3, method="stack").image).all()


def test_the_users_functions_are_called_on_the_users_thread(solve):
    callers, shares = set(), []

    def progress(stage, fraction):
        callers.add(threading.current_thread())
        shares.extend([fraction] * (stage == "solving"))

    def denoiser(image, _):
        callers.add(threading.current_thread())
        return image

    solve(3, progress=progress, preview=lambda *_: callers.add(threading.current_thread()))
    assert np.diff(shares).min() > -1e-9 and shares[-1] == pytest.approx(1)
    solve(3, denoiser=denoiser)
    assert callers == {threading.current_thread()}


def test_an_interruption_leaves_no_tile_running(solve):
    def interrupt(stage, fraction):
        if stage == "solving" and fraction > 0.1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(3, progress=interrupt)
    assert not [each for each in threading.enumerate() if each.name.startswith("gpusr-tile")]
