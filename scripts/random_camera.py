"""Bursts from cameras and scenes that are drawn at random. docs/quality.md describes the score.

A seed fixes a burst, and any seed is as good as another. Nothing here uses gpusr's operator. The truth is the
scene without blur, noise or processing, as seen from the frame that the result names as its reference.
"""

import io
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import av
import cv2
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

import gpusr
from gpusr.diagnostics.simulation import psnr
from looks import crispness, equalised, ring_resolution

SIDE = 240  # of the scene, in its own pixels
FINE = 2  # samples along each of those
BORDER = 18  # of the scene's pixels, left out of the score
CAMERAS = ("raw", "phone", "video", "mono")
DEEP_CAMERAS = ("mono", "raw", "mono", "phone")
SCENES = ("flat", "flat", "tripod", "parallax", "parallax", "walker", "water")
# Any burst can be given one of these on top of what its seed draws.
EXTRAS = ("stars", "seeing", "vignetting", "bracket")
BT601 = np.array([0.299, 0.587, 0.114], np.float32)


class Burst(NamedTuple):
    frames: NDArray
    truths: NDArray  # one for each frame, in 0..1, as displayed
    options: dict[str, Any]  # only what a file's header or the user's wish would give
    camera: str


class Outcome(NamedTuple):
    frame: float  # in dB, as are the next three
    rival: float  # the best of one frame, the stack and `paper`
    auto: float
    claimed: float  # the gain over one frame that the run states
    crispness: float
    resolution_ratio: float  # the resolution that the run states, over that against the truth

    @property
    def lead(self) -> float:
        return self.auto - self.rival


def blurred(image: NDArray, sigma: float) -> NDArray:
    return cv2.GaussianBlur(image, (0, 0), sigma) if sigma > 0.05 else image


def shrunk(image: NDArray, side: int) -> NDArray:
    return cv2.resize(image, (side, side), interpolation=cv2.INTER_AREA)


def displayed(light: NDArray) -> NDArray:
    light = np.clip(light, 0, 1)
    return np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055).astype(np.float32)


def as_light(picture: NDArray) -> NDArray:
    return np.where(picture < 0.04045, picture / 12.92, ((picture + 0.055) / 1.055) ** 2.4).astype(np.float32)


def smooth_field(rng: Generator, cells: int) -> NDArray:
    coarse = rng.normal(size=(cells, cells)).astype(np.float32)
    return cv2.resize(coarse, (SIDE * FINE,) * 2, interpolation=cv2.INTER_CUBIC)


def views(
    rng: Generator, photo: NDArray, other: NDArray, scene: str, count: int, pixel: int
) -> Iterator[NDArray]:
    """What each frame would see through a perfect lens. `pixel` is a frame pixel, in the scene's pixels."""
    y, x = (np.indices((SIDE * FINE,) * 2, np.float32) + 0.5) / FINE - 0.5 - SIDE / 2
    depth = 0.4 * smooth_field(rng, 3) + (blurred(smooth_field(rng, 4), 2) > 0.5)
    reach = 0.03 if scene == "tripod" else rng.uniform(1, 3)
    start = rng.uniform(-40, 40, 2)
    speed = rng.uniform(-1.5, 1.5, 2) * pixel
    for index in range(count):
        dx, dy, turn, skew = rng.normal(size=4) * reach * [pixel / 1.5, pixel / 1.5, 0.003, 0.0005]
        u = x + dx - turn * y + skew * y
        v = y + dy + turn * x
        if scene == "parallax":
            u = u + 0.3 * dx * depth
            v = v + 0.3 * dy * depth
        if scene == "seeing":
            u = u + 0.5 * pixel * smooth_field(rng, 8)
            v = v + 0.5 * pixel * smooth_field(rng, 8)
        if scene == "water":
            wet = 0.7 * pixel * np.clip((y - 30) / 10, 0, 1)
            u = u + wet * smooth_field(rng, 10)
            v = v + wet * smooth_field(rng, 10)

        def seen(picture: NDArray, u: NDArray, v: NDArray) -> NDArray:
            place = np.dstack([u + picture.shape[1] / 2, v + picture.shape[0] / 2]).astype(np.float32)
            return cv2.remap(picture, place, None, cv2.INTER_LANCZOS4, borderMode=cv2.BORDER_REFLECT)

        view = seen(photo, u, v)
        if scene == "walker":
            u = u - start[0] - speed[0] * index
            v = v - start[1] - speed[1] * index
            view = np.where(((u / 24) ** 2 + (v / 44) ** 2 < 1)[..., None], seen(other, u, v), view)
        yield view.clip(0, None)


def shaken(rng: Generator, image: NDArray, length: float) -> NDArray:
    path = np.cumsum(rng.normal(size=2) + 0.7 * rng.normal(size=(40, 2)), axis=0)
    path = (path - path.mean(axis=0)) * length / np.ptp(path, axis=0).max()
    edges = np.arange(-int(length) - 1.5, int(length) + 2)
    kernel = np.histogram2d(*path.T, bins=(edges, edges))[0] / len(path)
    return cv2.filter2D(image, -1, kernel.astype(np.float32))


def with_fringes(image: NDArray, shift: float) -> NDArray:
    """Lateral colour, as far from the lens's axis."""
    planes = [
        cv2.warpAffine(image[..., c], np.c_[np.eye(2), shift * (c - 1)], image.shape[1::-1], borderMode=2)
        for c in range(3)
    ]
    return np.dstack(planes)


def mosaic(rgb: NDArray) -> NDArray:
    sites = rgb[..., 1].copy()
    sites[::2, ::2] = rgb[::2, ::2, 0]
    sites[1::2, 1::2] = rgb[1::2, 1::2, 2]
    return sites


def processed(sites: NDArray, sharpening: float) -> NDArray:
    """A camera's own work: demosaicking, its tone curve, smoothing of colour, and an unsharp mask."""
    coded = np.rint(displayed(sites) * 255).astype(np.uint8)
    picture = cv2.cvtColor(coded, cv2.COLOR_BayerRGGB2RGB_VNG).astype(np.float32)
    luma = picture @ BT601
    colour = blurred(picture - luma[..., None], 0.8)
    luma = luma + sharpening * (luma - blurred(luma, 0.9))
    return np.rint(colour + luma[..., None]).clip(0, 255).astype(np.uint8)


def as_jpeg(picture: NDArray, quality: int) -> NDArray:
    coded = cv2.imencode(".jpg", picture[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, quality])[1]
    return cv2.imdecode(coded, cv2.IMREAD_COLOR)[..., ::-1]


def as_video(pictures: list[NDArray], rate_factor: int) -> list[NDArray]:
    file = io.BytesIO()
    with av.open(file, "w", format="mp4") as film:
        stream = film.add_stream("libx264", 30, options={"crf": str(rate_factor), "threads": "1"})
        stream.height, stream.width = pictures[0].shape[:2]
        for picture in pictures:
            film.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "rgb24")))
        film.mux(stream.encode())
    file.seek(0)
    with av.open(file) as film:
        return [frame.to_ndarray(format="rgb24", interpolation="BICUBIC") for frame in film.decode(video=0)]


def star_field(rng: Generator, shape: tuple[int, ...], pixel: int) -> NDArray:
    """Stars of many brightnesses on a faint sky. The brightest may saturate."""
    points = np.zeros(shape[:2], np.float32)
    count = shape[0] * shape[1] // 600
    points[tuple(rng.integers(0, shape[:2], (count, 2)).T)] = 1.5 * 200.0 ** -(rng.random(count) ** 0.5)
    sigma = 0.55 * pixel
    return 0.02 + np.dstack([blurred(points, sigma) * 2 * np.pi * sigma**2] * 3)


def draw(seed: int, photos: list[NDArray], extra: str | None = None, *, deep: bool = False) -> Burst:
    """A `deep` burst is like the paper's: many frames through a sharp lens, in good light, at zoom 3 or 4."""
    rng = np.random.default_rng(seed)
    camera = CAMERAS[seed % len(CAMERAS)]
    scene = rng.choice(SCENES)
    zoom = int(rng.choice([1, 2, 2, 2, 2, 2, 2, 3]))
    count = int(rng.choice([4, 6, 9, 12, 16]))
    if deep:
        camera = DEEP_CAMERAS[seed % len(DEEP_CAMERAS)]
        scene = rng.choice(["flat", "flat", "flat", "walker"])
        zoom = int(rng.choice([3, 4, 4]))
        count = int(rng.choice([24, 30, 40]))
    pixel = max(zoom, 2)
    side = SIDE // pixel
    fine = FINE * pixel
    photo, other = (as_light(photos[index]) * 0.9 for index in rng.choice(len(photos), 2, replace=False))
    if extra == "stars":
        photo = star_field(rng, photo.shape, pixel)
        scene = "flat"
    scene = "seeing" if extra == "seeing" else scene
    if camera == "mono":
        photo, other = ((each @ BT601)[..., None].repeat(3, axis=2) for each in (photo, other))
    lens = rng.uniform(0, 0.6)
    full_well = np.exp(rng.uniform(np.log(60), np.log(20000)))
    if deep:
        lens /= 3
        full_well = max(full_well, 1500)
    chances = {
        "shake": 0.25,
        "flicker": 0.25,
        "fringes": 0.25 * (camera == "raw"),
        "hot": 0.3 * (camera == "mono"),
    }
    troubles = [name for name, chance in chances.items() if rng.random() < chance]
    if camera in ("phone", "video"):
        full_well = max(full_well, 600)  # darker bursts get a denoiser, which is not simulated
    fringe = rng.uniform(-0.4, 0.4, 2) * fine
    hot = rng.random((side, side)) < 0.002
    sharpening = rng.uniform(0.3, 1.5)

    frames = []
    truths = []
    radii = np.hypot(*(np.indices((SIDE * FINE,) * 2, np.float32) / (SIDE * FINE) - 0.5))[..., None]
    for index, view in enumerate(views(rng, photo, other, scene, count, pixel)):
        if extra == "vignetting":
            view = view / (1 + 2 * radii**2) ** 2
        if extra == "bracket":
            view = view * (1, 0.25, 4)[index % 3]
        if "flicker" in troubles:
            view = view * (1 + 0.06 * rng.normal() + 0.03 * smooth_field(rng, 2))[..., None].clip(0.5, 1.1)
        truths.append(displayed(shrunk(view, side * zoom)))
        view = blurred(view, (lens + (rng.uniform(0, 0.8) if extra in ("seeing", "stars") else 0)) * fine)
        if "shake" in troubles and rng.random() < 0.6:
            view = shaken(rng, view, rng.uniform(1, 4) * fine)
        light = shrunk(with_fringes(view, fringe) if "fringes" in troubles else view, side)
        light = light[..., 1] if camera == "mono" else mosaic(light)
        light = (rng.poisson(light * full_well) + rng.normal(0, 2, light.shape)) / full_well
        frames.append(np.minimum(light + 0.5 * hot * ("hot" in troubles), 1).astype(np.float32))

    if camera == "phone":
        quality = int(rng.integers(85, 98))
        frames = [as_jpeg(processed(each, sharpening), quality) for each in frames]
    if camera == "video":
        frames = as_video([processed(each, sharpening) for each in frames], int(rng.integers(12, 24)))
    truths = np.array(truths)[..., 1] if camera == "mono" else np.array(truths)
    options = {"zoom": zoom} | ({"cfa": "RGGB"} if camera == "raw" else {})
    return Burst(np.array(frames), truths, options, camera)


def outcome_of(burst: Burst) -> Outcome:
    zoom = burst.options["zoom"]
    border = BORDER * burst.truths.shape[1] // SIDE
    pictures = {}
    truths = {}
    scores = {}
    for method in ("lanczos", "stack", "paper", "auto"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = gpusr.reconstruct(burst.frames, method=method, **burst.options)
        pictures[method] = _as_displayed(burst, result)
        truths[method] = burst.truths[result.registration.reference]
        judged = pictures[method]
        if burst.camera in ("phone", "video"):  # How sharp a camera's pictures should look is taste.
            judged = equalised(judged, truths[method], zoom, border)
        scores[method] = psnr(judged, truths[method], border)
    auto = scores.pop("auto")
    ours, frames = (
        ring_resolution(pictures[each], truths[each], zoom, border) for each in ("auto", "lanczos")
    )
    claimed = result.facts["assessment"]["gain_db"]
    stated = result.facts["resolution"]
    return Outcome(
        scores["lanczos"],
        max(scores.values()),
        auto,
        np.nan if claimed is None else claimed,
        crispness(pictures["auto"], pictures["lanczos"], pictures["stack"], zoom, border),
        stated["multiple"] / (ours / frames) if stated else np.nan,
    )


def _as_displayed(burst: Burst, result: gpusr.Result) -> NDArray:
    if burst.camera in ("raw", "mono"):
        return displayed(result.image)
    picture = result.image.clip(0, 255) / 255
    # A bracket comes out in linear light.
    return displayed(picture) if result.facts["settings"]["bracket_stops"] else picture


def read_photos(folder: Path) -> list[NDArray]:
    return [cv2.imread(str(path))[..., ::-1] / np.float32(255) for path in sorted(Path(folder).glob("*.png"))]


def measure(
    seeds: Iterable[int], photos: list[NDArray], extra: str | None = None, *, deep: bool = False
) -> list[Outcome]:
    return [outcome_of(draw(seed, photos, extra, deep=deep)) for seed in seeds]
