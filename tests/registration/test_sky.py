"""Frames placed by their WCS. Stars are found again through the output's own header, by astropy."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from drizzle.resample import Drizzle
from scipy import ndimage

import gpusr
import sky
from gpusr.tiling import plan
from needs import relative_error

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
STARS = sky.star_grid(72, (1e5, 3e5)) + np.array([8, 8, 0])


def errors(path):
    """The worst of the stars' positions in frame pixels, and of their fluxes as a share."""
    image, system = fits.getdata(path), WCS(fits.getheader(path))
    places = np.transpose(system.world_to_pixel(sky.plain_wcs(96).pixel_to_world(*STARS.T[:2])))
    measured = sky.photometry(image, places, 9)
    area = 4 * abs(np.linalg.det(system.pixel_scale_matrix)) / sky.DEGREES**2
    return np.hypot(*(measured[:, :2] - places).T).max() / 2, np.abs(
        area * measured[:, 2] / STARS[:, 2] - 1
    ).max()


@pytest.mark.parametrize("distortion", ["none", "SIP", "TPV", "table"])
def test_a_stack_keeps_places_and_flux_and_agrees_with_drizzle(distortion, tmp_path, command):
    systems, out = sky.write_dithers(tmp_path, STARS, distortion), tmp_path / "out.fits"
    finished = command("reconstruct --transforms wcs --method stack -o", out, tmp_path)
    assert (finished.status, finished.err) == (0, "")
    position, flux = errors(out)
    assert position < 0.05 and flux < 0.01
    drizzle, output = Drizzle(out_shape=(192, 192)), WCS(fits.getheader(out))
    for index, system in enumerate(systems):
        frame = fits.getdata(tmp_path / f"{index}.fits").astype(np.float32)
        landed = output.world_to_pixel(system.pixel_to_world(*np.indices(frame.shape)[::-1]))
        drizzle.add_image(frame, exptime=1, pixmap=np.stack(landed, axis=-1))
    inner = np.s_[20:-20, 20:-20]
    assert relative_error(fits.getdata(out)[inner], drizzle.out_img[inner]) < 0.005
    assert relative_error(fits.getdata(out, "WHT")[inner], 4 * drizzle.out_wht[inner]) < 0.02


@pytest.mark.parametrize("method", ["stack", "auto"])
def test_refining_corrects_the_pointing(method, tmp_path):
    sky.write_dithers(tmp_path, STARS, "SIP", pointing=1.5)
    burst = gpusr.read_frames(tmp_path)
    gpusr.reconstruct(burst, "wcs", method="stack").save(tmp_path / "given.fits")
    gpusr.reconstruct(burst, "wcs", method=method, refine=True).save(tmp_path / "refined.fits")
    position, flux = errors(tmp_path / "refined.fits")
    assert errors(tmp_path / "given.fits")[0] > 0.15 and position < 0.05 and flux < 0.02


def test_back_ends_tiles_and_regions_agree(tmp_path, backend, monkeypatch, command):
    sky.write_dithers(tmp_path, STARS, "TPV")
    burst, options = gpusr.read_frames(tmp_path), {"method": "stack", "photometric": "none"}
    whole = gpusr.reconstruct(burst, "wcs", backend="cpu", **options)
    monkeypatch.setattr(plan, "LARGEST_SIDE", 80)
    part = gpusr.reconstruct(burst, "wcs", backend=backend, roi=(8, 12, 80, 76), **options)
    assert relative_error(part.image[6:-6, 6:-6], whole.image[30:170, 22:170]) < 1e-4
    part.save(tmp_path / "part.fits")
    assert errors(tmp_path / "part.fits")[0] < 0.05
    if backend == "gl":
        assert command("compare --transforms wcs", tmp_path).status == 0


@pytest.mark.parametrize(
    "fault", [{"CTYPE1": "LINEAR", "CTYPE2": "LINEAR"}, {"CTYPE1": "RA---XYZ"}, {"CRVAL1": None}]
)
def test_a_frame_without_a_usable_wcs_is_named(fault, tmp_path, command):
    sky.write_dithers(tmp_path, STARS[:1], "none")
    for key, value in fault.items():
        if value is None:
            fits.delval(tmp_path / "3.fits", key)
        else:
            fits.setval(tmp_path / "3.fits", key, value=value)
    finished = command("reconstruct --transforms wcs -o", tmp_path / "out.fits", tmp_path)
    assert finished.status == 1 and "3.fits has no usable WCS" in finished.err


def test_a_frame_of_another_field_is_left_out(tmp_path, small):
    sky.write_dithers(tmp_path, STARS[:4], "none")
    fits.setval(tmp_path / "2.fits", "CRVAL1", value=330.0)
    with pytest.warns(UserWarning, match="2.fits is left out: its WCS puts it outside"):
        gpusr.reconstruct(gpusr.read_frames(tmp_path), "wcs", method="stack")
    with pytest.raises(ValueError, match=r"frame 0 has no usable WCS \(it is not from a FITS file"):
        gpusr.reconstruct(small.frames, "wcs")


def test_weight_maps_are_inverse_variances_and_no_frames(tmp_path, command):
    sky.write_dithers(tmp_path, STARS[:1], "none")
    for index in range(6):
        with fits.open(tmp_path / f"{index}.fits", "update") as units:
            units[0].data[:] = index
            weights = np.full(units[0].shape, (index + 1) * 1e-7, np.float32)
        weights[0, :2] = np.nan, -1
        fits.writeto(tmp_path / f"{index}_weight.fits", weights)
    line = "reconstruct --transforms wcs --method stack --photometric none --frames 0:5 --force -o"
    assert "5 of 5 frames" in command(line, tmp_path / "out.fits", tmp_path, "--masks", tmp_path).out
    assert fits.getdata(tmp_path / "out.fits")[96, 96] == pytest.approx(
        np.average(range(5), weights=range(1, 6)), 1e-3
    )
    (tmp_path / "1_weight.fits").unlink()
    assert (
        "no weight map for 1.fits" in command(line, tmp_path / "out.fits", tmp_path, "--masks", tmp_path).err
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["stack", "auto"])
def test_real_dithers_give_one_pair_of_sources(data, tmp_path, command, method):
    folder, out = data / "dither-wcs", tmp_path / "out.fits"
    command(f"reconstruct --transforms wcs --method {method} -o", out, folder / "deep2r*", "--masks", folder)
    image = ndimage.gaussian_filter(fits.getdata(out).astype(float), 1)
    image -= np.median(image)
    assert np.sum((image == ndimage.maximum_filter(image, 5)) & (image > 0.2 * image.max())) == 2
