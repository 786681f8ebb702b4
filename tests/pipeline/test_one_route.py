"""Bursts, brackets and fields share their estimation, so no frame switches it for the rest."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from astropy.io import fits
from PIL import Image

import gpusr
from bursts import simulate
from cameras import write_dng
from gpusr.camera.colour import encode_srgb
from gpusr.diagnostics.simulation import psnr
from gpusr.estimation.noise import refitting
from gpusr.pipeline.estimation import STEPS
from gpusr.priors.edge_preserving import TYPICAL_DAMPING
from gpusr.tiling.plan import Planner
from needs import as_bytes
from shots import SIDE, cluster, score, shoot
from sky import plain_wcs

pytestmark = pytest.mark.filterwarnings("ignore:too little sub-pixel variety")
PAN = [*cluster(3), *cluster(3, 64, 1), *cluster(3, 128, 2)]
THREE_GROUPS = [*cluster(6), *cluster(6, 64, 1), *cluster(6, 128, 2)]


def solved(frames, *transforms, **options):
    return gpusr.reconstruct(frames, *transforms, **{"backend": "cpu"} | options)


def tiled_and_whole(monkeypatch, frames, **options):
    plan = Planner.plan
    for side in (64, 1024):
        monkeypatch.setattr(Planner, "plan", lambda *given, side=side: replace(plan(*given), side=side))
        yield solved(frames, extent="union", **options).image


def stops_of(result):
    return result.facts["settings"]["bracket_stops"]


def exposed(frames, stops):
    """As a camera stores them. At 0 stops the brightest parts clip."""
    factors = 2.0 ** np.reshape(stops, (-1,) + (1,) * (frames.ndim - 1))
    return as_bytes((2 * frames.clip(0) ** 2.2 * factors) ** (1 / 2.2))


@pytest.mark.quality
@pytest.mark.parametrize("parallax", [0, 1.5])
def test_a_frame_a_little_further_off_changes_little(parallax):
    near, far = (
        solved(shoot([*cluster(10), (share * SIDE, 1)], parallax=parallax), extent="union")
        for share in (0.46, 0.54)
    )
    assert ["adjust_overlaps" in each.facts["skipped"] for each in (near, far)] == [True, False]
    assert far.facts["settings"]["local_motion"] == bool(parallax)
    assert score(far) == pytest.approx(score(near), abs=0.5)


@pytest.mark.quality
@pytest.mark.parametrize("parallax", [0, 1.5])
def test_the_search_for_rays_among_few_frames_changes_little(parallax, monkeypatch):
    frames = shoot(cluster(refitting.FEW_FRAMES), parallax=parallax)
    few = score(solved(frames))
    monkeypatch.setattr(refitting, "FEW_FRAMES", 0)
    assert score(solved(frames)) == pytest.approx(few, abs=0.1)


@pytest.mark.quality
def test_the_frame_that_starts_the_search_for_a_pattern_changes_little():
    frames = shoot(cluster(5))
    four, five = solved(frames[:4]), solved(frames)
    assert ["separate_pattern" in each.facts["skipped"] for each in (four, five)] == [True, False]
    assert score(five) == pytest.approx(score(four), abs=0.5)


@pytest.mark.quality
def test_a_frame_a_little_darker_changes_little():
    """Between these gains lie the steps to mixed exposures, and to aligning through a common range."""
    scores = []
    for gain in (0.7, 0.64, 0.58, 0.52):
        frames = 1.3 * shoot(cluster(10))
        frames[4] *= gain
        result = solved(frames.clip(0, 1))
        assert stops_of(result) is None
        result.image[:] /= 1.3
        scores.append(score(result))
    assert np.abs(np.diff(scores)).max() < 0.5


@pytest.mark.quality
def test_registering_first_costs_nothing():
    frames = shoot(cluster(10), parallax=1.5, blurs={3: 1.5})
    result = solved(frames, gpusr.register(frames))
    assert result.facts["frames"][3]["blur"][0] == pytest.approx(1.5, abs=0.3)
    assert score(result) > score(solved(frames)) - 0.2


def test_shake_and_fringes_are_found_all_over_a_field():
    blurs = {2: 1.5, 8: 1.5, 14: 2}
    facts = solved(shoot(THREE_GROUPS, blurs=blurs, fringe=1), extent="union").facts
    found = [each["blur"][0] if each["blur"] else 0 for each in facts["frames"]]
    np.testing.assert_allclose(found, [blurs.get(index, 0) for index in range(18)], atol=0.4)
    assert facts["settings"]["colour_shift"] == pytest.approx(0.5, abs=0.1)


@pytest.mark.quality
def test_meshes_sharpen_the_far_end_of_a_field():
    frames = shoot(THREE_GROUPS, parallax=1.5)
    with_meshes, without = (solved(frames, extent="union", local_motion=each) for each in (None, False))
    assert score(with_meshes) > score(without) + 3
    assert with_meshes.rejected[20:-20, -120:-20].mean() < without.rejected[20:-20, -120:-20].mean() / 2


def test_hot_pixels_are_found_in_a_field():
    frames = shoot(THREE_GROUPS[:12])
    frames[:, *np.random.default_rng(0).integers(8, SIDE - 8, (2, 30))] = 1.5
    with pytest.warns(UserWarning, match="hot pixels.*a stack without --reject"):
        result = solved(frames, extent="union", method="stack", reject=True)
    assert np.nanmax(result.image) < 1


def test_a_field_with_meshes_resumes(tmp_path):
    frames = shoot([*cluster(3), *cluster(3, 64, 1)], parallax=1.5)
    first, again = (solved(frames, extent="union", checkpoint=tmp_path, zoom=1.5) for _ in range(2))
    assert again.facts["resumed"] and again.facts["settings"]["local_motion"]
    np.testing.assert_array_equal(first.image, again.image)


def test_register_places_a_scan_and_a_bracket(tmp_path):
    places = np.array([(0, 0), (60.3, 1.2), (120.6, -0.7), (180.1, 0.4)])
    for index, frame in enumerate(shoot(places)):  # Their world coordinates must play no part.
        fits.writeto(tmp_path / f"{index}.fits", frame, plain_wcs(SIDE).to_header())
    np.testing.assert_allclose(
        gpusr.register(gpusr.read_frames(tmp_path)).transforms[:, :2, 2], places, atol=0.3
    )
    places = cluster(5)
    found = gpusr.register(exposed(shoot(places), [0, -5, -2.5, 2, 4]), motion="translation")
    np.testing.assert_allclose(found.transforms[:, :2, 2], places, atol=0.3)


@pytest.mark.parametrize("dark", [-1.5, -2.2, -4])
def test_a_burst_with_a_dark_frame_keeps_its_units(dark, tmp_path):
    frames = exposed(shoot(cluster(10)), np.where(np.arange(10) == 4, dark, 0))
    result = solved(frames, method="stack")
    assert stops_of(result) is None and result.registration.used.all()
    assert np.median(result.image) == pytest.approx(np.median(frames[0]), abs=1.5)
    with pytest.warns(UserWarning, match="clips .* --bracket"):
        result.save(tmp_path / "out.png")


def test_the_user_decides_what_is_a_bracket():
    frames = shoot(cluster(6))
    bracket, burst = exposed(frames, [0, -2, 2] * 2), exposed(frames, [0, 0, 0, 0, 0, -2])
    assert stops_of(solved(bracket, method="stack")) == pytest.approx(4, abs=0.3)
    assert stops_of(solved(burst, method="stack", bracket=True)) == pytest.approx(2, abs=0.3)
    plain = solved(bracket, method="stack", bracket=False)
    assert stops_of(plain) is None and np.median(plain.image) == pytest.approx(np.median(bracket[0]), abs=2)
    with pytest.raises(ValueError, match="photometric"):
        solved(bracket, bracket=True, photometric="none")


def test_a_white_car_makes_no_bracket():
    frames = 0.5 * shoot(np.zeros((6, 2)))
    for index in range(3):
        frames[index, 20:60, 30 * index : 30 * index + 25] = 1.15
    frames *= np.float32([1, 0.8, 0.6, 0.7, 0.85, 1])[:, None, None]
    assert stops_of(solved(as_bytes(frames), [np.eye(3)] * 6, method="stack")) is None


def test_a_white_thing_that_only_the_longer_exposures_show_makes_no_bracket():
    frames = 0.5 * shoot(np.zeros((6, 2))) * np.reshape([1, 1, 1, 0.65, 0.65, 0.65], (-1, 1, 1))
    frames[:3, 40:65, 20:55] = 1
    assert stops_of(solved(as_bytes(frames), [np.eye(3)] * 6, method="stack")) is None


def test_a_night_bracket_of_nine_stops_is_merged():
    places = cluster(4)
    light = 0.01 * shoot(places, noise=0.001).clip(0) ** 2.2
    for frame, (x, y) in zip(light, places, strict=True):
        rows, columns = np.indices(frame.shape)
        for lamp in ((30, 40), (70, 25)):
            frame += 3 * np.exp(-((columns + x - lamp[0]) ** 2 + (rows + y - lamp[1]) ** 2) / 1.5)
    frames = as_bytes(encode_srgb(np.minimum(light * 2.0 ** np.reshape([3, -3, 0, 6], (-1, 1, 1)), 1)))
    result = solved(frames, method="stack")
    assert result.registration.used.all() and stops_of(result) == pytest.approx(9, abs=1)


def test_a_lamp_that_every_exposure_clips_is_as_bright_as_the_shortest_shows():
    places = cluster(3)
    light = 0.8 * shoot(places).clip(0) ** 2.2
    rows, columns = np.indices((SIDE, SIDE))
    for frame, (x, y) in zip(light, places, strict=True):
        frame[np.hypot(columns + x - 40, rows + y - 40) < 8] = 30
    frames = np.uint16(65535 * (light * np.reshape([1, 1 / 8, 4], (-1, 1, 1))).clip(0, 1))
    assert solved(frames, reference=0).image[72:90, 72:90].min() > 0.9 * 8 * 65535


def test_a_bracket_that_the_camera_sharpened_gets_a_stronger_prior():
    """One frame for each exposure leaves no halves to choose λ by, so it follows the model's own error."""
    assert solved(exposed(shoot(cluster(3)), [0, -2, 1.5])).facts["settings"]["damping"] == TYPICAL_DAMPING
    frames, _, truth = simulate("chelsea", 3, size=192, colour=True, noise=0.003)
    frames = exposed(frames, [0, -2, 2])
    sharpened = np.array(
        [cv2.addWeighted(each, 2, cv2.GaussianBlur(each, None, 1), -1, 0) for each in frames]
    )
    chosen, typical = (
        psnr((solved(sharpened, reference=0, damping=each).image / 255 / 2).clip(0) ** (1 / 2.2), truth, 12)
        for each in (None, TYPICAL_DAMPING)
    )
    assert chosen > typical + 0.3


def test_a_glint_in_the_shortest_exposure_alone_leaves_what_the_others_measured():
    light = 0.2 * shoot(np.zeros((3, 2)), noise=0.001)
    light[:, :20] = np.linspace(0.2, 3, SIDE)
    frames = np.uint16(65535 * (light * np.reshape([1, 1 / 4, 4], (-1, 1, 1))).clip(0, 1))
    frames[1, 50:70, 40:60] = 65535
    result = solved(frames, [np.eye(3)] * 3, reference=0, bracket=True, psf=0, local_motion=False)
    binned = cv2.resize(result.image / 65535, (SIDE, SIDE), interpolation=cv2.INTER_AREA)
    assert np.abs(binned - light[0])[53:67, 43:57].max() < 0.003


def test_a_bracketed_pan_is_merged():
    result = solved(exposed(shoot(PAN), [0, -2, 1.5] * 3), extent="union", method="stack")
    assert stops_of(result) == pytest.approx(3.5, abs=0.3)
    result.image[:] = (result.image / 255 / 2).clip(0) ** (1 / 2.2)
    assert min(score(result, x) for x in (0, 64, 128)) > 30


@pytest.mark.parametrize(("method", "largest"), [("auto", 12), ("stack", 1)])
def test_tiles_of_a_pan_agree_though_some_lack_the_shortest_exposure(method, largest, monkeypatch):
    frames = exposed(shoot(PAN), [0, -2, 1.5, 0, 1.5, 1.5, 1.5, 0, 1.5])
    tiled, whole = tiled_and_whole(monkeypatch, frames, method=method)
    difference = np.abs(tiled - whole)  # in grey levels, of about 320
    assert np.nanmax(difference) < largest and np.nanmean(difference) < largest / 100


def test_tiles_of_a_stack_agree_on_how_noisy_each_frame_is(monkeypatch):
    frames = shoot(PAN)
    frames[3:] += np.random.default_rng(0).normal(size=frames[3:].shape) * np.reshape(
        [0.02, 0.05, 0.08] * 2, (-1, 1, 1)
    )
    tiled, whole = tiled_and_whole(monkeypatch, frames, method="stack", reject=True)
    assert np.nanmean(np.abs(tiled - whole)) < 1e-4


def test_the_edge_of_a_shorter_exposure_leaves_no_hole_in_a_highlight():
    frames = shoot(PAN)
    bracket = solved(exposed(frames, [-2, -2, 0, 0, 0, 0, 1.5, 1.5, 0]), extent="union", method="stack")
    unclipped = solved(frames, bracket.registration.transforms, extent="union", method="stack")
    assert not np.isnan(bracket.image[unclipped.coverage > 0.9]).any()


def test_a_bracket_is_merged_by_its_wcs(tmp_path):
    places = cluster(3)
    for index, (frame, place, gain) in enumerate(zip(shoot(places), places, (2, 0.5, 6), strict=True)):
        system = plain_wcs(SIDE)
        system.wcs.crpix -= place
        fits.writeto(tmp_path / f"{index}.fits", np.minimum(gain * frame, 1), system.to_header())
    result = solved(gpusr.read_frames(tmp_path), "wcs", method="paper")
    result.image[:] /= 2
    assert stops_of(result) == pytest.approx(np.log2(12), abs=0.15) and score(result) > 33


def into_the_sun():
    """Linear frames of a pan whose light grows eightfold, each exposed so that nothing clips."""
    places = np.array([(30 * index, index % 2) for index in range(6)])
    return (0.6 + 0.35 * shoot(places)) ** 2.2 * 8 ** ((np.arange(SIDE) - SIDE) / 246)


def test_a_pan_that_follows_the_light_is_tone_mapped_or_kept_in_floats(tmp_path):
    result = solved(as_bytes(into_the_sun() ** (1 / 2.2)), extent="union", method="stack", zoom=1)
    assert stops_of(result) is None and np.nanmax(result.image) > 300
    with pytest.warns(UserWarning, match="tone-mapped"):
        result.save(tmp_path / "out.png")
    assert np.mean(np.array(Image.open(tmp_path / "out.png"))[..., 0] >= 254) < 0.01
    result.save(tmp_path / "out.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), result.image)


def test_a_raw_pan_that_follows_the_light_is_not_clipped(tmp_path):
    for index, frame in enumerate(into_the_sun()):
        write_dng(tmp_path / f"{index}.dng", cv2.merge([frame] * 3))
    result = solved(gpusr.read_frames(tmp_path), extent="union", method="stack", zoom=1)
    assert np.nanmax(result.image) > 1.3 * 65535


def test_a_higher_iso_gathers_no_more_light(tmp_path):
    """Two frames that were only amplified must not outweigh the rest, as longer exposures would."""
    clean = 0.2 * shoot(np.zeros((4, 2)), noise=0)
    noisy = clean + np.random.default_rng(0).normal(0, 0.004, clean.shape)
    errors = {}
    for cards in ("ISOSPEED", "EXPTIME"):
        (tmp_path / cards).mkdir()
        for index, (frame, gain) in enumerate(zip(noisy, (1, 1, 1, 4), strict=True)):
            header = fits.Header({"EXPTIME": 1, "ISOSPEED": 100})
            header[cards] *= gain
            fits.writeto(tmp_path / cards / f"{index}.fits", np.float32(gain * frame), header)
        result = solved(gpusr.read_frames(tmp_path / cards), [np.eye(3)] * 4, method="stack", zoom=1)
        errors[cards] = np.std(result.image - clean[0])
    assert errors["ISOSPEED"] == pytest.approx(0.004 / 2, rel=0.05) and errors["EXPTIME"] > 0.0022
    assert result.facts["frames"][3]["exposure"] == {"seconds": 4, "f_number": None, "iso": 100}


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"method": "paper", "reject": False}, "--no-reject has no effect"),
        ({"method": "paper", "local_motion": False}, "--no-local-motion has no effect"),
        ({"method": "lanczos", "bracket": True}, "--bracket has no effect"),
        ({"method": "stack", "bracket": True}, "--bracket adds no range"),
        ({"motion": "homography"}, "--motion homography leaves unfollowed"),
        ({"method": "stack", "reject": True, "roi": (8, 8, 80, 80)}, "two motions"),
    ],
)
def test_what_is_left_undone_is_said(options, said):
    with pytest.warns(UserWarning, match=said):
        solved(shoot(cluster(4), parallax=2.5), **options)


def test_the_report_gives_each_skipped_step_a_reason():
    skipped = solved(shoot(cluster(3)), method="stack").facts["skipped"]
    assert "5 frames" in skipped["separate_pattern"] and "align_to_reference" not in skipped
    assert set(skipped) <= {step.__name__ for step in STEPS}
