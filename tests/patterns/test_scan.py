"""The offset of a two-way scan: when it is found, and how frames are read without it."""

import warnings

import cv2
import numpy as np
import pytest

import gpusr
from bursts import demosaicked, mosaic, scene
from gpusr.camera.burst import as_burst
from gpusr.camera.reader import Reader
from gpusr.camera.scan_offset import ScanOffset
from gpusr.geometry.window import Window
from gpusr.patterns.scan import find_scan_offset
from gpusr.tiling import plan
from needs import relative_error

SIDE = 96
FINE = 4  # samples of the scene along a pixel
WHOLE = Window(0, 0, SIDE, SIDE)
pytestmark = pytest.mark.filterwarnings("ignore:took out the offset")


def photograph(name="camera", colour=False):
    picture = np.float32(scene(name, colour))
    return lambda x, y: cv2.remap(picture, 2 * x + 130, 2 * y + 60, cv2.INTER_CUBIC)


def scanned(view, shift=0.0, count=6, noise=0.01, reach=3.0, seed=0):
    """Frames whose odd rows show the scene `shift` px further right, and their transforms."""
    random = np.random.default_rng(seed)
    y, x = (np.indices((SIDE * FINE,) * 2) + 0.5) / FINE - 0.5
    x -= shift * (np.round(y) % 2)
    transforms = np.tile(np.eye(3), (count, 1, 1))
    transforms[1:, :2, 2] = random.uniform(-reach, reach, (count - 1, 2))
    views = [np.float32(view(np.float32(x + dx), np.float32(y + dy))) for dx, dy in transforms[:, :2, 2]]
    frames = np.array([cv2.resize(each, (SIDE, SIDE), interpolation=cv2.INTER_AREA) for each in views])
    return np.float32(frames + random.normal(0, noise, frames.shape)), transforms


def offset_of(frames, **options):
    return find_scan_offset(Reader(as_burst(frames), **options))


@pytest.mark.parametrize("shift", [0.3, -0.7, 1.5, -5.2])
@pytest.mark.parametrize("options", [{}, {"count": 1}, {"reach": 0}, {"noise": 0.04}], ids=str)
def test_the_offset_is_measured(shift, options):
    found = offset_of(scanned(photograph(), shift, **options)[0])
    assert found.lines == "rows" and found.error < 0.05
    assert found.shift == pytest.approx(shift, abs=0.03 + 2 * found.error)


def test_columns_are_measured_in_colour_and_under_masks():
    frames = scanned(photograph("astronaut", True), -1.3)[0].swapaxes(1, 2).copy()
    masks = np.random.default_rng(0).random(frames.shape[:3]) > 0.05
    frames[~masks] = 50
    found = offset_of(frames, masks=masks)
    assert found.lines == "columns" and found.shift == pytest.approx(-1.3, abs=0.05)


@pytest.mark.parametrize("reach", [0, 3])
@pytest.mark.parametrize("seed", range(4))
def test_stripes_stars_and_photographs_have_none(seed, reach):
    random = np.random.default_rng(seed)
    across, down = random.integers(1, 8, 2) / 8
    places = random.uniform(0, SIDE, (3**seed, 2))
    views = [
        lambda x, y: (across * x + down * y) % 1 < 0.5,
        lambda x, y: sum(np.exp(-4 * (x - a - y + b) ** 2 - (y - b) ** 2) for a, b in places),
        lambda x, y: 0 * x,
        photograph(["camera", "brick", "grass", "gravel"][seed]),
    ]
    for view in views:
        assert offset_of(scanned(view, count=3, noise=0.003 * seed, reach=reach, seed=seed)[0]) is None


def test_lateral_colour_in_a_mosaic_is_none():
    grey = photograph()
    frames = scanned(lambda x, y: np.dstack([grey(x + fringe, y) for fringe in (-0.5, 0, 0.5)]))[0]
    assert offset_of(mosaic(frames)) is None
    assert offset_of(demosaicked(mosaic(frames))) is None


@pytest.mark.parametrize(("shift", "place"), [(0.4, 0.2), (-0.3, -0.15), (0.8, 0), (-3.5, 0)])
def test_the_picture_lies_on_the_even_rows_or_halfway(shift, place):
    def waves(x, y):
        return np.sin(0.6 * x + 0.3 * y) + x / SIDE  # The slope keeps equal crests from passing for clipped.

    frames = scanned(waves, shift, count=1, noise=0)[0]
    expected = scanned(lambda x, y: waves(x - place, y), count=1, noise=0)[0]
    reader = Reader(as_burst(frames)).realigned(ScanOffset("rows", shift, 0))
    values = reader.read(0, WHOLE)[0] * reader.span + reader.low
    np.testing.assert_allclose(values[..., 8:-8], expected[..., 8:-8], atol=0.02)


@pytest.mark.parametrize("shift", [0.3, -4.4])
@pytest.mark.parametrize("lines", ["rows", "columns"])
def test_windows_agree_with_the_whole_frame(lines, shift):
    random = np.random.default_rng(0)
    frames = random.integers(0, 256, (1, SIDE, SIDE, 2), np.uint8)
    masks = random.random((SIDE, SIDE)) > 0.1
    reader = Reader(as_burst(frames), masks).realigned(ScanOffset(lines, shift, 0))
    whole = *reader.read(0, WHOLE), reader.clipped(0, WHOLE, 200)
    for window in (Window(0, 0, 2, 3), Window(13, 21, 30, 17), Window(90, 95, 6, 1), Window(8, 8, 1, 1)):
        for part, every in zip((*reader.read(0, window), reader.clipped(0, window, 200)), whole, strict=True):
            np.testing.assert_array_equal(part, every[..., *window.slices])


def test_masks_gaps_and_dark_frames_go_with_their_samples():
    dark = np.random.default_rng(0).random((SIDE, SIDE), np.float32)
    frames = 5 + dark[None]
    frames[0, 11, 40] = 1e4
    frames[0, 13, 40] = np.nan
    reader = Reader(as_burst(frames), frames != 1e4, dark).realigned(ScanOffset("rows", 2.3, 0))
    values, weights = reader.read(0, WHOLE)
    expected = np.ones((SIDE, SIDE), bool)
    expected[1::2, -2:] = False
    expected[[11, 13], 38] = False
    np.testing.assert_array_equal(weights > 0, expected)
    np.testing.assert_allclose(values[0, expected] * reader.span + reader.low, 5, atol=1e-4)


def test_clipped_samples_stay_clipped():
    frames = np.full((1, SIDE, SIDE), 20, np.uint8)
    frames[..., 30:40] = 255
    reader = Reader(as_burst(frames)).realigned(ScanOffset("rows", 1.4, 0))
    expected = frames[0] == 255
    expected[1::2] = np.roll(expected[1::2], -1, axis=1)
    np.testing.assert_array_equal(reader.readout(0, WHOLE, highlights=False).stored[0, 0] >= 255, expected)
    np.testing.assert_array_equal(reader.clipped(0, WHOLE, 255)[0], expected)


@pytest.fixture(scope="module")
def burst():
    return scanned(photograph(), -1.7, noise=0.02)


def test_auto_takes_it_out_and_says_so(burst):
    clean = gpusr.reconstruct(scanned(photograph(), noise=0.02)[0], backend="cpu").image
    with pytest.warns(UserWarning, match=r"odd rows lay 1\.(69|7\d) ± 0\.0\d px to the left") as caught:
        result = gpusr.reconstruct(burst[0], backend="cpu")
    assert len(caught) == 1
    assert np.std((result.image - clean)[12:-12, 12:-12]) < 0.02


def test_the_stack_keeps_it(burst):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = gpusr.reconstruct(burst[0], method="stack", backend="cpu")
    np.testing.assert_allclose(result.transforms[:, :2, 2], burst[1][:, :2, 2], atol=0.15)


@pytest.mark.quality
def test_a_tiled_job_resumes_with_it(burst, tmp_path, monkeypatch):
    def interrupt(stage, fraction):
        if stage == "solving" and fraction > 0.6:
            raise KeyboardInterrupt

    options = {"backend": "cpu", "psf": 0}
    whole = gpusr.reconstruct(*burst, **options)
    monkeypatch.setattr(plan, "LARGEST_SIDE", SIDE)
    with pytest.raises(KeyboardInterrupt):
        gpusr.reconstruct(*burst, checkpoint=tmp_path, progress=interrupt, **options)
    result = gpusr.reconstruct(*burst, checkpoint=tmp_path, **options)
    assert 0 < result.facts["resumed_tiles"] < result.facts["settings"]["tiles"]
    assert result.facts["warnings"] == whole.facts["warnings"]
    assert relative_error(result.image, whole.image) < 2e-3


@pytest.mark.quality
def test_cupy_agrees_with_numpy(burst, cuda):
    frames = burst[0][:4, :64, :64]
    ours, theirs = (
        gpusr.reconstruct(frames, burst[1][:4], backend=each, psf=0) for each in ("gl-gather", "cpu")
    )
    assert "vectors in CuPy" in ours.facts["backend"]["reason"]
    assert "two-way scan" in ours.facts["warnings"][0]
    assert relative_error(ours.image, theirs.image) < 1e-4
