"""The stack that rejects."""

import cv2
import numpy as np
import pytest
from scipy import ndimage

import gpusr
import sky


def stacked(field, frames=None, **options):
    frames = field.frames if frames is None else frames
    return gpusr.reconstruct(frames, field.transforms, **{"method": "stack", "backend": "cpu"} | options)


@pytest.fixture(scope="module")
def field():
    return sky.star_field(sky.star_grid(64, (1e4, 1e5, 1e6)), 64, 10, fwhm=1.1, turn=2)


def test_rays_and_trails_go_from_every_frame(field):
    frames, random = field.frames.copy(), np.random.default_rng(0)
    frames[np.repeat(range(10), 4), *random.integers(4, 60, (2, 40))] += 5000
    frames[4, 23] += 500
    clean, spoiled, mended = stacked(field), stacked(field, frames), stacked(field, frames, reject=True)
    # On a bright star's flank, a ray cannot be told from the star.
    ground = np.pad(ndimage.maximum_filter(clean.image, 7)[8:-8, 8:-8] < 130, 8)
    assert np.abs(spoiled.image - clean.image)[ground].max() > 300
    assert np.abs(mended.image - clean.image)[ground].max() < 20


def test_undersampled_stars_keep_their_cores(field):
    plain, rejecting = stacked(field), stacked(field, reject=True)
    places = 2 * field.stars[:, :2] + 0.5
    cores = tuple(np.rint(places).astype(int).T[::-1])
    assert np.abs(rejecting.image[cores] / plain.image[cores] - 1).max() < 0.02
    assert (
        np.abs(
            sky.photometry(rejecting.image, places)[:, 2] / sky.photometry(plain.image, places)[:, 2] - 1
        ).max()
        < 0.01
    )


def test_frames_count_by_their_noise(field):
    extra = np.random.default_rng(0).normal(0, 40, field.frames.shape) * (np.arange(10) > 5)[:, None, None]
    ground = np.pad(field.truth[8:-8, 8:-8] < 100.1, 8)
    plain, weighed = (
        stacked(field, field.frames + extra, reject=each).image[ground].std() for each in (None, True)
    )
    # Six frames of variance 109 and four of 1709.
    assert weighed / plain == pytest.approx(
        np.sqrt(100 / (6 / 109 + 4 / 1709) / (6 * 109 + 4 * 1709)), rel=0.1
    )


def test_local_motion_sharpens_a_stack(small):
    random, (y, x) = np.random.default_rng(0), np.indices((96, 96), np.float32)
    truth, frames, still = np.float32(small.truth), [], np.zeros((8, 3, 3)) + np.eye(3)
    for index in range(8):
        dx, dy = (
            bool(index) * cv2.resize(random.normal(0, 1, (4, 4)), (96, 96), interpolation=cv2.INTER_CUBIC)
            for _ in "xy"
        )
        seen = cv2.remap(
            truth, np.float32(x + dx), np.float32(y + dy), cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT
        )
        frames.append(cv2.resize(seen, (48, 48), interpolation=cv2.INTER_AREA))
    rigid, bent = (
        np.std(
            (gpusr.reconstruct(frames, still, method="stack", reject=True, local_motion=each).image - truth)[
                10:-10, 10:-10
            ]
        )
        for each in (False, True)
    )
    assert bent < 0.9 * rigid


def test_every_back_end_rejects_alike_and_has_the_same_errors(field, backend):
    small = field._replace(frames=field.frames[:5, :32, :32], transforms=field.transforms[:5])
    ours, theirs = (stacked(small, reject=True, variance=True, backend=each) for each in (backend, "cpu"))
    assert np.allclose(ours.image, theirs.image, rtol=0.01)
    assert np.allclose(ours.variance, theirs.variance, rtol=0.03, equal_nan=True)


@pytest.mark.parametrize("options", [{"reject": True}, {"method": "auto", "psf": 0}], ids=["stack", "auto"])
def test_cupy_gives_the_same_errors_on_a_union(options, field, cuda, monkeypatch):
    monkeypatch.setattr("gpusr.solvers.variance.PROBES", 2)
    small = field._replace(frames=field.frames[:4, :32, :32], transforms=field.transforms[:4])
    ours, theirs = (
        stacked(small, variance=True, extent="union", backend=each, **options)
        for each in ("gl-gather", "cpu")
    )
    assert np.nanmedian(np.abs(ours.image / theirs.image - 1)) < 1e-3
    assert np.nanmedian(np.abs(ours.variance / theirs.variance - 1)) < 0.03


@pytest.mark.parametrize("seed", [1, 3])
def test_rays_among_bright_stars_leave_the_measured_noise_right(field, seed):
    frames, random = field.frames.copy(), np.random.default_rng(seed)
    frames[np.repeat(range(10), 4), *random.integers(4, 60, (2, 40))] += 5000
    frames[4, 23] += 500
    clean, spoiled = (stacked(field, each, reject=True, variance=True) for each in (field.frames, frames))
    assert 0.8 < np.nanmedian(spoiled.variance / clean.variance) < 1.5
