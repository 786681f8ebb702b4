"""Frames of different exposure."""

import numpy as np
import pytest
import tifffile
from PIL import Image

import gpusr
from bursts import scene, simulate
from cameras import write_dng
from gpusr.camera.colour import decode_srgb
from needs import as_bytes

INNER = np.s_[12:-12, 12:-12]


@pytest.fixture(scope="module")
def room():
    """Nine frames in linear light, whose right side is 60 times as bright as their left."""
    picture = 0.1 + decode_srgb(scene("astronaut", True))
    return simulate(
        picture * np.interp(np.arange(picture.shape[1]), [90, 120], [0.05, 3])[:, None], 9, size=160, noise=0
    )


def exposed(light, stops, seed=0):
    electrons = 3000 * light.clip(0) * 2.0 ** np.reshape(stops, (-1, 1, 1, 1))
    random = np.random.default_rng(seed)
    return (random.poisson(electrons) + random.normal(0, 5, electrons.shape)) / 3000


def through_a_camera(light):
    """A curve with more contrast than sRGB's."""
    light = light.clip(0, 1) ** 0.8
    return as_bytes(1.4 * light / (light + 0.4))


def raw_result(folder, frames, **options):
    folder.mkdir()
    for index, frame in enumerate(frames):
        write_dng(folder / f"{index}.dng", frame)
    return gpusr.reconstruct(gpusr.read_frames(folder), develop=False, backend="cpu", **options)


def test_a_raw_bracket_has_right_highlights_and_cleaner_shadows(room, tmp_path):
    frames = exposed(room.frames, [0, -2, 2] * 3)
    whole, middle = raw_result(tmp_path / "all", frames), raw_result(tmp_path / "middle", frames[::3])
    truth, images = room.truth[INNER], [each.image[INNER] / 65535 for each in (whole, middle)]
    bright, dark = truth.min(axis=2) > 1.3, truth.max(axis=2) < 0.06
    assert whole.facts["settings"]["bracket_stops"] == pytest.approx(4, abs=0.06)
    assert images[0][bright].mean(axis=0) == pytest.approx(truth[bright].mean(axis=0), rel=0.02)
    assert np.std((images[0] - truth)[dark]) < 0.8 * np.std((images[1] - truth)[dark])
    whole.save(tmp_path / "out.dng")
    with tifffile.TiffFile(tmp_path / "out.dng") as file:
        stops, stored = np.divide(*file.pages[0].tags[50730].value), file.pages[0].pages[0].asarray()
    assert stored.dtype == np.float32
    assert 2**stops * stored[INNER][bright][:, 1].mean() == pytest.approx(
        (truth[bright] @ [0.1, 0.75, 0.15]).mean(), rel=0.02
    )


def test_the_camera_s_curve_is_undone_and_the_picture_is_tone_mapped(room, command, tmp_path):
    stops = np.array([-5, -2, 1, 4])
    for index, frame in enumerate(through_a_camera(exposed(room.frames[[1, 2, 0, 3]], stops))):
        exif = Image.Exif()
        exif[0x8769] = {0x829A: 2.0 ** stops[index] / 16}
        Image.fromarray(frame).save(tmp_path / f"{index}.png", exif=exif)
    line = "reconstruct --reference 2 --backend cpu", tmp_path, "-o"
    assert "4 of 4 frames" in command(*line, tmp_path / "linear.npy").out
    ratios, truth = (np.load(tmp_path / "linear.npy") / room.truth)[INNER], room.truth[INNER]
    assert np.median(ratios[truth > 1]) == pytest.approx(np.median(ratios[truth < 0.03]), rel=0.1)
    assert "tone-mapped" in command(*line, tmp_path / "shown.png").err
    shown = np.array(Image.open(tmp_path / "shown.png"))
    assert 50 < np.median(shown[:, :60]) < np.median(shown[:, 110:]) < 235


def test_a_black_first_frame_gives_way_to_a_well_exposed_one(room):
    result = gpusr.reconstruct(
        through_a_camera(exposed(room.frames[:4], [-8, -4, 0, 3])), zoom=1, backend="cpu"
    )
    assert result.registration.used.all()
    assert result.registration.reference in (1, 2)


@pytest.mark.parametrize("kind", ["linear", "processed"])
def test_a_thing_that_moves_leaves_no_ghost(kind, room):
    light, stops = room.frames[:3].copy(), [0, -2, 2]
    light[1, 20:32, 10:22], light[2, 50:62, 10:22], light[1, 34:46, 58:70] = 0.3, 0.1, 0.02

    def solved(frames):
        frames = exposed(frames, stops)
        frames = through_a_camera(frames) if kind == "processed" else np.float32(frames.clip(None, 1))
        return gpusr.reconstruct(frames, room.transforms[:3], zoom=2, backend="cpu").image

    still, moving = solved(room.frames[:3]), solved(light)
    for place in (np.s_[44:60, 24:40], np.s_[104:120, 24:40]):
        # The things are over ten times as bright as the shadow, where only noise may differ.
        assert moving[place].mean() == pytest.approx(still[place].mean(), rel=0.25)
    # Where the reference is clipped, it still shows that nothing dark is there.
    assert moving[74:86, 122:134].mean() > 0.5 * min(
        still[74:86, 122:134].mean(), 255 if kind == "processed" else 1
    )


def test_a_bracket_resumes_and_agrees_on_cupy(room, cuda, tmp_path):
    frames = through_a_camera(exposed(room.frames[:3, :48], [0, -2, 2]))
    motion = room.transforms[:3]
    first, again = (
        gpusr.reconstruct(frames, motion, method="stack", backend="gl-gather", checkpoint=tmp_path)
        for _ in range(2)
    )
    plain = gpusr.reconstruct(frames, motion, method="stack", backend="cpu")
    assert again.facts["resumed"] and again.facts["settings"]["bracket_stops"] > 3
    assert np.array_equal(first.image, again.image)
    assert np.allclose(first.image, plain.image, rtol=0.01, atol=0.01)


@pytest.mark.quality
def test_the_real_bracket_shows_window_and_room(data, tmp_path):
    result = gpusr.reconstruct(gpusr.read_frames(data / "bracket"), zoom=1)
    with pytest.warns(UserWarning, match="tone-mapped"):
        result.save(tmp_path / "out.png")
    shown = np.array(Image.open(tmp_path / "out.png"))
    red, green, blue = shown[50:75, 385:435].mean(axis=(0, 1))
    assert result.registration.used.all()
    assert red <= green <= blue < 254
    assert np.median(shown[100:400, :240]) > 45
