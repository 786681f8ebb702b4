"""Print the tables of docs/quality.md. Name some of them to print only those.

Most of those on real pictures need GPUSR_TEST_DATA, the folder of sequences that the page lists.
"""

import os
import warnings

import cv2
import numpy as np

import gpusr
import random_camera
import scenes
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
    yield "burst", "one frame dB", "stack", "auto", "gain over one frame", "claimed"
    for folder in sorted((scenes.data_folder() / "optical-truth").iterdir()):
        photo = Photo.read(folder)
        (one, _), (stack, _), (auto, claimed) = (photo.scored(each) for each in ("lanczos", "stack", "auto"))
        yield folder.name, one, stack, auto, f"{auto - one:+.2f}", f"{claimed:+.1f}"


def cameras() -> Rows:
    yield (
        "bursts",
        "count",
        "auto dB",
        "over one frame",
        "mean lead",
        "worst lead",
        "behind by 0.3",
        "claims 3 too high",
        "median error of claims",
    )

    def row(name: str, scores: np.ndarray) -> tuple[object, ...]:
        one, stack, auto, claimed = scores.T
        gain, lead = auto - one, auto - np.maximum(one, stack)
        figures = (f"{each:+.2f}" for each in (gain.mean(), lead.mean(), lead.min()))
        claims = np.sum(claimed > gain + 3), np.median(np.abs(claimed - gain))
        return name, len(lead), auto.mean(), *figures, np.sum(lead < -0.3), *claims

    stills, kinds = random_camera.read_photos(scenes.data_folder() / "stills"), random_camera.CAMERAS
    scores = random_camera.measure(HELD_OUT_SEEDS, stills)
    for number, camera in enumerate(kinds):
        yield row(camera, scores[np.array(HELD_OUT_SEEDS) % len(kinds) == number])
    yield row("all four", scores)
    for extra in random_camera.EXTRAS:
        yield row(f"with {extra}", random_camera.measure(HELD_OUT_SEEDS[:8], stills, extra))


def standard() -> Rows:
    yield "burst", "zoom", "drizzle dB", "paper", "auto", "motion error px, register", "after auto"
    for count, zoom in ((16, 2), (30, 4)):
        rows = []
        for name in STANDARD:
            frames, transforms, truth = simulate(name, count, zoom)
            base, result = best_drizzle_psnr(frames, transforms, truth), gpusr.reconstruct(frames, zoom=zoom)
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
        found, chosen, auto = (
            result.registration,
            result.facts["settings"]["damping"],
            psnr(result.image, truth),
        )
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
            best, damping = trial, damping * factor
        if damping != start:
            break
    return best, damping


def outliers() -> Rows:
    yield "burst", "clean dB", "spoiled", "cost", "paper, spoiled"
    for name in STANDARD:
        frames, _, truth = simulate(name)
        clean, spoiled = score(frames, truth), score(spoil(frames), truth)
        yield name, clean, spoiled, clean - spoiled, score(spoil(frames), truth, method="paper")


def mosaics() -> Rows:
    yield "burst", "demosaicked first dB", "from the mosaics", "gain"
    for name in STANDARD:
        frames, _, truth = simulate(name, colour=True)
        first, joint = score(demosaicked(mosaic(frames)), truth), score(mosaic(frames), truth, cfa="RGGB")
        yield name, first, joint, joint - first


def lenses() -> Rows:
    yield "burst", "perfect lens dB", "barrel lens, modelled", "cost", "barrel lens, ignored"
    for name in STANDARD:
        (perfect, _, truth), lens = simulate(name), barrel_lens((126, 126))
        bent = simulate(name, lens=lens).frames
        ideal, modelled = score(perfect, truth), score(bent, truth, lens=lens)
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
    yield "still", *range(1, 9), "mean"
    cases = [scenes.through_seeing(scenes.still(number)) for number in range(1, 9)]
    stacks = [
        scenes.unwarped_score(
            case, gpusr.reconstruct(case.frames, method="stack", motion="translation").image
        )
        for case in cases
    ]
    for name, reference in (("no options", None), ("--reference mean", "mean")):
        gains = [
            scenes.unwarped_score(case, gpusr.reconstruct(case.frames, reference=reference).image) - stack
            for case, stack in zip(cases, stacks, strict=True)
        ]
        yield name, *(f"{gain:+.2f}" for gain in (*gains, np.mean(gains)))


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
        [photos, cameras, moving, little, blur, seeing, published, real]
        if os.environ.get("GPUSR_TEST_DATA")
        else []
    )
    print_tables(__doc__, [standard, others, outliers, mosaics, lenses, *with_data])
