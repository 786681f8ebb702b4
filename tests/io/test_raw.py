"""Raw files as cameras write them, and DNG as developers read it."""

import io
import struct
import subprocess

import cv2
import numpy as np
import pytest
import rawpy
import tifffile
from PIL import Image, ImageCms

import gpusr
from cameras import BLACK, RESPONSE, WHITE, write_dng
from needs import need_program

pytestmark = pytest.mark.filterwarnings("ignore:too little")
COLOURS = np.array([[0.5, 0.1, 0.1], [0.1, 0.4, 0.2], [0.2, 0.2, 0.2], [1.8, 0.5, 0.05], [9, 9, 9]])
CHART = COLOURS[None].repeat(32, axis=0).repeat(32, axis=1)
GREY = np.full((64, 96, 3), 0.2)


def linear(path, **options):
    burst = gpusr.read_frames(path)
    return gpusr.reconstruct(
        burst, **{"zoom": 1, "method": "stack", "develop": False, "backend": "cpu"} | options
    )


def opcodes(tag, *listed):
    data = len(listed).to_bytes(4) + b"".join(
        struct.pack(">4I", number, 0x01030000, 0, len(body)) + body for number, body in listed
    )
    return tag, 7, len(data), data


def developed(path):
    with rawpy.imread(str(path)) as raw:
        return raw.postprocess(use_camera_wb=True, no_auto_bright=True, adjust_maximum_thr=0).astype(
            np.float32
        )


@pytest.mark.parametrize("orientation", [1, 6])
def test_gain_maps_are_the_flat(orientation, tmp_path):
    y, x = (np.indices((64, 96)) + 0.5) / [[[64]], [[96]]]
    slopes = np.array([[1.0, 0.5], [0.4, 0.2]])
    gains = 1 + np.tile(slopes, (32, 48)) * (x + 2 * y)
    maps = [
        (
            9,
            struct.pack(
                ">10I4dI4f",
                *site,
                64,
                96,
                0,
                1,
                2,
                2,
                2,
                2,
                1,
                1,
                0,
                0,
                1,
                *(1 + slopes[site] * np.arange(4)),
            ),
        )
        for site in np.ndindex(2, 2)
    ]
    write_dng(
        tmp_path / "a.dng",
        GREY,
        orientation=orientation,
        tags=[opcodes(51009, *maps)],
        change=lambda counts: BLACK + (counts - BLACK) / gains,
    )
    assert np.abs(linear(tmp_path).image / 65535 - 0.2).max() < 0.002


def test_radial_vignetting_and_bad_pixels_are_applied_and_the_rest_is_named(tmp_path):
    y, x = np.indices((64, 96))
    gains = 1 + 0.8 * ((x - 47.5) ** 2 + (y - 31.5) ** 2) / (48**2 + 32**2)
    gains[10, 20] = 0.3
    warp = struct.pack(">I8d", 1, 1, 0.1, 0, 0, 0, 0, 0.5, 0.5)
    tags = [
        opcodes(51008, (5, struct.pack(">5I", 0, 1, 0, 10, 20))),
        opcodes(51022, (3, struct.pack(">7d", 0.8, 0, 0, 0, 0, 0.5, 0.5)), (1, warp), (8, bytes(44))),
    ]
    write_dng(tmp_path / "a.dng", GREY, tags=tags, change=lambda counts: BLACK + (counts - BLACK) / gains)
    with pytest.warns(UserWarning, match="not applied: WarpRectilinear, MapPolynomial"):
        result = linear(tmp_path, roi=(24, 16, 48, 32)), linear(tmp_path)
    assert np.abs(result[1].image / 65535 - 0.2).max() < 0.004
    result[0].save(tmp_path / "out.dng")
    with tifffile.TiffFile(tmp_path / "out.dng") as file:
        carried = file.pages[0].pages[0].tags[51022].value
    # Half the picture has half the radius, and so a quarter of the second term.
    assert struct.unpack(">5I", carried[:20])[:2] == (1, 1)
    assert np.frombuffer(carried[24:], ">f8") == pytest.approx([1, 0.025, 0, 0, 0, 0, 0.5, 0.5])


@pytest.mark.parametrize("form", ["fraction", "sites", "4×4", "rows and columns"])
def test_every_form_of_black_level_with_an_odd_area_and_a_crop(form, tmp_path):
    random, shape = np.random.default_rng(0), {"fraction": (1, 1), "4×4": (4, 4)}.get(form, (2, 2))
    pattern = BLACK + (np.full(shape, 0.75) if form == "fraction" else random.integers(-40, 40, shape))
    rows, columns = (random.integers(-30, 30, side) * (form == "rows and columns") for side in (63, 93))
    black = np.pad(np.tile(pattern, (64, 96))[:63, :93] + rows[:, None] + columns, ((1, 0), (3, 0)), "edge")
    tags = [
        (50829, "I", 4, (1, 3, 64, 96)),
        (50719, "I", 2, (5, 2)),
        (50720, "I", 2, (80, 56)),
        (50713, "H", 2, shape),
        (50714, "2I", pattern.size, [part for each in pattern.ravel() for part in (int(4 * each), 4)]),
    ]
    if rows.any():
        tags += [
            (tag, "2i", len(each), [part for value in each for part in (value, 1)])
            for tag, each in ((50715, columns), (50716, rows))
        ]
    write_dng(
        tmp_path / "a.dng",
        0 * GREY,
        tags=tags,
        change=lambda _: black + random.uniform(-0.5, 0.5, black.shape),
    )
    image = linear(tmp_path).image / 65535 * (WHITE - BLACK)
    assert image.shape == (56, 80, 3)
    assert np.abs(image.mean(axis=(0, 1))).max() < 0.3
    assert image.std() < 1


def test_a_white_level_that_is_too_high_leaves_no_tint(tmp_path):
    write_dng(
        tmp_path / "a.dng",
        GREY * np.linspace(1, 20, 96)[:, None] * np.linspace(0.9, 1, 64)[:, None, None],
        white=16383,
    )
    assert gpusr.read_frames(tmp_path).metadata[0].camera.white == WHITE
    assert np.ptp(linear(tmp_path).image[32, 90]) < 300


def test_linear_results_keep_an_orange_above_white_and_carry_a_profile(tmp_path):
    write_dng(tmp_path / "a.dng", CHART)
    for develop, grey in ((False, 188), (True, 128)):
        linear(tmp_path / "a.dng", develop=develop).save(tmp_path / "out.png", force=True)
        with Image.open(tmp_path / "out.png") as picture:
            own = ImageCms.ImageCmsProfile(io.BytesIO(picture.info["icc_profile"]))
        shown = ImageCms.profileToProfile(
            Image.new("RGB", (1, 1), (128,) * 3), own, ImageCms.createProfile("sRGB")
        )
        assert shown.getpixel((0, 0)) == pytest.approx((grey,) * 3, abs=1)
    assert linear(tmp_path / "a.dng").image[16, 112] / 65535 == pytest.approx(COLOURS[3], abs=0.01)


@pytest.mark.parametrize("depth", [None, "float"])
def test_libraw_develops_a_dng_like_its_source(depth, tmp_path):
    write_dng(source := tmp_path / "a.dng", CHART, orientation=6)
    linear(source, develop=True, zoom=2).save(out := tmp_path / "out.dng", depth=depth)
    assert np.abs(developed(out)[32::64, 32] - developed(source)[16::32, 16]).max() <= 2
    with tifffile.TiffFile(out) as file:
        preview, raw = file.pages[0], file.pages[0].pages[0]
        assert (preview.tags["Orientation"].value, preview.tags["Make"].value, preview.dtype) == (
            6,
            "Test",
            np.uint8,
        )
        black, white = (raw.tags[tag].value[0] for tag in (50714, 50717))
        assert (raw.asarray()[32, 224] - black) / (white - black) == pytest.approx(
            RESPONSE @ COLOURS[3], abs=1e-3
        )
    report = subprocess.run(
        [need_program("exiftool"), "-validate", "-warning", "-a", "-s3", out], capture_output=True, text=True
    )
    assert report.stdout.strip() == "OK"
    assert gpusr.read_frames(tmp_path).names == ("a.dng",)


def test_a_real_raw_file_keeps_its_colours_as_dng(data, tmp_path):
    linear(source := data / "raw/colorchart.dng").save(tmp_path / "out.dng")
    ours, theirs = (
        cv2.resize(developed(each), (48, 32), interpolation=cv2.INTER_AREA)
        for each in (tmp_path / "out.dng", source)
    )
    assert np.quantile(np.abs(ours - theirs), 0.99) < 2


def test_pictures_that_are_not_raw_keep_their_colours_as_dng(tmp_path):
    frames = np.uint8([[[[200, 120, 40]] * 32] * 32])
    gpusr.reconstruct(frames, method="lanczos").save(tmp_path / "out.dng")
    with rawpy.imread(str(tmp_path / "out.dng")) as raw:
        shown = raw.postprocess(
            use_camera_wb=True, no_auto_bright=True, adjust_maximum_thr=0, gamma=(2.4, 12.92)
        )
    assert shown[30, 30] == pytest.approx(frames[0, 0, 0], abs=2)


def test_quad_bayer_is_refused_by_name(tmp_path):
    write_dng(tmp_path / "a.dng", GREY, ("RRGG", "RRGG", "GGBB", "GGBB"))
    with pytest.raises(ValueError, match="quad-Bayer"):
        gpusr.read_frames(tmp_path)


def test_a_grey_picture_becomes_a_monochrome_dng(tmp_path):
    gpusr.reconstruct(np.full((1, 32, 32), 0.25), method="lanczos", reference=0).save(tmp_path / "out.dng")
    assert np.allclose(gpusr.read_frames(tmp_path / "out.dng").frames, 0.25 * 65535, atol=1)
