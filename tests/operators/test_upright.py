"""The upright squares against the exact polygons of the reference."""

from dataclasses import replace

import numpy as np
import pytest

from gpusr.geometry.homography import translation
from gpusr.geometry.motion import Motion
from gpusr.operators.backend import Backend
from gpusr.operators.optics import BlurredProjector, MosaicProjector
from gpusr.operators.upright.projector import UprightProjector, upright_side
from gpusr.runtime.filters import gaussian, smooth
from needs import relative_error

SHAPE = 14, 19


def footprints_of(zoom, degrees=0.0, scale=1.0):
    random, angle = np.random.default_rng(0), np.radians(degrees)
    turn = np.array(
        [[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1 / scale]]
    )
    shifts = translation(*random.uniform(-2, 2, (2, 5)) * (np.arange(5) > 0))
    return Motion.checked(
        shifts @ translation(9, 6.5) @ turn @ translation(-9, -6.5), SHAPE, zoom
    ).footprints()


def products(projector, planes):
    random = np.random.default_rng(1)
    image = random.random((3, *projector.footprints.output_shape), np.float32)
    frames = random.random((planes, *projector.footprints.frames_shape), np.float32)
    outs = np.empty((2, *image.shape), projector.dtype)
    projector.normal(frames[:1])(image, outs[0])
    projector.normal(frames)(image, outs[1])
    some = projector.project_frame(image, 2), projector.back_project_frame(frames[:, 2], 2)
    return projector.project(image), projector.back_project(frames), *outs, *some


@pytest.mark.parametrize("cfa", [None, "GBRG"])
@pytest.mark.parametrize(("zoom", "degrees"), [(1, 0), (2, 0), (2, 90), (3, 180), (4, 0)])
def test_shifts_and_quarter_turns_are_exact(zoom, degrees, cfa):
    footprints = footprints_of(zoom, degrees)
    exact = Backend("reference").projector(footprints)
    quick = UprightProjector(exact, upright_side(footprints))
    if cfa:
        exact, quick = MosaicProjector(exact, cfa), quick.on_mosaic(cfa)
    for ours, theirs in zip(*(products(each, 1 if cfa else 3) for each in (quick, exact)), strict=True):
        assert relative_error(ours, theirs) < 1e-5


@pytest.mark.parametrize("zoom", [2, 3])
def test_a_blur_on_the_way_equals_one_before_but_at_the_border(zoom):
    footprints = footprints_of(zoom)
    exact = Backend("reference").projector(footprints)
    kernel = np.random.default_rng(0).random((3, 5))
    quick = UprightProjector(exact, zoom).behind_blur(kernel / kernel.sum())
    pairs = zip(products(quick, 3), products(BlurredProjector(exact, kernel / kernel.sum()), 3), strict=True)
    for ours, theirs in pairs:
        rim = ours.shape[-2] * 3 // 7
        assert relative_error(ours[..., rim:-rim, rim:-rim], theirs[..., rim:-rim, rim:-rim]) < 1e-5
    flat = quick.project(np.ones((1, *footprints.output_shape), np.float32))
    np.testing.assert_allclose(flat[0], exact.valid, atol=1e-5)


@pytest.mark.parametrize("count", [2, 4, 6])
def test_any_number_of_planes_goes_through(count):
    footprints = footprints_of(2)
    exact = Backend("reference").projector(footprints)
    quick = UprightProjector(exact, 2)
    image = np.random.default_rng(0).random((count, *footprints.output_shape), np.float32)
    frames = exact.project(image)
    assert relative_error(quick.viewer(image)(slice(1, 3)), frames[:, 1:3]) < 1e-5
    assert relative_error(quick.back_project(frames), exact.back_project(frames)) < 1e-5


@pytest.mark.parametrize("cfa", ["RGGB", "GBRG", "BGGR"])
def test_the_cpus_own_mosaic_equals_the_references(cfa):
    footprints = footprints_of(2.3, 20)
    ours = Backend("cpu").projector(footprints).on_mosaic(cfa)
    theirs = MosaicProjector(Backend("reference").projector(footprints), cfa)
    for pair in zip(products(ours, 1), products(theirs, 1), strict=True):
        assert relative_error(*pair) < 1e-5


def test_a_hand_held_frame_under_a_mesh_is_predicted_within_a_percent():
    rigid = footprints_of(2, 3, 1.02)
    waves = 0.4 * np.sin(np.indices((SHAPE[0] + 1, SHAPE[1] + 1)) / 5, dtype=np.float32)
    exact = Backend("reference").projector(replace(rigid, shifts=np.stack([waves] * 5)))
    image = smooth(np.random.default_rng(0).normal(size=(1, *rigid.output_shape)), gaussian(2))
    assert relative_error(UprightProjector(exact, 2).project(image), exact.project(image)) < 0.01


@pytest.mark.parametrize(("zoom", "degrees", "scale"), [(1.5, 0, 1), (2, 10, 1), (2, 45, 1), (2, 0, 1.2)])
def test_no_square_stands_for_pixels_that_are_turned_or_of_another_size(zoom, degrees, scale):
    assert upright_side(footprints_of(zoom, degrees, scale)) == 0
