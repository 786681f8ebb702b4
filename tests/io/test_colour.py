"""Colour spaces, EXIF's types, and refusals that name what a file is."""

import io
import struct
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageCms

import gpusr
from gpusr.io.pictures.png import write_png
from needs import as_bytes, need_program


def exiftool(*arguments):
    return subprocess.run(
        [need_program("exiftool"), *map(str, arguments)], capture_output=True, text=True
    ).stdout


def test_a_camera_s_jpeg_keeps_adobe_rgb_and_valid_exif(command, tmp_path):
    Image.new("RGB", (32, 32), (40, 160, 60)).save(source := tmp_path / "in.jpg")
    tags = "-InteropIndex#=R03 -ExposureCompensation=0.7 -BrightnessValue=2 -UserComment=hi -FileSource#=3"
    exiftool("-overwrite_original", *tags.split(), "-ExposureTime=1/50", source)
    out = tmp_path / "out.jpg"
    assert command("reconstruct --method lanczos", source, "-o", out).status == 0
    assert exiftool("-validate", "-warning", "-a", "-s3", out).strip() == "OK"
    with Image.open(out) as picture:
        own = ImageCms.ImageCmsProfile(io.BytesIO(picture.info["icc_profile"]))
        shown = ImageCms.profileToProfile(picture, own, ImageCms.createProfile("sRGB"))
    assert shown.getpixel((9, 9))[0] == 0  # That green lies outside sRGB.


@pytest.mark.parametrize(("curve", "code", "name"), [(18, 0.38, "HLG"), (16, 0.38, "PQ")])
def test_hdr_becomes_srgb_in_a_jpeg(curve, code, name, tmp_path):
    """By ITU-R BT.2408, a grey card of 26 cd/m² has 38 % of the signal on both curves."""
    with (tmp_path / "in.png").open("wb") as file:
        write_png(
            file, np.full((16, 16, 3), round(65535 * code), np.uint16), [b"cICP" + bytes([9, curve, 0, 1])]
        )
    burst = gpusr.read_frames(tmp_path / "in.png")
    with pytest.warns(UserWarning, match=f"{name}.*PNG"):
        gpusr.reconstruct(burst, method="lanczos").save(tmp_path / "out.jpg")
    assert Image.open(tmp_path / "out.jpg").getpixel((9, 9)) == pytest.approx((100,) * 3, abs=2)
    with pytest.warns(UserWarning, match=f"curve of {name}"):
        gpusr.reconstruct(burst, method="lanczos", encoding="srgb")


def test_a_mosaic_that_no_header_names_brings_a_warning(small):
    mosaics = small.frames * np.tile([[0.6, 1], [1, 0.5]], (24, 24))
    with pytest.warns(UserWarning, match="--cfa"):
        gpusr.reconstruct(mosaics, method="lanczos")
    with warnings.catch_warnings(action="error"):
        gpusr.reconstruct(mosaics, method="lanczos", cfa="none")
        gpusr.reconstruct(np.random.default_rng(0).normal(small.frames, 0.3), method="lanczos", reference=0)


@pytest.mark.parametrize(
    ("name", "contents", "said"),
    [
        ("a.ser", struct.pack("<3H", 0x4949, 0x0197, 0x0220).ljust(300, b"\1"), "TIA series"),
        ("a.jpg", b"<!DOCTYPE html><html>", "a web page"),
        ("a.tif", b"\x89PNG\r\n\x1a\n" + bytes(50), "a PNG.*end its name in .png"),
        ("a.dng", b"", "empty"),
    ],
)
def test_a_refusal_names_what_the_file_is(name, contents, said, tmp_path):
    (tmp_path / name).write_bytes(contents)
    with pytest.raises(ValueError, match=said):
        gpusr.read_frames(tmp_path / name)


def test_our_own_fault_is_not_called_damage(small, tmp_path, monkeypatch):
    Image.fromarray(as_bytes(small.frames[0])).save(path := Path(tmp_path, "a.png"))
    monkeypatch.setattr("gpusr.io.pictures.reading._metadata", lambda image, _: image.no_such_thing)
    with pytest.raises(RuntimeError, match=r"gpusr failed.*may well be sound"):
        gpusr.read_frames(path)
