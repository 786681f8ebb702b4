"""Hot pixels among stars, which can be as sharp and as bright."""

import numpy as np
import pytest
from scipy.special import ndtr

from gpusr.geometry.homography import translation
from gpusr.geometry.window import Window
from gpusr.patterns.frames import Frames
from gpusr.patterns.hot_pixels import with_hot_pixels_masked
from models import model_of

SIDE = 96


def sky(random, shifts, sigma):
    """A crowded field, in which stars pass over most pixels at some time."""
    x, y = random.uniform(0, SIDE, (2, 150, 1))
    fluxes = 10 ** random.uniform(3, 4.7, (150, 1))

    def profile(places):
        return np.diff(ndtr((np.arange(SIDE + 1) - 0.5 - places) / sigma))

    return np.array([200 + (profile(y - down) * fluxes).T @ profile(x - across) for across, down in shifts])


def masked(random, light, shifts, **options):
    reader, model = model_of(np.float32(random.poisson(light)), translation(*shifts.T), **options)
    frames = Frames(reader, model.used, model.motion)
    offset = with_hot_pixels_masked(frames, Window(0, 0, SIDE, SIDE), 2**28).offset
    return np.zeros((SIDE, SIDE), bool) if offset is None else np.isnan(offset[0])


@pytest.mark.parametrize("cfa", [None, "RGGB"])
def test_hot_pixels_are_found_beside_stars_in_pairs_and_in_corners(cfa):
    random = np.random.default_rng(0)
    shifts = random.uniform(-6, 6, (12, 2)) * (np.arange(12) > 0)[:, None]
    is_hot = random.random((SIDE, SIDE)) < 0.004
    is_hot[[0, -1, 40, 41], [0, -1, 40, 41]] = True
    light = sky(random, shifts, 0.9) + is_hot * random.uniform(3000, 20_000, is_hot.shape)
    found = masked(random, light, shifts, cfa=cfa)
    assert found[[0, -1, 40, 41], [0, -1, 40, 41]].all()
    assert found[is_hot].mean() > 0.9
    assert not found[~is_hot].any()


@pytest.mark.parametrize("moved", [0, 1, 3])
def test_sharp_stars_are_no_hot_pixels_however_few_frames_have_moved(moved):
    random = np.random.default_rng(0)
    shifts = np.vstack(
        [np.zeros(2), random.uniform(-0.3, 0.3, (7 - moved, 2)), random.uniform(3, 6, (moved, 2))]
    )
    assert not masked(random, sky(random, shifts, 0.4), shifts).any()


def test_pixels_between_masked_ones_are_not_hot():
    random = np.random.default_rng(0)
    shifts = random.uniform(-6, 6, (8, 2)) * (np.arange(8) > 0)[:, None]
    masks = np.broadcast_to(random.random((SIDE, SIDE)) < 0.6, (8, SIDE, SIDE))
    ramp = 200 + 30 * np.arange(SIDE)
    assert not masked(random, ramp + sky(random, shifts, 1), shifts, masks=masks).any()


def test_frames_that_are_masked_there_have_no_vote():
    random = np.random.default_rng(0)
    shifts = random.uniform(-6, 6, (10, 2)) * (np.arange(10) > 0)[:, None]
    light = sky(random, shifts, 1)
    light[:, 20, 30] += 20_000
    masks = np.ones(light.shape, bool)
    masks[:5, :40] = False
    assert np.argwhere(masked(random, light, shifts, masks=masks)).tolist() == [[20, 30]]


def test_a_steady_excess_needs_only_a_small_dither():
    random = np.random.default_rng(0)
    shifts = np.array([(0, 0), (0.3, 0.4), (1.8, 0.2), (1.9, -0.3)])
    light = sky(random, shifts, 1)
    light[:, 20, 30] += 20_000
    assert np.argwhere(masked(random, light, shifts)).tolist() == [[20, 30]]


def test_a_thin_line_along_the_motion_is_kept():
    random = np.random.default_rng(0)
    light = np.full((8, SIDE, SIDE), 200)
    light[:, 30] = 5000
    assert not masked(random, light, np.outer(np.arange(8), [3.0, 0])).any()
