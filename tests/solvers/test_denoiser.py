"""The user's own prior."""

import numpy as np
import pytest
from skimage.restoration import denoise_tv_chambolle

import gpusr
import sky
from bursts import scene, simulate
from cameras import write_dng
from gpusr.diagnostics.simulation import psnr
from needs import as_bytes


def total_variation(image, sigma):
    return denoise_tv_chambolle(image, weight=sigma, channel_axis=-1 if image.ndim == 3 else None)


def solved(burst, denoiser, **options):
    return gpusr.reconstruct(
        burst.frames, burst.transforms, denoiser=denoiser, **{"backend": "cpu", "psf": 0} | options
    )


@pytest.mark.parametrize("colour", [False, True])
def test_a_denoiser_beats_none_and_the_stack_in_any_units(colour):
    burst, calls = simulate(scene("astronaut", colour), 8, size=128, noise=0.03), []

    def recording(image, sigma):
        calls.append((image.shape, sigma))
        return total_variation(image, sigma)

    result = solved(burst._replace(frames=1000 * burst.frames + 50), recording)
    score = psnr((result.image - 50) / 1000, burst.truth, 8)
    stack = gpusr.reconstruct(burst.frames, burst.transforms, method="stack").image
    assert score > psnr(solved(burst, lambda image, _: image).image, burst.truth, 8) + 3
    assert score > psnr(stack, burst.truth, 8) + 0.5
    assert calls[-1] == (burst.truth.shape, pytest.approx(30, rel=0.2))
    assert result.facts["assessment"]["verdict"] == "unmeasured"


@pytest.mark.parametrize("kind", ["raw", "srgb"])
def test_a_denoiser_gets_the_frames_own_units(kind, tmp_path):
    burst = simulate(scene("astronaut", True), 6, size=96, noise=0.02)
    options = {"encoding": "srgb"} if kind == "srgb" else {}
    frames = stored = as_bytes(burst.frames)
    if kind == "raw":
        for index, frame in enumerate(burst.frames):
            write_dng(tmp_path / f"{index}.dng", frame, pattern=None)
        frames = gpusr.read_frames(tmp_path)
        stored = frames.frames
    calls = []

    def recording(image, sigma):
        calls.append((np.median(image), sigma))
        return image

    solved(burst._replace(frames=frames), recording, **options)
    level, sigma = calls[-1]
    assert level == pytest.approx(np.median(stored), rel=0.1)
    assert 1 / 3 < sigma / (0.02 * np.ptp(stored)) < 2


def test_a_denoiser_digs_no_pit_beside_a_star():
    field = sky.star_field(sky.star_grid(64, (3e5,)), fwhm=1.2)
    image = gpusr.reconstruct(field.frames, denoiser=lambda image, _: image, backend="cpu").image
    assert image[8:-8, 8:-8].min() > 0  # Without the lower bound it is −4,000.


def test_a_job_resumes_only_with_the_same_denoiser(small, tmp_path, monkeypatch):
    monkeypatch.setattr("gpusr.tiling.plan.LARGEST_SIDE", 48)

    def resumed(factor):
        return solved(
            small, lambda image, sigma: total_variation(image, factor * sigma), checkpoint=tmp_path
        ).facts["resumed_tiles"]

    assert [resumed(1), resumed(1)] == [0, 4]
    with pytest.warns(UserWarning, match="starts afresh"):
        assert resumed(2) == 0


def test_cupy_gives_the_same_image(small, cuda):
    few = small._replace(frames=small.frames[:4, :24, :24], transforms=small.transforms[:4])
    ours, theirs = (solved(few, total_variation, backend=each).image for each in ("gl-gather", "cpu"))
    assert np.abs(ours - theirs).max() < 5e-3


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"denoiser": "tv"}, "give a function"),
        ({"denoiser": total_variation, "method": "stack"}, 'method="auto"'),
        ({"denoiser": total_variation, "variance": True}, "no error bars"),
        ({"denoiser": lambda image, _: image[1:]}, "its image's shape"),
    ],
)
def test_what_cannot_work_is_refused(options, said, small):
    with pytest.raises(ValueError, match=said):
        gpusr.reconstruct(small.frames, small.transforms, **options)
