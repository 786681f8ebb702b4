"""OpenGL draws no more than it must, and follows a mesh without being built anew."""

from dataclasses import replace

import numpy as np
import pytest

import gpusr
from bursts import barrel_lens
from gpusr.camera.colour import colour_filter
from gpusr.geometry.homography import translation
from gpusr.geometry.motion import Motion
from gpusr.gpu.context import Context
from gpusr.gpu.quads import Quads
from gpusr.operators.backend import Backend
from gpusr.operators.gl.projector import GlProjector
from gpusr.runtime.arrays import to_host
from needs import relative_error

pytestmark = pytest.mark.usefixtures("opengl")
SHAPE, RANDOM = (63, 80), np.random.default_rng(0)
IMAGE, FRAMES = (
    RANDOM.normal(size=(3, 126, 160)).astype("f4"),
    RANDOM.normal(size=(3, 5, *SHAPE)).astype("f4"),
)


def footprints(lens=None):
    return Motion.checked(
        translation(*np.linspace([0, 0], [1.7, -2.4], 5).T), SHAPE, 2, lens=lens
    ).footprints()


def torn(far):
    shifts = np.float32(np.sin(np.indices((5, 2, 64, 81)).sum(axis=0) / 9))
    shifts[2, :, 20:26, 20:26] += far
    return shifts


@pytest.fixture
def quads(monkeypatch):
    drawn, draw = [], Quads.draw
    monkeypatch.setattr(
        Quads,
        "draw",
        lambda self, some, each, most: (drawn.append(len(some) * each), draw(self, some, each, most)),
    )
    return drawn


@pytest.mark.parametrize("vectors", ["numpy", pytest.param("cupy", marks=pytest.mark.cuda)])
@pytest.mark.parametrize(("name", "lens"), [("gl", None), ("gl-gather", barrel_lens(SHAPE))])
def test_a_mesh_moves_in_place(name, lens, vectors, request):
    if vectors == "cupy":
        request.getfixturevalue("cuda")
    rigid = footprints(lens)
    theirs = Backend("reference").projector(replace(rigid, shifts=torn(30) - 9))
    with Backend(name) as backend, backend.projector(replace(rigid, shifts=torn(0))) as ours:
        image, frames = map(ours.xp.asarray, (IMAGE, FRAMES))
        ours.project_frame(image, 2)
        ours.move(ours.xp.asarray(torn(30) - 9))
        np.testing.assert_array_equal(ours.valid, theirs.valid)
        assert relative_error(to_host(ours.project(image)), theirs.project(IMAGE)) < 1e-5
        assert relative_error(to_host(ours.project_frame(image, 2)), theirs.project(IMAGE)[:, 2]) < 1e-5
        assert relative_error(to_host(ours.back_project(frames)), theirs.back_project(FRAMES)) < 1e-5


@pytest.mark.parametrize("name", ["gl", "gl-gather"])
@pytest.mark.parametrize("some", [range(5), range(3, 4), range(1, 4)], ids=str)
def test_a_mosaic_of_some_frames_across_batches(name, some):
    theirs, sites = Backend("reference").projector(footprints()), colour_filter("GBRG", SHAPE)[:, None]
    own, every = slice(some.start, some.stop), np.zeros_like(FRAMES)
    every[:, own] = FRAMES[:1, own] * sites
    with Backend(name) as backend:
        backend.device.context.largest_texture = 200
        with backend.projector(footprints()) as polygons:
            ours, xp = polygons.on_mosaic("GBRG"), polygons.xp
            forward = to_host(ours.project_frames(xp.asarray(IMAGE), some))
            adjoint = to_host(ours.back_project_frames(xp.asarray(FRAMES[:1, own]), some))
    assert relative_error(forward, (theirs.project(IMAGE) * sites).sum(axis=0)[None, own]) < 1e-5
    assert relative_error(adjoint, theirs.back_project(every)) < 1e-5


def test_one_torn_block_or_one_frame_draws_few_quads(quads):
    with Backend("gl") as backend, backend.projector(replace(footprints(), shifts=torn(60))) as projector:
        projector.project(image := projector.xp.asarray(IMAGE))
        whole = sum(quads)
        projector.project_frame(image, 0)
    assert whole < 1.5 * 5 * IMAGE[0].size and sum(quads) - whole < 1.3 * IMAGE[0].size


def test_a_tile_builds_its_projector_once(small, monkeypatch):
    stages, builds, build = [], [], GlProjector.__init__
    monkeypatch.setattr(
        GlProjector,
        "__init__",
        lambda *given, **named: (builds.append(stages[-1]), build(*given, **named))[1],
    )
    gpusr.reconstruct(
        *small[:2], backend="gl-gather", local_motion=True, progress=lambda stage, _: stages.append(stage)
    )
    assert builds.count("solving") == 1


def test_the_trial_has_the_jobs_footprints_and_is_made_once(small, monkeypatch, own_trials):
    def timed(projector, workload):
        assert isinstance(projector, GlProjector), "cpu would have to compile"
        trials.append((projector.footprints.shifts is not None, workload.channels))
        return 1e-9 if projector._gather else 1

    trials, frames = [], small.frames[:4, ..., None] * [1, 0.9, 0.8]
    monkeypatch.setattr(Context, "software", False)
    monkeypatch.setattr("gpusr.operators.trial.SIDE", 64)
    monkeypatch.setattr("gpusr.operators.backend.measured_seconds", timed)
    for _ in range(2):
        assert gpusr.reconstruct(frames, reference="mean").facts["backend"]["name"] == "gl-gather"
        assert trials == [(False, 3)] * 2 + [(True, 3)] * 2
    own_trials.write_text("[damaged")
    Backend("auto").close()
    assert trials[4:] == [(False, 1)] * 2
