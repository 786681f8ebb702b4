"""Outputs that are not the reference frame."""

import warnings

import cv2
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image
from scipy import ndimage

import fields
import gpusr
from gpusr.geometry.homography import apply, outline, translation
from gpusr.tiling import canvas, plan
from needs import as_bytes


@pytest.fixture(scope="module")
def scan():
    return fields.sweep(fields.raster(2, 3, (100, 76)), (96, 128))


@pytest.fixture(scope="module")
def pointings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pointings")
    return folder, *fields.write_pointings(folder, 2, 3)


def union(frames, transforms=None, **options):
    return gpusr.reconstruct(frames, transforms, **{"extent": "union", "backend": "cpu"} | options)


def error_of(result, sweep):
    inner = ndimage.binary_erosion(result.coverage > 0.9, iterations=4)
    return (result.image - sweep.truth(result.facts["settings"]["roi"]))[inner]


def test_a_scan_is_placed_through_neighbours_and_its_loops_close(scan):
    result, corners = union(scan.frames), outline((96, 128))
    assert np.abs(apply(result.transforms, corners) - apply(scan.transforms, corners)).max() < 0.05
    stack = union(scan.frames, scan.transforms, method="stack", photometric="none")
    assert error_of(result, scan).std() < 0.75 * error_of(stack, scan).std()
    assert (np.isnan(result.image) == (result.coverage == 0)).all()


def test_frames_may_come_in_any_order_and_a_foreign_one_is_left_out(scan):
    order, foreign = [0, 5, 2, 3, 1, 4], np.random.default_rng(0).random((1, 96, 128), np.float32)
    with pytest.warns(UserWarning, match="frame 6 is left out: it overlaps no frame"):
        result = union(np.concatenate([scan.frames[order], foreign]), method="stack")
    assert np.abs(result.transforms[:6] - scan.transforms[order]).max() < 0.05


def test_gains_backgrounds_and_vignetting_leave_no_seam(scan):
    y, x = np.mgrid[-1:1:96j, -1:1:128j]
    gains, offsets = np.array([[1, 1.2, 0.8, 1.1, 0.9, 1.3], [0, 0.05, -0.03, 0.1, 0, -0.05]])[
        ..., None, None
    ]
    for shade, most in ((1, 1.05), (1 - 0.12 * (x**2 + y**2), 1.5)):
        spoiled = union(gains * scan.frames * shade + offsets, scan.transforms, method="stack")
        clean = union(scan.frames, scan.transforms, method="stack", photometric="none")
        assert error_of(spoiled, scan).std() < most * error_of(clean, scan).std()


@pytest.mark.quality
def test_a_pan_of_a_hundred_frames_is_as_good_as_with_its_true_motion():
    pan = fields.sweep(np.array([(6.0 * index, 6 * np.sin(index / 9)) for index in range(100)]), seed=3)
    # The scene is soft by nature, so a step of 0.01 px in the blur that is measured would outweigh the
    # motion.
    found, true = (error_of(union(pan.frames, each, psf=0), pan).std() for each in (None, pan.transforms))
    assert 20 * np.log10(found / true) < 0.5


@pytest.mark.parametrize("method", ["stack", "auto"])
def test_stars_keep_their_places_and_fluxes_across_pointings(method, pointings, tmp_path):
    folder, stars, plane = pointings
    union(gpusr.read_frames(folder), "wcs", method=method).save(path := tmp_path / "sky.fits")
    distances, ratios = fields.star_errors(path, stars, plane)
    assert len(distances) > 180
    assert distances.max() < 0.05
    assert np.abs(ratios - 1).max() < 0.01
    with fits.open(path) as units:
        assert (np.isnan(units[0].data) == (units["WHT"].data == 0)).all()
        assert (units[0].header["NCOMBINE"], units[0].header["TEXPTIME"]) == (6, 180)


def test_wrong_pointings_are_corrected_together(tmp_path):
    stars, plane = fields.write_pointings(tmp_path, 2, 3, pointing=2)
    union(gpusr.read_frames(tmp_path), method="stack", refine=True).save(tmp_path / "sky.fits")
    assert fields.star_errors(tmp_path / "sky.fits", stars, plane)[0].max() < 0.05


@pytest.mark.parametrize("name", ["grid.fits", "grid.head"])
def test_a_file_gives_the_grid(name, pointings, command, tmp_path):
    folder, stars, plane = pointings
    grid, centre = WCS(naxis=2), plane.pixel_to_world(190, 130).galactic
    grid.wcs.ctype, grid.wcs.crval = ["GLON-TAN", "GLAT-TAN"], [centre.l.deg, centre.b.deg]
    grid.wcs.crpix, grid.wcs.cdelt = [100, 80], [-5e-5, 5e-5]
    unit = fits.PrimaryHDU(np.zeros((160, 200), np.uint8), grid.to_header())
    (unit.writeto if name.endswith("fits") else unit.header.totextfile)(tmp_path / name)
    out = tmp_path / "sky.fits"
    assert (
        command(
            "reconstruct --method stack --backend cpu", folder, "--extent", tmp_path / name, "-o", out
        ).status
        == 0
    )
    image, header = fits.getdata(out, header=True)
    assert image.shape == (160, 200)
    assert np.allclose(WCS(header).pixel_to_world_values(3, 150), grid.pixel_to_world_values(3, 150), 0, 1e-9)
    distances, ratios = fields.star_errors(out, stars, plane)
    assert len(distances) > 10
    assert distances.max() < 0.05
    assert np.abs(ratios - 1).max() < 0.01


def test_the_common_part_is_what_every_frame_covers(small):
    shifts = translation([0, 5, -3], [0, 2, -7])
    result = gpusr.reconstruct(small.frames[:3], shifts, extent="common", method="stack", zoom=1)
    assert result.facts["settings"]["roi"] == [5, 2, 40, 39]
    assert np.allclose(result.coverage, 3)
    with pytest.raises(ValueError, match="no place is common"):
        gpusr.reconstruct(small.frames[:2], translation([0, 60], [0, 0]), extent="common")


def test_the_union_of_a_burst_has_the_same_picture_inside(small):
    plain, wide = (union(small.frames, extent=each) for each in ("reference", "union"))
    x, y = (-2 * each for each in wide.facts["settings"]["roi"][:2])
    assert min(x, y) > 0
    assert np.abs(wide.image[y : y + 96, x : x + 96] - plain.image)[12:-12, 12:-12].max() < 0.01


def test_the_default_says_what_it_loses(scan):
    with pytest.warns(UserWarning, match="lies outside the reference frame; --extent union"):
        gpusr.reconstruct(scan.frames, scan.transforms, method="stack")


def test_every_back_end_makes_the_same_field(scan, backend):
    frames, transforms = scan.frames[:2, :40], scan.transforms[:2]
    ours, theirs = (union(frames, transforms, method="stack", backend=each) for each in (backend, "cpu"))
    both = (ours.coverage > 0.5) & (theirs.coverage > 0.5)
    assert np.abs(ours.image - theirs.image)[both].max() < 1e-3


def test_a_tile_reads_only_its_own_frames_and_resumes(monkeypatch, tmp_path):
    monkeypatch.setattr(plan, "thread_count", lambda: 1)  # Side by side, any tile might finish first.
    row = fields.sweep(fields.raster(1, 8, (100, 0)))
    whole, solve_tile, counts = union(row.frames, row.transforms), canvas.solve_tile, []

    def counting(core, cutout, *rest):
        counts.append(len(cutout.model.frames))
        if len(counts) == 3:
            raise KeyboardInterrupt
        return solve_tile(core, cutout, *rest)

    monkeypatch.setattr(canvas, "solve_tile", counting)
    with pytest.raises(KeyboardInterrupt):
        union(row.frames, row.transforms, checkpoint=tmp_path)
    resumed = union(row.frames, row.transforms, checkpoint=tmp_path)
    assert max(counts) <= 4
    assert resumed.facts["resumed_tiles"] == 2
    assert np.allclose(resumed.image, whole.image, atol=1e-6, equal_nan=True)


def test_gaps_are_marked_in_every_format(scan, tmp_path):
    result = union(as_bytes(scan.frames[[0, 1, 3]]), scan.transforms[[0, 1, 3]], method="stack")
    gaps = result.coverage == 0
    for name in ("a.png", "a.tif", "a.npy", "a.fits"):
        result.save(tmp_path / name)
    result.save(tmp_path / "float.tif", depth="float")
    result.save(tmp_path / "whole.fits", depth=16)
    result.save_report(tmp_path / "a.html")
    assert gaps.mean() > 0.1
    for alpha in (np.array(Image.open(tmp_path / "a.png")), tifffile.imread(tmp_path / "a.tif")):
        assert (alpha[..., 1] == 255 * ~gaps).all()
    for values in (
        np.load(tmp_path / "a.npy"),
        fits.getdata(tmp_path / "a.fits"),
        tifffile.imread(tmp_path / "float.tif"),
    ):
        assert (np.isnan(values) == gaps).all()
    assert (gpusr.read_frames(tmp_path / "whole.fits").masks[0] == ~gaps).all()
    with pytest.warns(UserWarning, match="cannot mark"):
        result.save(tmp_path / "a.jpg")


def test_a_geotiff_stays_in_place(scan, tmp_path):
    tags = [(33550, "d", 3, (10, 10, 0), True), (33922, "d", 6, (0, 0, 0, 5000, 9000, 0), True)]
    for index in range(2):
        tifffile.imwrite(tmp_path / f"{index}.tif", scan.frames[index], extratags=tags)
    union(gpusr.read_frames(tmp_path), translation([0, -30], [0, -4]), method="stack").save(
        tmp_path / "map.tif"
    )
    with tifffile.TiffFile(tmp_path / "map.tif") as file:
        assert file.pages[0].tags[33550].value[:2] == (5, 5)
        assert file.pages[0].tags[33922].value[3:5] == (4700, 9040)


def test_a_sweep_too_wide_for_a_plane_is_refused():
    scene, (y, x) = fields.collage((500, 2000), 0), np.mgrid[-63.5:64, -79.5:80].astype(np.float32)
    frames = [
        cv2.remap(
            scene,
            400 * (np.arctan(x / 160) + np.float32(turn)) + 250,
            400 * y / np.hypot(x, 160) + 250,
            cv2.INTER_CUBIC,
        )
        for turn in np.radians(np.arange(0, 100, 10))
    ]
    with pytest.raises(ValueError, match="too wide for a plane"):
        union(frames, method="stack")
    with warnings.catch_warnings(action="error"):
        assert union(frames[:5], reference=2, method="stack").registration.used.all()


def test_a_grid_past_the_limit_and_a_wrong_extent_are_refused(small):
    with pytest.raises(ValueError, match="over the limit"):
        union(small.frames[:2], translation([0, 1e5], [0, 1e5]))
    with pytest.raises(ValueError, match="there is no extent 'all'"):
        union(small.frames, extent="all")
