"""FITS as observatories write it."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import gpusr

STILL = np.zeros((2, 3, 3)) + np.eye(3)


def stacked(burst, transforms=STILL, **options):
    return gpusr.reconstruct(burst, transforms, method="stack", photometric="none", backend="cpu", **options)


@pytest.mark.parametrize(("name", "power"), [("ERR", 1), ("VAR", 2)])
def test_errors_weigh_and_flags_mask_each_chip(name, power, tmp_path):
    units = [fits.PrimaryHDU()]
    for version, (level, error) in enumerate([(10, 1e-20), (20, 2e-20)], 1):
        science, flags = np.full((16, 16), level * 1e-20), np.zeros((16, 16), np.int16)
        science[5, 5], flags[5, 5] = (1, 4096) if version == 1 else (science[0, 0], 0)
        for kind, values in (("SCI", science), (name, np.full((16, 16), error**power)), ("DQ", flags)):
            units.append(fits.ImageHDU(values, name=kind, ver=version))
    fits.HDUList(units).writeto(tmp_path / "flt.fits")
    result = stacked(gpusr.read_frames(tmp_path / "flt.fits"), zoom=1)
    assert result.image[[0, 5], [0, 5]] * 1e20 == pytest.approx([12, 20], rel=1e-4)
    result.save(tmp_path / "out.fits")
    assert fits.getdata(tmp_path / "out.fits", "WHT")[0, 0] == pytest.approx(1.25e40, rel=1e-4)


@pytest.mark.parametrize("weights", [(400.0, 100.0), (0.004, 0.001), (250.0, 250.0)])
def test_the_weight_map_has_the_units_of_the_input_s(weights, small, tmp_path):
    masks = np.ones((2, 48, 48)) * np.reshape(weights, (2, 1, 1))
    stacked(small.frames[:2], masks=masks).save(tmp_path / "out.fits")
    assert np.allclose(fits.getdata(tmp_path / "out.fits", "WHT"), sum(weights), rtol=1e-4)


def test_frames_in_a_table_are_refused_by_name(tmp_path):
    table = fits.BinTableHDU.from_columns(
        [fits.Column("FLUX", "121E", dim="(11,11)", array=np.ones((5, 11, 11)))], name="PIXELS"
    )
    fits.HDUList(
        [fits.PrimaryHDU(), table, fits.ImageHDU(np.ones((11, 11), np.int32), name="APERTURE")]
    ).writeto(tmp_path / "tp.fits")
    with pytest.raises(ValueError, match="column FLUX of the table PIXELS"):
        gpusr.read_frames(tmp_path / "tp.fits")


def test_the_drafts_pc_cards_give_a_right_wcs(small, tmp_path):
    cards = {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CRVAL1": 30.0,
        "CRVAL2": 10.0,
        "CRPIX1": 9.0,
        "CRPIX2": 4.0,
    }
    cards |= {
        "CDELT1": 7e-5,
        "CDELT2": 7e-5,
        "PC001001": -0.8,
        "PC001002": 0.6,
        "PC002001": 0.6,
        "PC002002": 0.8,
    }
    for index in range(2):
        fits.writeto(tmp_path / f"{index}.fits", small.frames[0], fits.Header(cards))
    stacked(gpusr.read_frames(tmp_path), "wcs").save(tmp_path / "out.fits")
    ours, theirs = (WCS(fits.getheader(tmp_path / name)) for name in ("out.fits", "0.fits"))
    assert np.allclose(ours.pixel_to_world_values(60.5, 80.5), theirs.pixel_to_world_values(30, 40), 0, 1e-9)


@pytest.mark.parametrize("kind", ["u1", "i1", "u2", "i2", "u4", "i4", "f4", "f8"])
def test_every_sample_type_is_written_as_the_standard_has_it(kind, tmp_path):
    frames = np.random.default_rng(0).integers(0, 100, (1, 9, 7, 3)).astype(kind)
    stacked(frames, STILL[:1], zoom=1).save(tmp_path / "out.fits")
    with fits.open(tmp_path / "out.fits") as units:
        units.verify("exception")
        assert np.allclose(np.moveaxis(units[0].data, 0, -1), frames[0], atol=1e-3)
