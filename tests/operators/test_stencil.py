"""The stencil that `cpu` gathers is AᵀWA itself."""

from dataclasses import replace

import numpy as np
import pytest

from bursts import barrel_lens
from gpusr.diagnostics.simulation import shaky_motion
from gpusr.geometry.motion import Motion
from gpusr.operators.backend import Backend
from gpusr.operators.cpu.projector import CpuProjector
from needs import relative_error


@pytest.mark.parametrize("planes", [1, 3])
@pytest.mark.parametrize("kind", ["plain", "small pixels", "lens", "rough mesh", "one large frame"])
def test_the_stencil_agrees_with_the_stored_matrix(kind, planes, monkeypatch):
    random, shape = np.random.default_rng(0), (40, 90)
    transforms = shaky_motion(7, shape, random)
    if kind == "one large frame":
        transforms[3] = np.diag([1.9, 1.9, 1])
    zoom, lens = 1.2 if kind == "small pixels" else 2, barrel_lens(shape, -0.02) if kind == "lens" else None
    footprints = Motion.checked(transforms, shape, zoom, lens=lens).footprints().subdivided()
    if kind == "rough mesh":
        footprints = replace(footprints, shifts=random.uniform(-0.4, 0.4, (7, 2, 41, 91)).astype(np.float32))
    weights = random.uniform(-0.3, 1, (planes, *footprints.frames_shape)).clip(0).astype(np.float32)
    image = random.standard_normal((3, *footprints.output_shape), np.float32)
    ours, theirs, gathered, gather = np.empty_like(image), np.empty(image.shape), [], CpuProjector._gathered
    monkeypatch.setattr(CpuProjector, "_gathered", lambda *each: gathered.append(1) or gather(*each))
    CpuProjector(footprints).normal(weights, uses=10)(image, ours)
    Backend("reference").projector(footprints).normal(weights)(image, theirs)
    assert len(gathered) == planes
    assert relative_error(ours, theirs) < 1e-4
