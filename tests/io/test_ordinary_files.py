"""Files with the quirks that real programs give them read as clean ones do."""

import struct
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import gpusr
from bursts import simulate
from cameras import write_dng, write_ser, write_video
from gpusr.diagnostics.simulation import psnr
from needs import as_bytes


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def words(small):
    return np.rint(small.frames.clip(0, 1) * 60_000).astype(np.uint16)


def write_fits(path, pixels, **cards):
    Path(path).parent.mkdir(exist_ok=True)
    fits.writeto(path, pixels, fits.Header(cards))


def test_a_colour_fits_is_no_mosaic_whatever_its_header_says(words):
    for number in range(2):
        write_fits(f"rgb/{number}.fit", words[3 * number : 3 * number + 3], BAYERPAT="GRBG")
    burst = gpusr.read_frames("rgb")
    assert burst.cfa is None
    np.testing.assert_array_equal(burst.frames, np.moveaxis(words[:6].reshape(2, 3, 48, 48), 1, -1))


@pytest.mark.parametrize(
    ("card", "flag", "shape"),
    [("VALID", "--cfa RGGB", (96, 96, 3)), ("INVALID", "", (96, 96)), ("RGGB", "--cfa none", (96, 96))],
)
def test_the_flag_overrides_the_card(words, command, card, flag, shape):
    write_fits("a.fit", words[0], BAYERPAT=card)
    assert command(f"reconstruct a.fit --method lanczos -o out.npy {flag}").status == 0
    assert np.load("out.npy").shape == shape


def test_a_malformed_card_costs_no_frame(words):
    write_fits("a.fit", words[0], CCDTEMP=-10.5)
    Path("a.fit").write_bytes(
        Path("a.fit").read_bytes().replace(b"-10.5", b"-10,5")[: 2880 + words[0].nbytes]
    )
    with pytest.warns(UserWarning, match="CCDTEMP"):
        np.testing.assert_array_equal(gpusr.read_frames("a.fit").frames, words[:1])


def test_a_bottom_up_fits_gives_an_upright_picture(words, command):
    write_fits("down.fit", words[0], ROWORDER="TOP-DOWN")
    write_fits("up.fit", words[0, ::-1], ROWORDER="BOTTOM-UP")
    shown = []
    for name in ("down", "up"):
        command(f"reconstruct {name}.fit --method lanczos -o {name}.png")
        shown.append(gpusr.reconstruct(gpusr.read_frames(f"{name}.fit"), method="lanczos")._repr_png_())
    np.testing.assert_allclose(*(np.asarray(Image.open(f"{name}.png")) for name in ("down", "up")), atol=1)
    Path("shown.png").write_bytes(shown[1])
    assert np.corrcoef(np.ravel(Image.open("shown.png")), np.ravel(Image.open("down.png")))[0, 1] > 0.99


@pytest.mark.parametrize("count", [2, 4])
def test_each_file_of_an_ome_set_is_one_frame(words, count):
    identifier = "urn:uuid:00000000-0000-0000-0000-00000000000{}".format
    planes = "".join(
        f'<TiffData FirstT="{time}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{time}.ome.tif">{identifier(time)}</UUID></TiffData>'
        for time in range(4)
    )
    for time in range(count):
        xml = (
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{identifier(time)}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" SizeX="48" '
            f'SizeY="48" SizeC="1" SizeZ="1" SizeT="4">{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(f"{time}.ome.tif", words[time], description=xml, metadata=None)
    np.testing.assert_array_equal(gpusr.read_frames(".").frames, words[:count])


def test_all_marks_for_no_data_become_masks(small):
    known = np.ones((48, 48), bool)
    known[10:20, 5:30] = False
    holed = np.where(known, small.frames[0], -9999).astype(np.float32)
    tifffile.imwrite("value.tif", holed, metadata=None, extratags=[(42113, "s", 0, "-9999")])
    with tifffile.TiffWriter("page.tif") as file:
        file.write(holed, metadata=None)
        file.write(known, subfiletype=4, photometric=4, metadata=None)
    for name in ("value.tif", "page.tif"):
        np.testing.assert_array_equal(gpusr.read_frames(name).masks, [known])
    frames = np.ma.masked_equal([small.frames[1], holed, *small.frames[2:]], -9999)
    assert gpusr.reconstruct(frames, small.transforms, method="stack").image.min() > -0.1


def test_a_stated_depth_is_the_full_scale(small, command):
    counts = np.rint(small.frames[0].clip(0, 1) * 1023)
    Path("a.pgm").write_bytes(b"P5 48 48 1023\n" + counts.astype(">u2").tobytes())
    for depth, expected in ((8, counts * 255 / 1023), (16, counts)):
        command(f"reconstruct a.pgm --method lanczos --zoom 1 --depth {depth} -o {depth}.png")
        np.testing.assert_allclose(np.asarray(Image.open(f"{depth}.png")), expected, atol=0.51)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("bits", [0xFFFF, 0xFFF0])
def test_a_blank_first_frame_does_not_hide_the_byte_order(words, order, bits):
    words = words & bits
    words[0] = 0
    write_ser(Path("a.ser"), words, order=order)
    np.testing.assert_array_equal(gpusr.read_frames("a.ser").frames, words)


def test_a_dark_is_subtracted_as_it_lay_on_the_sensor(small, command):
    glow = np.dstack([0.3 * np.exp(-np.hypot(*np.mgrid[:40, :48]) / 15)] * 3)
    write_dng("light.dng", glow + 0.2, orientation=6)
    for orientation in (6, 8, 1):
        write_dng("dark.dng", glow, orientation=orientation)
        line = "reconstruct light.dng --dark dark.dng --linear --method lanczos -o out.tif --force"
        assert command(line).status == 0
        image = tifffile.imread("out.tif")
        assert image.shape == (96, 80, 3)
        np.testing.assert_allclose(image / 65535, 0.2, atol=0.005)


def test_raw_files_go_before_their_jpeg_twins(small):
    for number in range(2):
        write_dng(f"{number}.dng", np.dstack([small.frames[number]] * 3))
        Image.fromarray(as_bytes(small.frames[number])).save(f"{number}.jpg")
    with pytest.warns(UserWarning, match=r"RAW\+JPEG"):
        assert gpusr.read_frames(".").names == ("0.dng", "1.dng")


def test_a_budget_too_small_for_raw_files_is_refused_before_decoding(command, monkeypatch):
    for number in range(2):
        write_dng(f"{number}.dng", np.zeros((600, 800, 3)))
    monkeypatch.setattr("gpusr.io.reading._read", lambda *_, **__: pytest.fail("the files were decoded"))
    assert "--memory" in command("reconstruct . --memory 8MB -o out.png").err


def test_an_edit_list_is_no_damage(small):
    write_video("a.mp4", as_bytes(np.tile(small.frames, (5, 1, 1))), "libx264", "yuv420p")
    contents = bytearray(Path("a.mp4").read_bytes())
    place = contents.find(b"elst") + 12
    struct.pack_into(">I", contents, place, struct.unpack_from(">I", contents, place)[0] // 4)
    Path("a.mp4").write_bytes(contents)
    assert len(gpusr.read_frames("a.mp4")) == 10


def test_repeated_frames_count_once(small):
    write_video("once.mkv", as_bytes(small.frames))
    write_video("thrice.mkv", as_bytes(small.frames.repeat(3, axis=0)))
    with pytest.warns(UserWarning, match="16 frames repeat"):
        thrice = gpusr.reconstruct(gpusr.read_frames("thrice.mkv"))
    np.testing.assert_allclose(thrice.image, gpusr.reconstruct(gpusr.read_frames("once.mkv")).image, atol=1)


@pytest.mark.parametrize("first", ["top", "bottom"])
def test_fields_are_exposures_of_their_own(first):
    burst = simulate("astronaut", 16, size=192)
    fields, rows = as_bytes(burst.frames), slice(int(first == "top"), None, 2)
    woven = fields[::2].copy()
    woven[:, rows] = fields[1::2, rows]
    options = {"flags": "+ildct+ilme", "x264-params": f"{first[0]}ff=1", "crf": "1"}
    with av.open("a.mts", "w", format="mpegts") as container:
        stream = container.add_stream("libx264", 25, options=options)
        stream.height, stream.width, stream.pix_fmt = 96, 96, "yuv420p"
        for frame in woven:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
        container.mux(stream.encode())
    read = gpusr.read_frames("a.mts")
    assert len(read) == 16 and read.names[0] == f"a.mts[0] {first}"
    whole_frame = gpusr.reconstruct(fields, method="lanczos").image
    result = gpusr.reconstruct(read).image.reshape(192, 192, -1).mean(axis=2)
    assert psnr(result / 255, burst.truth) > psnr(whole_frame / 255, burst.truth) + 2


def test_what_python_is_given_wrongly_is_named(small):
    class Labelled(np.ndarray):
        dims = ("y", "x", "time")

    with pytest.raises(ValueError, match="single colour picture"):
        gpusr.reconstruct(np.dstack([small.frames[0]] * 3))
    with pytest.raises(ValueError, match="transpose"):
        gpusr.reconstruct(np.moveaxis(small.frames, 0, -1).view(Labelled))
    with pytest.raises(ValueError, match="a str"):
        gpusr.reconstruct(small.frames, zoom="2")
