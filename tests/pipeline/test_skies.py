"""Star fields with what spoils real ones: rays, clouds, hot pixels, bleeding and mixed exposure times."""

import cv2
import numpy as np
import pytest
from scipy.special import ndtr

import gpusr
from gpusr.geometry.homography import apply, translation

pytestmark = pytest.mark.filterwarnings("ignore:too little sub-pixel variety", "ignore:took out")
SIDE = 128
SKY = 200
WELL = 65535
EACH_METHOD = pytest.mark.parametrize(
    "options", [{}, {"method": "stack", "reject": True}], ids=["auto", "stack"]
)


def catalogue(random, faintest=3000, brightest=60_000):
    """Rows of x, y and flux, far enough apart for apertures."""
    places = np.mgrid[16:120:16, 16:120:16].reshape(2, -1).T + random.uniform(-3, 3, (49, 2))
    return np.column_stack([places, faintest * (brightest / faintest) ** random.random(49)])


def starlight(stars, transform, sigma=0.7):
    """Gaussians, integrated over each pixel."""
    x, y = apply(np.linalg.inv(transform), stars[:, :2]).T
    across, down = (np.diff(ndtr((np.arange(SIDE + 1) - 0.5 - each[:, None]) / sigma)) for each in (x, y))
    return (down * stars[:, 2:]).T @ across


def dithers(random, count):
    return translation(*(random.uniform(-4, 4, (2, count)) * (np.arange(count) > 0)))


def exposed(random, light):
    return np.float32(random.poisson(light) + random.normal(0, 3, np.shape(light)))


def with_rays(random, frames):
    """Short tracks on about 2 % of the pixels."""
    for frame in frames:
        for _ in range(100):
            angle = random.uniform(0, 7)
            track = random.uniform(0, SIDE, 2) + np.outer(
                range(random.integers(1, 6)), [np.sin(angle), np.cos(angle)]
            )
            frame[*(track.T.astype(int) % SIDE)] += 10 ** random.uniform(2.4, 3.5)
    return frames


def distances(stars):
    """(n, H, W), in frame pixels, on a result at zoom 2."""
    rows, columns = (np.indices((2 * SIDE, 2 * SIDE)) - 0.5) / 2
    return np.hypot(columns - stars[:, 0, None, None], rows - stars[:, 1, None, None])


def fluxes(image, stars, radius=4):
    """Over the true ones."""
    return (
        np.array([(image - np.median(image))[each < radius].sum() / 4 for each in distances(stars)])
        / stars[:, 2]
    )


@EACH_METHOD
@pytest.mark.parametrize("count", [4, 7])
def test_few_dithers_lose_their_rays(count, options):
    random = np.random.default_rng(count)
    stars, transforms = catalogue(random), dithers(random, count)
    frames = with_rays(random, exposed(random, [SKY + starlight(stars, each) for each in transforms]))
    image = gpusr.reconstruct(frames, transforms, backend="cpu", **options).image
    sky = (distances(stars).min(axis=0) > 4.5)[16:-16, 16:-16]
    assert np.sum(image[16:-16, 16:-16][sky] > SKY + 80) <= 4
    assert np.sum(np.abs(fluxes(image, stars) - 1)[stars[:, 2] > 8000] > 0.05) <= 2


@EACH_METHOD
@pytest.mark.parametrize("has_rays", [False, True])
def test_sharp_stars_on_few_mosaics_are_not_taken_for_rays(has_rays, options):
    random = np.random.default_rng(0)
    stars, transforms = catalogue(random, 10_000), dithers(random, 6)
    frames = exposed(random, [SKY + starlight(stars, each, 0.6) for each in transforms])
    frames = with_rays(random, frames) if has_rays else frames
    image = gpusr.reconstruct(frames, transforms, cfa="RGGB", backend="cpu", **options).image
    shares = fluxes(image[..., 1], stars)
    assert np.median(shares) == pytest.approx(1, abs=0.02) and shares.min() > 0.8


def test_the_sharp_frames_of_changing_seeing_are_not_taken_for_rays():
    random = np.random.default_rng(0)
    stars, transforms = catalogue(random, 10_000), dithers(random, 10)
    light = [SKY + starlight(stars, each, random.uniform(0.65, 1.2)) for each in transforms]
    frames = with_rays(random, exposed(random, light))
    image = gpusr.reconstruct(frames, transforms, method="stack", reject=True, backend="cpu").image
    assert np.median(fluxes(image, stars)) == pytest.approx(1, abs=0.015)


@EACH_METHOD
@pytest.mark.filterwarnings("ignore:.*hardly counts")
def test_clouds_leave_no_mottle_though_the_first_frames_have_them(options):
    random = np.random.default_rng(0)
    stars, transforms = catalogue(random), dithers(random, 10)
    light = np.array([SKY + starlight(stars, each) for each in transforms])
    for index in (0, 1, 2, 7):
        blotches = cv2.GaussianBlur(random.normal(size=(SIDE, SIDE)), None, 12)
        cloud = 0.7 * ndtr(blotches / blotches.std())
        light[index] += cloud * (500 - light[index])
    with pytest.warns(UserWarning, match="differs over much of the picture"):
        image = gpusr.reconstruct(exposed(random, light), backend="cpu", **options).image
    sky = np.float32(distances(stars).min(axis=0) > 4.5)
    level = cv2.GaussianBlur(image * sky, None, 8) / cv2.GaussianBlur(sky, None, 8)
    assert level[16:-16, 16:-16].std() < 1.5
    np.testing.assert_allclose(fluxes(image, stars), 1, atol=0.06)


@pytest.mark.parametrize("seed", range(3))
def test_hot_pixels_on_a_mosaic_call_for_no_mesh(seed):
    random = np.random.default_rng(seed)
    stars = catalogue(random, 1000)
    colours = np.array([0.6, 1, 0.5])[(np.indices((SIDE, SIDE)) % 2).sum(axis=0)]
    hot = (random.random((SIDE, SIDE)) < 0.004) * random.uniform(300, 20_000, (SIDE, SIDE))
    frames = exposed(
        random, [colours * (SKY + starlight(stars, each, 1)) + hot for each in dithers(random, 4)]
    )
    assert gpusr.reconstruct(frames, cfa="RGGB", psf=0, backend="cpu").facts["settings"]["scene"] == "flat"


def test_a_hot_pixel_beside_a_star_does_not_become_another():
    random = np.random.default_rng(0)
    stars, transforms = catalogue(random, 30_000), dithers(random, 12)
    colours = np.array([0.6, 1, 0.5])[(np.indices((SIDE, SIDE)) % 2).sum(axis=0)]
    hot = np.zeros((SIDE, SIDE))
    x, y = np.rint(stars[::2, :2] + [3, 1]).astype(int).T
    hot[y, x] = 4000
    light = np.array([colours * (SKY + starlight(stars, each, 1)) for each in transforms])
    frames = exposed(random, light)
    clean, spoiled = (
        gpusr.reconstruct(each, cfa="RGGB", backend="cpu").image for each in (frames, frames + hot)
    )
    assert (spoiled - clean)[clean[..., 1] < 5 * SKY].max() < 300


def test_the_clipped_cores_of_stars_are_not_worn_below_the_well():
    random = np.random.default_rng(0)
    stars, transforms = catalogue(random), dithers(random, 8)
    stars[::4, 2] = 400_000
    frames = np.minimum(exposed(random, [SKY + starlight(stars, each) for each in transforms]), WELL)
    result = gpusr.reconstruct(frames, transforms, psf=0, backend="cpu")
    with result.operator(backend="cpu") as operator:
        predicted = operator.forward(result.image)
    assert np.quantile(predicted[frames == WELL], 0.1) > 0.95 * WELL


@pytest.mark.parametrize("cfa", [None, "RGGB"])
def test_a_saturated_star_is_no_ring(cfa):
    random = np.random.default_rng(0)
    stars, transforms = catalogue(random), dithers(random, 8)
    stars[::4, 2] = 5e6
    frames = np.minimum(exposed(random, [SKY + starlight(stars, each, 1.1) for each in transforms]), WELL)
    image = np.atleast_3d(gpusr.reconstruct(frames, transforms, cfa=cfa, backend="cpu").image).mean(axis=2)
    for distance in distances(stars[::4]):
        assert image[distance < 1].min() > max(WELL, 0.75 * image[distance < 4].max())


def test_bleed_trails_do_not_hold_turned_frames_upright():
    random = np.random.default_rng(0)
    stars = catalogue(random)
    stars[[17, 31], 2] = 2e6
    turns = [
        np.vstack([cv2.getRotationMatrix2D((64, 64), 20 * (each // 2), 1), [0, 0, 1]]) for each in range(6)
    ]
    transforms = dithers(random, 6) @ turns
    frames = np.minimum(exposed(random, [SKY + starlight(stars, each) for each in transforms]), WELL)
    for frame, transform in zip(frames, transforms, strict=True):
        for x, y in np.rint(apply(np.linalg.inv(transform), stars[[17, 31], :2])).astype(int):
            frame[y - 20 : y + 20, x - 1 : x + 1] = WELL
    with pytest.warns(UserWarning, match="bleed"):
        result = gpusr.reconstruct(frames, method="stack", reject=True, backend="cpu")
    points = stars[[0, -1], :2]
    assert np.abs(apply(result.transforms, points) - apply(transforms, points)).max() < 0.2
    assert result.facts["settings"]["scene"] == "flat"


@pytest.mark.parametrize("method", ["stack", "paper", "auto"])
def test_a_star_that_only_the_long_exposures_saturate_keeps_its_flux(method, tmp_path):
    random = np.random.default_rng(0)
    stars, transforms = catalogue(random, 3000, 20_000), dithers(random, 8)
    stars[24, 2] = 150_000
    light = [time * (SKY + starlight(stars, each)) for time, each in zip([6, 1] * 4, transforms, strict=True)]
    result = gpusr.reconstruct(np.uint16(exposed(random, light).clip(0, WELL)), method=method, backend="cpu")
    result.save(tmp_path / "out.npy")  # Its peak lies beyond the frames' own type.
    assert fluxes(np.load(tmp_path / "out.npy"), stars)[24] == pytest.approx(6, rel=0.04)


def test_a_drift_without_dither_is_named():
    random = np.random.default_rng(0)
    stars = catalogue(random, 500, 5000)
    dark = 8 * random.lognormal(0, 1, (SIDE, SIDE))
    transforms = translation(0.4 * np.arange(12), 0.2 * np.arange(12))
    frames = exposed(random, [SKY + dark + starlight(stars, each) for each in transforms])
    with pytest.warns(UserWarning, match="walking noise"):
        gpusr.reconstruct(frames, method="stack", reject=True, backend="cpu")
