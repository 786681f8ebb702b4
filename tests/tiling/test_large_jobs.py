"""Tiles, memory, resuming and clusters. Clusters are real, on loopback."""

import json
import os
import re
import resource
import signal
import subprocess
import threading
import tracemalloc
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pytest
import tifffile

import gpusr
import scenes
from bursts import barrel_lens, mosaic, scene, simulate
from gpusr.operators.backend import Backend
from gpusr.tiling import canvas, cluster, plan
from gpusr.tiling.checkpoint import Checkpoint
from gpusr.tiling.cluster import worker_environments
from needs import GPUSR, as_bytes, wait_for

TIGHT = "12MB"


@pytest.fixture(scope="module")
def burst():
    return simulate("astronaut", 6, size=440)


def solve(burst, **options):
    return gpusr.reconstruct(*burst[:2], **{"method": "paper", "memory": TIGHT} | options)


@pytest.mark.parametrize(("method", "limit"), [("paper", 2e-3), ("stack", 1e-5), ("lanczos", 1e-2)])
def test_tiles_give_the_whole_image(burst, method, limit):
    tiled, whole = solve(burst, method=method), solve(burst, method=method, memory=None)
    assert tiled.facts["settings"]["tiles"] > 3 and whole.facts["settings"]["tiles"] == 1
    assert np.abs(tiled.image - whole.image).max() < limit
    np.testing.assert_allclose(tiled.coverage, whole.coverage, atol=1e-3)


def test_auto_shows_no_seam(burst):
    tiled = solve(burst, method="auto")
    squares = (tiled.image - solve(burst, method="auto", memory=None).image) ** 2
    assert tiled.facts["settings"]["tiles"] > 3
    # No row or column is off by a quarter of a grey level.
    assert max(squares.mean(axis=axis).max() for axis in (0, 1)) ** 0.5 < 1e-3


def test_tiles_with_a_mosaic_a_lens_blur_and_a_fractional_zoom(monkeypatch):
    lens = barrel_lens((150, 150))
    frames, transforms, _ = simulate("coffee", 6, size=300, colour=True, lens=lens)
    options = {"cfa": "RGGB", "lens": lens, "psf": 0.4, "zoom": 1.7, "memory": None}
    whole = solve((mosaic(frames), transforms), **options)
    monkeypatch.setattr(plan, "LARGEST_SIDE", 100)
    assert np.abs(solve((mosaic(frames), transforms), **options).image - whole.image).max() < 2e-3


@pytest.mark.parametrize("method", ["paper", "auto"])
@pytest.mark.quality
def test_the_budget_holds_from_file_to_file(tmp_path, method):
    frames = as_bytes(
        np.stack([np.tile(scene("camera"), (2, 2))[index : index + 900, :900] for index in range(4)])
    )
    np.save(tmp_path / "in.npy", frames)
    # Imports and compiled loops are not arrays, and only frames of some size have loops compiled.
    gpusr.reconstruct(frames[:, :400, :400], zoom=1, memory="64MB").save(tmp_path / "warm.tif")
    tracemalloc.start()
    read = gpusr.read_frames(tmp_path / "in.npy", memory="64MB")
    gpusr.reconstruct(read, zoom=1, method=method, memory="64MB").save(tmp_path / "out.tif")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 64 * 2**20
    assert np.abs(tifffile.imread(tmp_path / "out.tif") - frames[0].astype(int)).mean() < 2


def test_a_small_budget_is_refused_with_one_that_works(burst):
    with pytest.raises(MemoryError, match=r'too small.*memory="\d+MB"') as refusal:
        solve(burst, memory="100kB")
    assert solve(
        burst, memory=re.search(r'memory="(\w+)', str(refusal.value))[1], tolerance=0.3
    ).image.shape == (440, 440)


def test_running_out_of_memory_shrinks_the_tiles(burst, monkeypatch):
    whole, solve_tile = solve(burst, memory=None), canvas.solve_tile

    def cramped(core, *rest):
        if core.width > 150:
            raise MemoryError
        return solve_tile(core, *rest)

    monkeypatch.setattr(canvas, "solve_tile", cramped)
    with pytest.warns(UserWarning, match="tiles are halved"):
        shrunk = solve(burst, memory=None)
    assert shrunk.facts["settings"]["tiles"] == 16 and np.abs(shrunk.image - whole.image).max() < 2e-3


@pytest.mark.parametrize("change", ["nothing", "a damaged tile", "a pixel", "an option"])
def test_a_job_resumes_only_if_nothing_changed(burst, tmp_path, change):
    def interrupt(stage, fraction):
        if stage == "solving" and fraction > 0.6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(burst, checkpoint=tmp_path / "job", progress=interrupt)
    tiles, frames = sorted((tmp_path / "job").glob("tile-*")), burst.frames.copy()
    frames[3, 9, 9] += change == "a pixel"
    if change == "a damaged tile":
        tiles.pop().write_bytes(b"PK")
    given, options = (frames, burst.transforms), {"damping": 0.1} if change == "an option" else {}
    result = solve(given, checkpoint=tmp_path / "job", **options)
    assert tiles and result.facts["resumed_tiles"] == (
        0 if change in ("a pixel", "an option") else len(tiles)
    )
    np.testing.assert_array_equal(result.image, solve(given, **options).image)
    result.save(tmp_path / "out.npy")
    assert [path.name for path in tmp_path.iterdir()] == ["out.npy"]


@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL", "a full disk"])
def test_the_command_survives(burst, tmp_path, monkeypatch, command, ending):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", burst.frames)
    line = "reconstruct in.npy -o out.npy --method paper --memory 32MB --zoom 3 --report run.json"
    full = ending == "a full disk"  # tiles fit, but not the output

    def prepare():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if full:
            resource.setrlimit(resource.RLIMIT_FSIZE, (1_700_000, 1_700_000))

    with subprocess.Popen(
        [*GPUSR, *line.split()], stderr=subprocess.PIPE, text=True, preexec_fn=prepare
    ) as process:
        if not full:
            wait_for(lambda: list(tmp_path.glob(".*/tile-*.npz")), "the first tile")
            process.send_signal(getattr(signal, ending))
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode != 0 and not Path("out.npy").exists()
    assert "resumed" in command(line).out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.npy", "out.npy", "run.json"]
    assert json.loads(Path("run.json").read_text())["resumed_tiles"] > 0
    np.testing.assert_array_equal(
        np.load("out.npy"), gpusr.reconstruct(burst.frames, method="paper", memory="32MB", zoom=3).image
    )


def test_local_workers_give_the_same_image(burst):
    options, environment = {"method": "auto", "memory": "24MB"}, dict(os.environ)
    np.testing.assert_array_equal(solve(burst, workers=2, **options).image, solve(burst, **options).image)
    assert os.environ == environment


def test_a_cluster_goes_on_when_a_worker_is_killed(burst):
    from distributed import Client, LocalCluster

    def kill(stage, fraction):
        if stage == "solving" and fraction > 0.1 and victims:
            psutil.Process(victims.pop()).kill()

    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with mock.patch.dict(os.environ), LocalCluster(**settings) as cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]
        for scheduler in (client, cluster.scheduler_address):
            np.testing.assert_array_equal(
                solve(burst, scheduler=scheduler, progress=kill).image, solve(burst).image
            )
        assert not victims and client.status == "running"


def test_each_worker_sees_one_gpu():
    assert [each["CUDA_VISIBLE_DEVICES"] for each in worker_environments(3, ["2", "5"])] == ["2", "5", "2"]
    assert "CUDA_VISIBLE_DEVICES" not in worker_environments(1, [])[0]


def test_the_report_has_the_workers_back_end_and_their_warnings(burst, monkeypatch):
    from distributed import Client

    def fallen_back(*_):
        warnings.warn("its GPU is gone", stacklevel=1)
        return Backend("reference"), {}

    monkeypatch.setattr(cluster, "_worker_backend", fallen_back)
    settings = {"n_workers": 1, "processes": False, "dashboard_address": None, "protocol": "inproc://"}
    with (
        mock.patch.dict(os.environ),
        Client(**settings) as client,
        pytest.warns(UserWarning, match="on a worker: its GPU is gone"),
    ):
        facts = solve(burst, scheduler=client, method="stack").facts
    assert facts["backend"]["name"] == "reference" and facts["warnings"] == ["on a worker: its GPU is gone"]


@pytest.mark.parametrize("psf", [None, 1.5])
def test_the_advised_budget_runs_whatever_blur_widens_the_margins(psf):
    frames = scenes.blurred(scene("astronaut")[130:, 130:], 0.6, 6, 192).frames
    with pytest.raises(MemoryError) as refusal:
        gpusr.reconstruct(frames, psf=psf, memory="1MB", progress=lambda *_: pytest.fail("the work began"))
    result = gpusr.reconstruct(frames, psf=psf, memory=re.search(r'memory="(\w+)', str(refusal.value))[1])
    assert result.facts["settings"]["psf"] > 0.4


def test_a_tile_is_stored_while_the_next_is_solved(burst, monkeypatch, tmp_path):
    add, solve_tile, begun, waited = Checkpoint.add, canvas.solve_tile, threading.Semaphore(0), []

    def storing(*arguments):
        waited.append(bool(waited) or (begun.acquire(timeout=30) and begun.acquire(timeout=30)))
        add(*arguments)

    monkeypatch.setattr(Checkpoint, "add", storing)
    monkeypatch.setattr(canvas, "solve_tile", lambda *given: (begun.release(), solve_tile(*given))[1])
    tiles = solve(burst, method="stack", checkpoint=tmp_path).facts["settings"]["tiles"]
    assert tiles > 1 and waited == [True] * tiles and len([*tmp_path.glob("tile-*")]) == tiles


def test_tuning_keeps_to_a_tight_budget():
    frames = np.float32(simulate("astronaut", 6, colour=True).frames)
    gpusr.reconstruct(frames, zoom=3, backend="cpu")  # Compiling takes memory too.
    tracemalloc.start()
    gpusr.reconstruct(frames, zoom=3, memory="80MB", backend="cpu")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80 * 2**20
