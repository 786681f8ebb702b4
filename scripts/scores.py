"""The quick set of scores, and the stored table that shows what a change has gained or lost."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gpusr
import random_camera
import real_sequences
import scenes
from bursts import simulate
from gpusr.diagnostics.simulation import psnr
from peers import best_drizzle_psnr
from real_photos import Photo
from tables import Rows

STORED = Path(__file__).with_name("scores.csv")
# No constant was chosen on these seeds.
RANDOM_SEEDS = range(200, 212)
DEEP_SEEDS = range(200, 204)
# Scenes of PROBA-V whose frames differ much in haze.
HAZY = "imgset0029", "imgset0635"
# What is best for a score, where that is no number.
MORE = np.inf
LESS = -np.inf
# A smaller change of a score in dB, or of a ratio, is called neither gain nor loss.
LEAST_DECIBELS = 0.05
LEAST_RATIO = 0.01


class Score(NamedTuple):
    name: str
    value: float
    best: float = MORE


def quick() -> Rows:
    """Each score beside the stored one."""
    with STORED.open(encoding="utf-8") as file:
        stored = {row["score"]: float(row["value"]) for row in csv.DictReader(file)}
    yield "score", "stored", "now", "change"
    for score in quick_scores():
        before = stored.get(score.name)
        yield score.name, "" if before is None else before, score.value, change_of(score, before)


def store() -> Rows:
    """Take the scores, and make them the stored ones."""
    yield "score", "now"
    rows = [("score", "value")]
    for score in quick_scores():
        rows.append((score.name, f"{score.value:.3f}"))
        yield rows[-1]
    with STORED.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def change_of(score: Score, before: float | None) -> str:
    if before is None:
        return "new"
    change = score.value - before
    if abs(change) < (LEAST_DECIBELS if "dB" in score.name else LEAST_RATIO):
        return ""
    if np.isfinite(score.best):
        gained = abs(score.value - score.best) < abs(before - score.best)
    else:
        gained = change * score.best > 0
    return f"{change:+.2f}, {'gain' if gained else 'LOSS'}"


def quick_scores() -> Iterator[Score]:
    yield from _random("random", RANDOM_SEEDS, deep=False)
    yield from _random("deep", DEEP_SEEDS, deep=True)
    yield from _with_mean("zoom 4, dB over drizzle", {f"still {n}": textured(n)[2] for n in range(1, 9)})
    yield from _with_mean("blur of 0.4 px, dB", {f"still {n}": _blurred(n) for n in (1, 3, 5, 7)})
    yield from _with_mean("moving, dB over bicubic", {name: _moving(name) for name in scenes.MOVING})
    seeing = scenes.through_seeing(scenes.still(4))
    image = gpusr.reconstruct(seeing.frames, reference="mean").image
    yield Score("seeing, dB: still 4", scenes.unwarped_score(seeing, image))
    for name in HAZY:
        yield Score(f"PROBA-V, dB over bicubic: {name}", satellite(name))
    yield from _photos()
    yield Score("bricks kept", real_sequences.bricks())
    yield Score("soft phone, crispness", real_sequences.soft_phone())
    yield Score("shaken night, distance over the stack's", real_sequences.shaken_night(), LESS)
    for field in ("hat-p-32", "m27"):
        for name, value in real_sequences.stars(field).items():
            yield Score(f"{field}: {name}", value, 1 if "flux" in name else LESS)


def textured(number: int) -> tuple[float, float, float]:
    """A standard burst of a still at zoom 4: drizzle's dB, and the gains of `paper` and `auto` over it."""
    frames, transforms, truth = simulate(scenes.still(number), 30, 4)
    base = best_drizzle_psnr(frames, transforms, truth)
    paper, auto = (
        psnr(gpusr.reconstruct(frames, zoom=4, method=method).image, truth) for method in ("paper", "auto")
    )
    return base, paper - base, auto - base


def satellite(name: str) -> float:
    """The dB by which a scene of PROBA-V beats ESA's bicubic baseline."""
    case = scenes.Satellite.read(scenes.data_folder() / "probav-truth" / name)
    image = gpusr.reconstruct(case.frames, zoom=3, masks=case.masks, reference=case.clearest).image
    return case.baseline / case.score(image) - case.baseline


def _with_mean(name: str, values: dict[str, float]) -> Iterator[Score]:
    for case, value in values.items():
        yield Score(f"{name}: {case}", value)
    yield Score(f"{name}: mean", float(np.mean(list(values.values()))))


def _random(name: str, seeds: range, *, deep: bool) -> Iterator[Score]:
    stills = random_camera.read_photos(scenes.data_folder() / "stills")
    outcomes = random_camera.measure(seeds, stills, deep=deep)
    by_seed = {f"seed {seed}": each.auto for seed, each in zip(seeds, outcomes, strict=True)}
    yield from _with_mean(f"{name}, dB", by_seed)
    yield Score(f"{name}, worst lead in dB", min(each.lead for each in outcomes))
    yield Score(f"{name}, least crispness", min(each.crispness for each in outcomes))


def _blurred(number: int) -> float:
    case = scenes.blurred(scenes.still(number), 0.4)
    return case.score(gpusr.reconstruct(case.frames).image)


def _moving(name: str) -> float:
    case = scenes.moving(name)
    image = gpusr.reconstruct(case.frames, reference=case.reference).image
    return case.score(image) - case.score(case.upscaled())


def _photos() -> Iterator[Score]:
    for folder in sorted((scenes.data_folder() / "optical-truth").iterdir()):
        figures = Photo.read(folder).figures()
        yield Score(f"{folder.name}, dB", figures.auto)
        yield Score(f"{folder.name}, equalised dB over the stack", figures.equalised_lead)
        yield Score(f"{folder.name}, crispness", figures.crispness)
