"""Files in. Each is written by its format's own library, or byte by byte."""

import shutil
import struct
import zlib

import cv2
import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, ImageOps

import gpusr
from cameras import write_ser, write_video

RANDOM = np.random.default_rng(0)
DEEP = RANDOM.integers(0, 65536, (3, 32, 48, 3), np.uint16)
COLOUR, GREY = (DEEP >> 8).astype(np.uint8), (DEEP[..., 0] >> 8).astype(np.uint8)
RAMP = np.broadcast_to(np.linspace(0, 255, 48).round().astype(np.uint8), (3, 32, 48)).copy()


def assert_reads(path, expected, **options):
    burst = gpusr.read_frames(path, **options)
    np.testing.assert_array_equal(burst.frames, expected, strict=True)
    return burst


def test_a_folder_in_natural_order_without_its_clutter(tmp_path):
    folder = tmp_path / "Füße [1] 写真"
    folder.mkdir()
    for name, frame in zip(["img2.PNG", "IMG10.png", "img100.Tif"], GREY, strict=True):
        Image.fromarray(frame).save(folder / name)
    for name in ("._img2.PNG", "img2.xmp", "Thumbs.db", "notes.txt"):
        (folder / name).write_text("not a frame")
    result = gpusr.reconstruct(GREY, method="lanczos")
    for suffix in ("png", "tif", "jpg", "npy", "fits"):
        result.save(folder / f"earlier.{suffix}")
    assert assert_reads(folder, GREY).names == ("img2.PNG", "IMG10.png", "img100.Tif")
    assert_reads(sorted(folder.iterdir()), GREY)
    assert_reads(str(folder / "img*.png"), GREY[:2])
    assert_reads(folder, GREY[::2], frames=slice(0, None, 2))


@pytest.mark.parametrize("suffix", ["png", "ppm", "tif"])
def test_sixteen_bit_colour_keeps_its_depth(tmp_path, suffix):
    cv2.imwrite(str(tmp_path / f"a.{suffix}"), DEEP[0, ..., ::-1])
    assert_reads(tmp_path, DEEP[:1])


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["jpg", "png", "webp"])
def test_exif_orientation(tmp_path, suffix, orientation):
    exif, path = Image.Exif(), tmp_path / f"a.{suffix}"
    exif[274] = orientation
    Image.fromarray(COLOUR[0]).save(path, exif=exif)
    with Image.open(path) as image:
        assert_reads(path, np.asarray(ImageOps.exif_transpose(image))[None])


def test_heic(tmp_path):
    smooth = np.stack([RAMP[0], RAMP[0] // 2, 255 - RAMP[0]], axis=-1).astype(np.uint16) * 257
    pillow_heif.from_bytes("RGB;16", (48, 32), smooth.tobytes()).save(
        tmp_path / "a.HEIC", quality=-1, chroma=444
    )
    frames = gpusr.read_frames(tmp_path).frames
    assert frames.dtype == np.uint16 and np.abs(frames[0] - smooth.astype(int)).max() < 300


def test_palettes_alpha_and_nan(tmp_path):
    palette = Image.fromarray(COLOUR[0]).quantize(16)
    palette.save(tmp_path / "palette.png")
    assert_reads(tmp_path / "palette.png", np.asarray(palette.convert("RGB"))[None])
    opaque = GREY[0] > 50
    Image.fromarray(np.dstack([COLOUR[0], opaque * np.uint8(255)])).save(tmp_path / "alpha.png")
    assert np.array_equal(assert_reads(tmp_path / "alpha.png", COLOUR[:1]).masks[0], opaque)
    np.save(tmp_path / "holes.npy", np.where(opaque, GREY, np.nan))
    assert np.array_equal(gpusr.read_frames(tmp_path / "holes.npy").masks, [opaque] * 3)


@pytest.mark.parametrize(
    "options",
    [{}, {"tile": (16, 16), "compression": "lzw"}, {"bigtiff": True}, {"byteorder": ">"}, {"metadata": None}],
    ids=str,
)
@pytest.mark.parametrize("frames", [DEEP, DEEP[..., 0].astype(np.float32)], ids=["colour", "float"])
def test_tiff_stacks(tmp_path, frames, options):
    tifffile.imwrite(
        tmp_path / "a.tif", frames, photometric="rgb" if frames.ndim == 4 else "minisblack", **options
    )
    assert_reads(tmp_path, frames)


def test_planar_tiff(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.moveaxis(DEEP, -1, 1), photometric="rgb", planarconfig="separate")
    assert_reads(tmp_path, DEEP)


def test_fits_cubes_offsets_and_extensions(tmp_path):
    cube = DEEP[:2, ..., 0]
    fits.HDUList(
        [fits.PrimaryHDU(), fits.ImageHDU(cube, name="SCI"), fits.ImageHDU(cube // 2, name="ERR")]
    ).writeto(tmp_path / "a.fits")
    assert fits.getheader(tmp_path / "a.fits", 1)["BZERO"] == 32768
    assert_reads(tmp_path, cube)


@pytest.mark.parametrize(("order", "expected"), [("TOP-DOWN", "RGGB"), ("BOTTOM-UP", "GBRG")])
def test_fits_mosaics(tmp_path, order, expected):
    fits.writeto(tmp_path / "a.fit", GREY[0], fits.Header({"BAYERPAT": "RGGB", "ROWORDER": order}))
    assert assert_reads(tmp_path, GREY[:1]).cfa == expected


@pytest.mark.parametrize("order", "<>")
def test_ser(tmp_path, order):
    frames = RAMP * np.uint16(200) + GREY
    write_ser(tmp_path / "bayer.ser", frames, 9, order)
    assert assert_reads(tmp_path / "bayer.ser", frames).cfa == "GRBG"
    write_ser(tmp_path / "bgr.ser", COLOUR, 101)
    assert_reads(tmp_path / "bgr.ser", COLOUR[..., ::-1])


def test_video_range_depth_and_rotation(tmp_path):
    write_video(tmp_path / "limited.mp4", RAMP, "libx264", "yuv420p", rotation=90)
    frames = gpusr.read_frames(tmp_path / "limited.mp4").frames
    assert np.abs(frames[..., 1].astype(int) - np.rot90(RAMP, 1, (1, 2))).max() <= 2
    fine = np.broadcast_to(20_000 + 64 * np.arange(48, dtype=np.uint16), RAMP.shape).copy()
    write_video(tmp_path / "deep.mkv", fine, "ffv1", "yuv444p10le", "gray16le")
    frames = gpusr.read_frames(tmp_path / "deep.mkv").frames
    assert frames.dtype == np.uint16 and np.abs(frames[..., 1].astype(int) - fine).max() < 200
    assert len(np.unique(frames[..., 1])) > 30


def test_a_long_video_says_what_it_takes(tmp_path):
    frames = np.repeat(np.arange(130, dtype=np.uint8), 16 * 16).reshape(130, 16, 16)
    write_video(tmp_path / "a.mkv", frames)
    with pytest.warns(UserWarning, match="first 100 of 130 frames.*--frames"):
        assert_reads(tmp_path, frames[:100])
    assert_reads(tmp_path, frames[110::5], frames=slice(110, None, 5))


@pytest.mark.parametrize(
    "suffix", ["png", "jpg", "webp", "ppm", "tif", "npy", "fits", "ser", "mkv", "avi", "mp4"]
)
def test_a_truncated_file_is_named(tmp_path, suffix):
    path = tmp_path / f"cut.{suffix}"
    writers = {
        "npy": np.save,
        "fits": fits.writeto,
        "ser": write_ser,
        **dict.fromkeys(("mkv", "avi", "mp4"), write_video),
    }
    writers.get(suffix, lambda path, _: Image.fromarray(COLOUR[0]).save(path))(path, np.tile(GREY, (2, 1, 1)))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match=rf"cut\.{suffix}: .*truncated.*copy it again"):
        gpusr.read_frames(tmp_path)


def test_a_huge_picture_is_refused_from_its_header(tmp_path):
    chunks = b"IHDR" + struct.pack(">IIBBBBB", 200_000, 200_000, 8, 0, 0, 0, 0), b"IDAT", b"IEND"
    body = b"".join(
        struct.pack(">I", len(each) - 4) + each + struct.pack(">I", zlib.crc32(each)) for each in chunks
    )
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + body)
    with pytest.raises(ValueError, match=r"a\.png: 200000×200000 px is over the limit"):
        gpusr.read_frames(tmp_path)


@pytest.mark.parametrize("other", [GREY[0, :9], COLOUR[0], DEEP[0, ..., 0]], ids=["size", "channels", "type"])
def test_an_unlike_frame_is_named(tmp_path, other):
    Image.fromarray(GREY[0]).save(tmp_path / "1.png")
    Image.fromarray(other).save(tmp_path / "2.png")
    with pytest.raises(ValueError, match=r"2\.png is .* but 1\.png is 48×32 grey uint8"):
        gpusr.read_frames(tmp_path)


def test_real_files_match_opencv_or_are_refused_with_a_reason(data, tmp_path):
    refused, compared = [], 0
    for path in sorted(each for each in (data / "formats").rglob("*") if each.is_file() and each.suffix):
        try:
            burst = gpusr.read_frames(path)
        except ValueError as error:
            assert path.name in str(error) and ";" in str(error)
            refused.append(path.name)
            continue
        if path.suffix in (".png", ".jpg"):
            ours = burst.frames[0].reshape(*burst.frames.shape[1:3], -1).astype(int)
            theirs = cv2.imread(str(shutil.copy(path, tmp_path)), cv2.IMREAD_ANYDEPTH | cv2.IMREAD_COLOR)[
                ..., ::-1
            ]
            assert np.abs(ours - theirs).mean() < 0.5, path.name
            compared += 1
    assert compared > 8 and all("tif" in name or name.startswith("x") for name in refused), refused
