"""Print the tables of docs/quality.md. Name some of them to print only those.

`quick` takes the main scores in under ten minutes, and prints each gain and loss against scripts/scores.csv.
`store` renews that file. Those two, and most tables on real pictures, need GPUSR_TEST_DATA: the folder of
sequences that the page lists.
"""

import os
import warnings

import cv2
import numpy as np

import gpusr
import random_camera
import real_sequences
import scenes
import scores
from bursts import (
    STANDARD,
    barrel_lens,
    demosaicked,
    mosaic,
    motion_error,
    simulate,
    spoil,
)
from gpusr.diagnostics.simulation import psnr
from peers import best_drizzle_psnr
from real_photos import Photo
from tables import Rows, print_tables
from unseen import Unseen

# No constant was chosen on these.
HELD_OUT_SEEDS = range(200, 248)
CAMERA_COLUMNS = (
    "bursts", "count", "auto dB", "over one frame", "mean lead", "worst lead", "least crispness",
    "claims 3 too high", "median error of claims", "resolution within 20 %",
)  # fmt: skip
# Picture, frames, noise. None is among the standard bursts.
OTHERS = (
    ("moon", 16, 0.01), ("moon", 30, 0.05), ("brick", 16, 0.01), ("brick", 4, 0.002), ("grass", 8, 0.02),
    ("gravel", 30, 0.002), ("chelsea", 4, 0.05), ("chelsea", 16, 0.002),
    ("rocket", 8, 0.01), ("coins", 12, 0.03),
)  # fmt: skip
# Path and zoom.
SEQUENCES = (
    ("library/png", 4), ("probav/scene0", 3), ("probav/scene1", 3), ("video/text.avi", 2),
    ("video/eia_lr.avi", 2), ("video/car.avi", 2), ("video/Book_case1_small.avi", 2),
    ("video/realshort.mp4", 2), ("video/pcb_zoom_out_slow.mp4", 2), ("low-light-burst", 2),
)  # fmt: skip


def score(frames: np.ndarray, truth: np.ndarray, **options: object) -> float:
    return psnr(gpusr.reconstruct(frames, **options).image, truth)


def photos() -> Rows:
    yield "burst", "one frame dB", "stack", "auto", "equalised, over the stack", "crispness", "claimed gain"
    for folder in sorted((scenes.data_folder() / "optical-truth").iterdir()):
        yield folder.name, *Photo.read(folder).figures()


def sequences() -> Rows:
    yield "sequence", "measure", "auto"
    yield "library", "faint detail kept", real_sequences.bricks()
    yield "soft-phone", "crispness", real_sequences.soft_phone()
    yield "shaken-night", "distance, over the stack's", real_sequences.shaken_night()


def stars() -> Rows:
    fields = {name: real_sequences.stars(name) for name in ("hat-p-32", "m27")}
    yield "field", *fields["m27"]
    for name, figures in fields.items():
        yield name, *map(float, figures.values())


def cameras() -> Rows:
    yield CAMERA_COLUMNS
    kinds = random_camera.CAMERAS
    outcomes = random_camera.measure(HELD_OUT_SEEDS, _stills())
    for number, camera in enumerate(kinds):
        own = [
            each for seed, each in zip(HELD_OUT_SEEDS, outcomes, strict=True) if seed % len(kinds) == number
        ]
        yield _camera_row(camera, own)
    yield _camera_row("all four", outcomes)


def deep() -> Rows:
    yield CAMERA_COLUMNS
    yield _camera_row("deep", random_camera.measure(HELD_OUT_SEEDS[:16], _stills(), deep=True))


def troubles() -> Rows:
    yield CAMERA_COLUMNS
    for extra in random_camera.EXTRAS:
        yield _camera_row(f"with {extra}", random_camera.measure(HELD_OUT_SEEDS[:8], _stills(), extra))


def _stills() -> list[np.ndarray]:
    return random_camera.read_photos(scenes.data_folder() / "stills")


def _camera_row(name: str, outcomes: list[random_camera.Outcome]) -> tuple[object, ...]:
    frame, rival, auto, claimed, crispness, resolution = np.transpose(outcomes)
    gain = auto - frame
    lead = auto - rival
    gains = (f"{each:+.2f}" for each in (gain.mean(), lead.mean(), lead.min()))
    claims = np.sum(claimed > gain + 3), np.nanmedian(np.abs(claimed - gain))
    return (
        name,
        len(lead),
        auto.mean(),
        *gains,
        crispness.min(),
        *claims,
        np.sum(np.abs(resolution - 1) < 0.2),
    )


def textured() -> Rows:
    yield "still", *range(1, 9), "mean"
    _, paper, auto = np.transpose([scores.textured(number) for number in range(1, 9)])
    for name, gains in (("paper", paper), ("auto", auto)):
        yield name, *(f"{gain:+.2f}" for gain in (*gains, gains.mean()))


def standard() -> Rows:
    yield "burst", "zoom", "drizzle dB", "paper", "auto", "motion error px, register", "after auto"
    for count, zoom in ((16, 2), (30, 4)):
        rows = []
        for name in STANDARD:
            frames, transforms, truth = simulate(name, count, zoom)
            base = best_drizzle_psnr(frames, transforms, truth)
            result = gpusr.reconstruct(frames, zoom=zoom)
            gains = score(frames, truth, zoom=zoom, method="paper") - base, psnr(result.image, truth) - base
            errors = (
                motion_error(each.transforms, transforms, frames.shape[1:])
                for each in (gpusr.register(frames), result)
            )
            rows.append((base, *gains, *errors))
        for name, (base, paper, auto, *errors) in zip(
            (*STANDARD, "mean"), (*rows, np.mean(rows, axis=0)), strict=True
        ):
            yield name, zoom, base, f"{paper:+.2f}", f"{auto:+.2f}", *(f"{error:.3f}" for error in errors)


def others() -> Rows:
    yield (
        "picture",
        "frames",
        "noise",
        "lanczos dB",
        "stack",
        "auto",
        "its λ",
        "best hand-set",
        "its λ",
        "short by",
        "σ found",
        "its dB",
    )
    for name, count, noise in OTHERS:
        frames, _, truth = simulate(name, count, noise=noise)
        result = gpusr.reconstruct(frames, psf=0)
        found = result.registration
        chosen = result.facts["settings"]["damping"]
        auto = psnr(result.image, truth)
        plain = (score(frames, truth, transforms=found, method=method) for method in ("lanczos", "stack"))
        best, damping = _climb(frames, truth, found, chosen)
        undone = gpusr.reconstruct(frames)
        found_blur = undone.facts["settings"]["psf"], psnr(undone.image, truth)
        yield name, count, f"{noise:g}", *plain, auto, chosen, best, damping, max(best - auto, 0), *found_blur


def _climb(
    frames: np.ndarray, truth: np.ndarray, found: gpusr.Registration, damping: float
) -> tuple[float, float]:
    """The best PSNR, and its λ, among those a factor of 1.6 apart."""
    best = score(frames, truth, transforms=found, psf=0, damping=damping)
    for factor in (1.6, 1 / 1.6):
        start = damping
        while (trial := score(frames, truth, transforms=found, psf=0, damping=damping * factor)) > best:
            best = trial
            damping = damping * factor
        if damping != start:
            break
    return best, damping


def outliers() -> Rows:
    yield "burst", "clean dB", "spoiled", "cost", "paper, spoiled"
    for name in STANDARD:
        frames, _, truth = simulate(name)
        clean = score(frames, truth)
        spoiled = score(spoil(frames), truth)
        yield name, clean, spoiled, clean - spoiled, score(spoil(frames), truth, method="paper")


def mosaics() -> Rows:
    yield "burst", "demosaicked first dB", "from the mosaics", "gain"
    for name in STANDARD:
        frames, _, truth = simulate(name, colour=True)
        first = score(demosaicked(mosaic(frames)), truth)
        joint = score(mosaic(frames), truth, cfa="RGGB")
        yield name, first, joint, joint - first


def lenses() -> Rows:
    yield "burst", "perfect lens dB", "barrel lens, modelled", "cost", "barrel lens, ignored"
    for name in STANDARD:
        (perfect, _, truth) = simulate(name)
        lens = barrel_lens((126, 126))
        bent = simulate(name, lens=lens).frames
        ideal = score(perfect, truth)
        modelled = score(bent, truth, lens=lens)
        yield name, ideal, modelled, ideal - modelled, score(bent, truth)


def moving() -> Rows:
    yield "sequence", "bicubic dB", "auto", "with --no-local-motion"
    rows = []
    for case in map(scenes.moving, scenes.MOVING):
        base = case.score(case.upscaled())
        results = (
            gpusr.reconstruct(case.frames, reference=case.reference, local_motion=each)
            for each in (None, False)
        )
        rows.append((base, *(case.score(result.image) - base for result in results)))
    for name, (base, *gains) in zip((*scenes.MOVING, "mean"), (*rows, np.mean(rows, axis=0)), strict=True):
        yield name, base, *(f"{gain:+.2f}" for gain in gains)


def little() -> Rows:
    yield "burst", *scenes.MOVING
    for kind in scenes.LITTLE_TO_GAIN:
        cases = (scenes.little_to_gain(kind, name) for name in scenes.MOVING)
        gains = (
            case.score(gpusr.reconstruct(case.frames).image) - case.score(case.upscaled(cv2.INTER_LANCZOS4))
            for case in cases
        )
        yield kind, *(f"{gain:+.2f}" for gain in gains)


def blur() -> Rows:
    yield (
        "true σ",
        "σ found, least",
        "most",
        "told σ, dB",
        "short by, stills 1 to 4",
        "stills 5 to 8",
        "worst",
    )
    for sigma in (0, 0.4, 0.8):
        rows = []
        for number in range(1, 9):
            case = scenes.blurred(scenes.still(number), sigma)
            found, told = (gpusr.reconstruct(case.frames, psf=each) for each in (None, sigma))
            rows.append((found.facts["settings"]["psf"], case.score(told.image), case.score(found.image)))
        sigmas, best, ours = np.array(rows).T
        yield (
            f"{sigma:g}",
            sigmas.min(),
            sigmas.max(),
            best.mean(),
            *(best - ours).reshape(2, 4).mean(axis=1),
            max(best - ours),
        )


def seeing() -> Rows:
    numbers = 1, 3, 5, 7
    yield "still", *numbers, "mean"
    cases = [scenes.through_seeing(scenes.still(number)) for number in numbers]
    stacks = [
        scenes.unwarped_score(
            case, gpusr.reconstruct(case.frames, method="stack", motion="translation").image
        )
        for case in cases
    ]
    gains = [
        scenes.unwarped_score(case, gpusr.reconstruct(case.frames, reference="mean").image) - stack
        for case, stack in zip(cases, stacks, strict=True)
    ]
    yield "--reference mean", *(f"{gain:+.2f}" for gain in (*gains, np.mean(gains)))


def published() -> Rows:
    yield "set", "bicubic", "auto", "each"
    cases = list(map(scenes.vid4, scenes.VID4))
    ours = [
        case.score(gpusr.reconstruct(case.frames, zoom=4, reference=case.reference).image) for case in cases
    ]
    each = ", ".join(f"{name} {value:.2f}" for name, value in zip(scenes.VID4, ours, strict=True))
    yield "Vid4, dB", np.mean([case.score(case.upscaled()) for case in cases]), np.mean(ours), each
    scores = np.array(
        [
            each.score(
                gpusr.reconstruct(each.frames, zoom=3, masks=each.masks, reference=each.clearest).image
            )
            for each in map(scenes.Satellite.read, sorted(scenes.data_folder().glob("probav-truth/imgset*")))
        ]
    )
    yield "PROBA-V", 1, f"{scores.mean():.4f}", f"{np.sum(scores > 1)} of {len(scores)} above 1"


def real() -> Rows:
    yield "sequence", "zoom", "frames", "scene", "lanczos", "stack", "paper", "auto"
    for path, zoom in SEQUENCES:
        burst = gpusr.read_frames(scenes.data_folder() / path, frames=slice(30))
        found = gpusr.register(burst)
        judge = Unseen(burst.frames[found.used], found.transforms[found.used], zoom)
        errors = (judge.error(method) for method in ("lanczos", "stack", "paper", "auto"))
        yield path, zoom, found.used.sum(), "moving" if judge.moving else "flat", *errors


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # some bursts have a bad frame on purpose
    with_data = (
        [
            photos,
            sequences,
            stars,
            cameras,
            deep,
            troubles,
            textured,
            moving,
            little,
            blur,
            seeing,
            published,
            real,
        ]
        if os.environ.get("GPUSR_TEST_DATA")
        else []
    )
    on_request = [scores.quick, scores.store] if with_data else []
    print_tables(__doc__, [standard, others, outliers, mosaics, lenses, *with_data], on_request)
