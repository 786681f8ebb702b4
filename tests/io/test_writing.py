"""Results out, read back by other libraries."""

import errno
import os

import cv2
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image, ImageCms

import gpusr

READERS = {
    "png": lambda path: cv2.imread(str(path), cv2.IMREAD_UNCHANGED)[..., ::-1],
    "tif": tifffile.imread,
    "npy": np.load,
    "fits": lambda path: np.moveaxis(fits.getdata(path), 0, -1),
}


def upscaled(frames, **options):
    return gpusr.reconstruct(frames, method="lanczos", **options)


def edges(dtype, white):
    """Lanczos overshoots on these, both ways."""
    return (np.random.default_rng(0).integers(0, 2, (1, 140, 150, 3)) * white).astype(dtype)


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.parametrize(
    ("dtype", "depth", "scale"), [("u1", None, 1), ("u2", None, 1), ("u1", 16, 257), ("u2", 8, 1 / 257)]
)
def test_values_are_rounded_and_clipped(tmp_path, suffix, dtype, depth, scale):
    result = upscaled(edges(dtype, np.iinfo(dtype).max))
    result.save(tmp_path / f"a.{suffix}", depth=depth)
    stored, white = READERS[suffix](tmp_path / f"a.{suffix}"), round(np.iinfo(dtype).max * scale)
    assert result.image.min() < 0 and np.iinfo(stored.dtype).max == white
    assert np.abs(stored - np.clip(result.image * scale, 0, white)).max() <= 0.51


@pytest.mark.parametrize("suffix", ["tif", "npy", "fits"])
def test_float_keeps_the_units(tmp_path, suffix):
    result = upscaled(edges("u2", 3000))
    result.save(tmp_path / f"a.{suffix}", depth="float")
    np.testing.assert_array_equal(READERS[suffix](tmp_path / f"a.{suffix}"), result.image)


def test_floats_without_a_full_scale_are_stretched_aloud(tmp_path):
    with pytest.warns(UserWarning, match="stretched"):
        upscaled(edges("f4", 1e6)).save(tmp_path / "a.png")
    assert READERS["png"](tmp_path / "a.png").max() == 65535


@pytest.mark.parametrize("suffix", ["png", "tif", "jpg"])
def test_the_icc_profile_is_kept(tmp_path, suffix):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.fromarray(edges("u1", 255)[0]).save(tmp_path / "in.jpg", icc_profile=profile)
    upscaled(gpusr.read_frames(tmp_path)).save(tmp_path / f"out.{suffix}")
    with Image.open(tmp_path / f"out.{suffix}") as image:
        assert image.info["icc_profile"] == profile and image.size == (300, 280)


@pytest.mark.parametrize(
    "scale",
    [{"CDELT1": -1e-3, "CDELT2": 1e-3}, {"CD1_1": -1e-3, "CD1_2": 2e-4, "CD2_1": 2e-4, "CD2_2": 1e-3}],
)
def test_a_star_keeps_its_place_on_the_sky(tmp_path, scale):
    cards = {
        "CTYPE1": "RA---TAN-SIP",
        "CTYPE2": "DEC--TAN-SIP",
        "CRPIX1": 31.5,
        "CRPIX2": 12,
        "CRVAL1": 83,
        "CRVAL2": -5,
    }
    before = fits.Header(
        cards | scale | {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3, "B_1_1": -2e-3, "OBJECT": "M 42"}
    )
    fits.writeto(tmp_path / "in.fits", edges("u2", 900)[0, ..., 0], before)
    upscaled(gpusr.read_frames(tmp_path), zoom=3, roi=(10, 20, 50, 40)).save(tmp_path / "out.fits")
    after, points = fits.getheader(tmp_path / "out.fits"), np.array([[10.0, 20], [55, 43]])
    sky = WCS(after).all_pix2world(3 * (points - [10, 20] + 0.5) - 0.5, 0)
    np.testing.assert_allclose(sky, WCS(before).all_pix2world(points, 0), atol=1e-9)
    assert after["OBJECT"] == "M 42"


def test_overwriting(folder):
    result = upscaled(gpusr.read_frames(folder))
    (folder.parent / "link.png").symlink_to(folder / "2.png")
    for path in (folder / "2.png", "link.png"):
        with pytest.raises(FileExistsError, match="one of the inputs"):
            result.save(path, force=True)
    result.save("out.png")
    with pytest.raises(FileExistsError, match="force=True"):
        result.save("out.png")
    result.save("out.png", depth=16, force=True)
    assert cv2.imread("out.png", cv2.IMREAD_UNCHANGED).dtype == np.uint16


def test_a_full_disk_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (tmp_path / "a.tif").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"a\.tif: writing failed .No space"):
        upscaled(edges("u1", 255)).save(tmp_path / "a.tif", force=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
