"""Error bars, against the scatter of repeated simulations and against the stored matrix."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits

import gpusr
from bursts import simulate


@pytest.fixture(scope="module")
def clean():
    return simulate("coffee", 8, size=112, noise=0)


def solved(frames, transforms, **options):
    return gpusr.reconstruct(frames, transforms, **{"backend": "cpu", "method": "stack"} | options)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({}, 0.1),
        ({"cfa": "RGGB"}, 0.1),
        ({"method": "paper"}, 0.1),
        ({"method": "auto", "psf": 0, "damping": 2}, 0.25),
    ],
    ids=["stack", "mosaic", "paper", "auto"],
)
def test_the_variance_is_the_scatter_of_repeated_runs(options, tolerance, clean):
    random = np.random.default_rng(0)
    deviations = np.sqrt((1e-4 + 1e-3 * clean.frames.clip(0)) * np.linspace(0.5, 2, 8)[:, None, None])
    bursts = 1000 * (clean.frames + deviations * random.standard_normal((9, *clean.frames.shape)))
    claimed = solved(bursts[0], clean.transforms, variance=True, **options).variance[8:-8, 8:-8]
    images = np.array([solved(each, clean.transforms, **options).image[8:-8, 8:-8] for each in bursts[1:]])
    bright = images.mean(axis=0) > np.median(images)
    for part in (bright, ~bright):
        assert claimed[part].mean() / images.var(axis=0, ddof=1)[part].mean() == pytest.approx(
            1, abs=tolerance
        )


@pytest.mark.parametrize("zoom", [1, 2])
def test_with_stated_errors_a_stack_s_variance_is_exact(zoom, clean, tmp_path):
    frames = np.float32(100 + 5000 * clean.frames[:4].clip(0))
    variances = frames + np.array([9, 9, 400, 9])[:, None, None]
    for index, (frame, variance) in enumerate(zip(frames, variances, strict=True)):
        units = [
            fits.PrimaryHDU(),
            fits.ImageHDU(frame, name="SCI"),
            fits.ImageHDU(np.sqrt(variance), name="ERR"),
        ]
        fits.HDUList(units).writeto(tmp_path / f"{index}.fits")
    burst = gpusr.read_frames(tmp_path)
    result = solved(burst, clean.transforms[:4], zoom=zoom, variance=True, photometric="none")
    matrix = gpusr.polygon_operator(
        clean.transforms[:4], (56, 56), zoom, backend="reference"
    ).as_sparse_matrix()
    weights = burst.masks.ravel()
    exact = matrix.power(2).T @ (weights**2 * variances.ravel()) / (matrix.T @ weights + 1e-30) ** 2
    inner = np.s_[4:-4, 4:-4]
    assert np.allclose(result.variance[inner], exact.reshape(result.image.shape)[inner], rtol=1e-3)
    # Shot noise is in the variance, but not in the weights, where it would cost stars their flux.
    assert burst.masks[0].std() < 1e-3
    result.save(tmp_path / "out.fits")
    assert np.array_equal(fits.getdata(tmp_path / "out.fits", "VAR"), result.variance, equal_nan=True)


def test_the_aperture_factor_gives_a_sum_s_variance():
    random = np.random.default_rng(0)
    transforms = np.zeros((6, 3, 3)) + np.eye(3)
    transforms[1:, :2, 2] = random.uniform(-1, 1, (5, 2))
    result = solved(random.normal(0, 3, (6, 64, 64)), transforms, variance=True, photometric="none")
    # An aperture of 20×20 pixels holds 100 of each frame, and its sum is 4 times theirs.
    claimed = result.facts["output"]["aperture_factor"] * result.variance[50:70, 50:70].sum()
    assert claimed == pytest.approx(4**2 * 100 * 9 / 6, rel=0.1)


def test_tiles_and_a_resumed_job_have_the_same_variance(small, tmp_path, monkeypatch):
    options = {"method": "paper", "variance": True, "zoom": 2}
    whole = solved(small.frames, small.transforms, **options)
    monkeypatch.setattr("gpusr.tiling.plan.LARGEST_SIDE", 48)
    tiled, resumed = (
        solved(small.frames, small.transforms, checkpoint=tmp_path, **options) for _ in range(2)
    )
    assert resumed.facts["resumed_tiles"] == 4
    assert np.array_equal(tiled.variance, resumed.variance, equal_nan=True)
    assert np.nanmax(np.abs(tiled.variance / whole.variance - 1)) < 0.1


def test_the_command_puts_it_beside_a_picture_and_never_overwrites(folder, command):
    line = "reconstruct burst --method stack --variance --backend cpu -o"
    assert "for an aperture, take" in command(line, "a.png").out
    assert tifffile.imread("a.variance.tif").shape == (96, 96)
    assert "a.variance.tif exists" in command(line, "a.jpg").err
