"""Mosaics, raw files, calibration frames and lenses."""

import json

import cv2
import numpy as np
import pytest

import gpusr
from bursts import barrel_lens, demosaicked, mosaic, scene, simulate
from cameras import write_dng
from gpusr.camera.colour import decode_srgb, encode_srgb
from gpusr.diagnostics.demo import draw_chart
from gpusr.diagnostics.simulation import psnr
from gpusr.io.tables.calibration import read_lens
from needs import relative_error


@pytest.fixture(scope="module")
def colour():
    return simulate("astronaut", 12, size=128, colour=True)


def test_solving_from_mosaics_beats_demosaicking_first(colour):
    mosaics = mosaic(colour.frames)
    joint, first = gpusr.reconstruct(mosaics, cfa="RGGB"), gpusr.reconstruct(demosaicked(mosaics))
    assert psnr(joint.image, colour.truth, 10) > psnr(first.image, colour.truth, 10) + 4


@pytest.mark.parametrize("pattern", ["RGGB", "BGGR", "GRBG", "GBRG"])
@pytest.mark.parametrize("method", ["paper", "stack", "lanczos"])
def test_each_phase_holds_in_an_odd_region_at_zoom_1(colour, pattern, method):
    result = gpusr.reconstruct(
        mosaic(colour.frames, pattern),
        colour.transforms,
        cfa=pattern,
        zoom=1,
        method=method,
        roi=(5, 7, 51, 49),
    )
    assert psnr(result.image, colour.frames[0, 7:56, 5:56], 3) > 24


@pytest.mark.parametrize("backend", ["gl", "gl-gather", "reference"], indirect=True)
def test_mosaic_and_lens_together_on_every_back_end(colour, backend):
    given = mosaic(colour.frames[:3, :32, :32]), colour.transforms[:3]
    options = {"cfa": "RGGB", "lens": barrel_lens((32, 32)), "method": "paper"}
    ours, theirs = (gpusr.reconstruct(*given, backend=name, **options).image for name in (backend, "cpu"))
    assert relative_error(ours, theirs) < 1e-3


def test_a_grey_chart_gets_no_colour_fringes():
    chart = np.repeat(draw_chart().mean(axis=2, keepdims=True) / 255, 3, axis=2)
    mosaics = mosaic(simulate(chart, 16, size=192).frames)
    image = gpusr.reconstruct(mosaics, cfa="RGGB").image[10:-10, 10:-10]
    assert np.percentile(np.ptp(image, axis=2), 99.9) < 0.05


def test_a_burst_of_raw_files_from_file_to_picture(tmp_path, command):
    frames, _, light = simulate(0.3 * decode_srgb(scene("astronaut", True)), 8, size=160, noise=0.001)
    for index, frame in enumerate(frames):
        write_dng(tmp_path / f"{index}.dng", frame * (1 + index % 3), ("GR", "BG"), orientation=6, border=4)
    line = "reconstruct", tmp_path, "--report", tmp_path / "run.json", "-o"
    assert command(*line, tmp_path / "out.png").status == 0
    picture = cv2.imread(str(tmp_path / "out.png"), cv2.IMREAD_UNCHANGED)[..., ::-1] / 65535
    gain = json.loads((tmp_path / "run.json").read_text())["settings"]["brightening"]
    assert (
        psnr(picture, encode_srgb(gain * np.rot90(light, -1)), 10) > 30 and np.percentile(picture, 99) > 0.8
    )
    assert command(*line, tmp_path / "out.npy", "--linear", "--force").status == 0
    assert psnr(np.load(tmp_path / "out.npy") / 65535, np.rot90(light, -1), 10, peak=0.3) > 30


@pytest.mark.filterwarnings("ignore:too little")
@pytest.mark.parametrize("pattern", [("RG", "GB"), None], ids=["mosaic", "linear"])
def test_raw_colours_are_right_and_highlights_white(tmp_path, pattern):
    colours = np.array([[0.5, 0.1, 0.1], [0.1, 0.4, 0.2], [0.2, 0.2, 0.2], [1.2, 1.2, 1.2], [9, 9, 9]])
    write_dng(tmp_path / "a.dng", colours[None].repeat(32, axis=0).repeat(32, axis=1), pattern)
    burst = gpusr.read_frames(tmp_path)
    assert not burst.masks[0, :, 130:].any() and burst.masks[0, :, :96].all()
    for method in ("auto", "stack"):
        image = gpusr.reconstruct(burst, zoom=1, develop=False, method=method).image
        np.testing.assert_allclose(image[16, 16::32] / 65535, colours.clip(0, 1), atol=0.02)


def test_x_trans_is_refused_by_name(tmp_path):
    write_dng(
        tmp_path / "a.dng",
        np.full((48, 48, 3), 0.2),
        ("GGRGGB", "GGBGGR", "BRGRBG", "GGBGGR", "GGRGGB", "RBGBRG"),
    )
    with pytest.raises(ValueError, match=r"a\.dng: its X-Trans"):
        gpusr.read_frames(tmp_path)


def test_a_real_raw_file_has_the_colours_that_libraw_gives(data):
    import rawpy

    ours = gpusr.reconstruct(gpusr.read_frames(data / "raw"), zoom=1, method="lanczos", develop=False).image
    with rawpy.imread(str(data / "raw/colorchart.dng")) as raw:
        theirs = raw.postprocess(
            use_camera_wb=True, no_auto_bright=True, gamma=(1, 1), output_bps=16, adjust_maximum_thr=0
        )
    ours, theirs = (
        cv2.resize(each.astype(np.float32), (48, 27), interpolation=cv2.INTER_AREA) for each in (ours, theirs)
    )
    assert relative_error(ours, theirs) < 0.03


def test_dark_and_flat_frames_remove_fixed_patterns(small):
    random = np.random.default_rng(0)
    dark, flat = random.exponential(0.05, (48, 48)), random.uniform(0.7, 1.3, (48, 48))
    frames = small.frames * flat / flat.mean() + dark
    cleaned = gpusr.reconstruct(
        frames, method="paper", dark=[dark + 0.01, dark - 0.01], flat=900 * flat
    ).image
    assert relative_error(cleaned, gpusr.reconstruct(small.frames, method="paper").image) < 1e-3


@pytest.mark.parametrize("count", [4, 5, 8, 12, 14])
def test_the_lens_model_is_opencvs(count):
    random, matrix = np.random.default_rng(count), np.array([[500, 0, 310], [0, 520, 250], [0, 0, 1.0]])
    coefficients, points = random.uniform(-0.03, 0.03, count), random.uniform(0, 500, (50, 2))
    rays, lens = (
        np.column_stack([points, np.ones(50)]) @ np.linalg.inv(matrix).T,
        gpusr.Lens(matrix, coefficients),
    )
    bent = cv2.projectPoints(rays, np.zeros(3), np.zeros(3), matrix, coefficients)[0][:, 0]
    np.testing.assert_allclose(lens.distort(points), bent, atol=1e-8)
    np.testing.assert_allclose(lens.undistort(bent), points, atol=1e-7)


@pytest.mark.quality
def test_a_modelled_lens_costs_little():
    (perfect, _, truth), lens = simulate("camera"), barrel_lens((126, 126))
    bent = simulate("camera", lens=lens).frames
    assert (
        psnr(gpusr.reconstruct(bent, lens=lens).image, truth)
        > psnr(gpusr.reconstruct(perfect).image, truth) - 0.5
    )


def test_a_lens_that_folds_is_refused(small):
    with pytest.raises(ValueError, match="folds over"):
        gpusr.reconstruct(small.frames, lens=barrel_lens((48, 48), -0.6))


@pytest.mark.parametrize("suffix", ["yml", "json", "xml", "npz"])
def test_lens_files(tmp_path, suffix):
    lens, path = barrel_lens((48, 64)), tmp_path / f"lens.{suffix}"
    if suffix == "npz":
        np.savez(path, mtx=lens.camera_matrix, dist=lens.distortion[None], image_width=64)
    else:
        storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
        storage.write("image_width", 64)
        storage.write("camera_matrix", lens.camera_matrix)
        storage.write("distortion_coefficients", lens.distortion[:, None])
        storage.release()
    assert repr(read_lens(path, (48, 64))) == repr(lens)
    with pytest.raises(ValueError, match="calibrated at 64×48"):
        read_lens(path, (48, 32))
