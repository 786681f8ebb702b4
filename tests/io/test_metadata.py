"""What a result inherits, read back by other libraries than those that wrote it where there are any."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image
from PIL.ExifTags import GPS, IFD, Base

from needs import as_bytes

REGION = "--method lanczos --zoom 3 --roi 4,10,30,20"


@pytest.fixture
def frame(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return as_bytes(small.frames[0])


@pytest.mark.parametrize("output", ["out.jpg", "out.png", "out.tif"])
def test_exif_is_made_right_for_the_zoom_and_the_turn(frame, command, output):
    exif = Image.Exif()
    exif.update({Base.Make: "Maker", Base.Orientation: 6})
    exif[IFD.Exif] = {
        Base.ISOSpeedRatings: 400,
        Base.FocalPlaneXResolution: 100.0,
        Base.FocalPlaneYResolution: 110.0,
        Base.MakerNote: b"offsets",
    }
    exif[IFD.GPSInfo] = {GPS.GPSLatitudeRef: "S"}
    Image.fromarray(frame).save("in.jpg", exif=exif)
    assert "maker notes" in command(f"reconstruct in.jpg {REGION} -o {output}").err
    with Image.open(output) as picture:
        tags = picture.getexif()
        details, place = tags.get_ifd(IFD.Exif), tags.get_ifd(IFD.GPSInfo)
        make, orientation = tags[Base.Make], tags.get(Base.Orientation, 1)
    assert (make, orientation, place) == ("Maker", 1, {GPS.GPSLatitudeRef: "S"})
    assert details == {
        Base.ISOSpeedRatings: 400,
        Base.FocalPlaneXResolution: 330,
        Base.FocalPlaneYResolution: 300,
        Base.ExifImageWidth: 90,
        Base.ExifImageHeight: 60,
    }


def test_imagej_keeps_its_pixel_size(frame, command):
    tifffile.imwrite("in.tif", frame, imagej=True, resolution=(2, 4), metadata={"unit": "um"})
    command(f"reconstruct in.tif {REGION} -o out.tif")
    with Image.open("out.tif") as picture:
        tags = picture.tag_v2
        assert (tags[282], tags[283]) == pytest.approx((6, 12)) and "unit=um" in tags[270]


def test_ome_keeps_its_pixel_size(frame, command):
    size = {"PhysicalSizeX": 90, "PhysicalSizeY": 90, "PhysicalSizeXUnit": "nm", "PhysicalSizeYUnit": "nm"}
    tifffile.imwrite("in.ome.tif", frame, metadata=size)
    command(f"reconstruct in.ome.tif {REGION} -o out.tif")
    with Image.open("out.tif") as picture:
        pixels = ElementTree.fromstring(picture.tag_v2[270]).find(".//{*}Pixels").attrib
    assert (float(pixels["PhysicalSizeX"]), pixels["PhysicalSizeXUnit"], pixels["SizeX"]) == (30, "nm", "90")


@pytest.mark.parametrize(("raster_type", "corner"), [(1, (500_120, 3_999_700)), (2, (500_110, 3_999_710))])
def test_a_geotiff_stays_in_its_place(frame, command, raster_type, corner):
    """Of type 2, a tie point is a pixel's centre: 15 m inside the frame's, and 5 m inside the result's."""
    keys = (1, 1, 0, 2, 1025, 0, 1, raster_type, 3072, 0, 1, 32633)
    tags = [(33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)), (34735, "H", 12, keys)]
    tifffile.imwrite("in.tif", frame, metadata=None, extratags=tags)
    assert not command(f"reconstruct in.tif {REGION} -o out.tif").err
    with Image.open("out.tif") as picture:
        tags = picture.tag_v2
        assert tags[34735] == keys and tags[33550] == pytest.approx((10, 10, 0))
        assert tags[33922] == pytest.approx((0, 0, 0, *corner, 0), abs=1e-6)
    assert "GeoTIFF placement" in command(f"reconstruct in.tif {REGION} -o out.png").err


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("names", [("CD1_1", "CD2_2"), ("CD001001", "CD002002"), ("CDELT1", "CDELT2")])
def test_each_spelling_of_a_wcs_stays_on_the_sky(frame, command, names):
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10.0, "CRVAL2": 20.0, "CRPIX1": 5.0}
    cards |= dict(zip(names, (-1e-3, 1e-3), strict=True)) | {"XPIXSZ": 3.0, "DATASEC": "[1:48,1:48]"}
    fits.writeto("in.fits", frame, fits.Header(cards))
    assert "sections" in command(f"reconstruct in.fits {REGION} -o out.fits").err
    before, after = (fits.getheader(name) for name in ("in.fits", "out.fits"))
    np.testing.assert_allclose(WCS(after).all_pix2world(31, 16, 0), WCS(before).all_pix2world(14, 15, 0))
    assert after["XPIXSZ"] == 1 and "DATASEC" not in after


def test_a_lens_file_may_be_plain_yaml_and_must_fit_the_frames(frame, command):
    Image.fromarray(frame).save("in.png")
    lens = "camera_matrix:\n- [90, 0, 24]\n- [0, 90, 24]\n- [0, 0, 1]\ndist_coeff:\n- [-0.1, 0, 0, 0, 0]\n"
    line = "reconstruct in.png --method lanczos --lens lens.yaml -o out.png --force"
    for more, expected in (("image_size: [96, 96]", "calibrated at 96×96"), ("a: b: c", "line 7"), ("", "")):
        Path("lens.yaml").write_text(lens + more)
        finished = command(line)
        assert expected in finished.err and bool(finished.status) == bool(expected)
