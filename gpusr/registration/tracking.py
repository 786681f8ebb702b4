"""Aligns every frame to the reference, outward from it, and judges each."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ..camera.reader import Reader
from ..geometry.extent import edge_of
from ..geometry.homography import Floats, apply, fault_of, outline, translation
from ..geometry.lens import Lens
from ..geometry.window import Window
from ..runtime.threads import map_ahead
from .coarse import Search
from .direct import Likeness, Template
from .models import MODELS, simplest_models, surprise
from .outcome import NOT_KEPT, Registration, Verdict
from .pyramid import Pyramid

LEAST_OVERLAP = 0.15
# A match this good ends the search for a better start.
CONVINCING = 0.9
SUDDEN_TURN = np.radians(10)
NO_LIKENESS = Likeness(-1.0, 0.0, 0.0, 0)
# In pixels, where the detail is.
LOOSE = 0.3
LARGEST_UNCERTAINTY = 0.5
# For each pixel that is searched: a pyramid, and what it takes to make it.
REGISTRATION_BYTES = 32
# So many frames start from one neighbour's motion. It must not follow the thread count, or the result would.
GROUP = 2


@dataclass(frozen=True)
class Match:
    warps: dict[str, Floats]  # from the reference to the frame, by model, the fullest last
    surprises: list[float]  # under each simpler model
    score: float

    @property
    def warp(self) -> Floats:
        return list(self.warps.values())[-1]


def track(
    reader: Reader,
    reference: int,
    motion: str,
    region: Window,
    lens: Lens | None,
    budget: int,
    report: Callable[[float], None],
    *,
    in_part: bool,
    kept: Collection[int] | None,
) -> Registration:
    """`in_part` keeps frames that match poorly, for a method that can tell which of their parts do.

    With `kept`, the other frames are passed over.
    """
    count = len(reader.burst)
    outcomes: dict[int, Match | str] = {
        index: NOT_KEPT for index in range(count) if kept and index not in kept
    }
    if count > 1:
        tracker = _Tracker(reader, reference, motion, region, lens)
        room = budget / 2 / (REGISTRATION_BYTES * region.width * region.height)
        for side in (range(reference + 1, count), range(reference - 1, -1, -1)):
            indices = [index for index in side if index not in outcomes]
            guess: Floats = np.eye(3)
            usual = 1.0
            pyramids = map_ahead(tracker.pyramid_ahead, indices, room - GROUP)
            for first in range(0, len(indices), GROUP):
                some = indices[first : first + GROUP]
                found = tracker.follow_all(zip(some, pyramids, strict=False), guess, usual, room)
                for index, outcome in zip(some, found, strict=True):
                    if isinstance(outcome, str) and index != some[0] and isinstance(found[0], Match):
                        outcome = tracker.follow(index, guess, usual)  # from its true neighbour
                    outcomes[index] = outcome
                    if isinstance(outcome, Match):
                        guess = outcome.warp
                        usual = outcome.score
                report(len(outcomes) / (count - 1))
    return _judge(outcomes, reader.burst.names, reference, motion, 0 if in_part else 0.5)


def _judge(
    outcomes: dict[int, Match | str], names: tuple[str, ...], reference: int, motion: str, least_share: float
) -> Registration:
    matches = {index: outcome for index, outcome in outcomes.items() if isinstance(outcome, Match)}
    models = [motion] * len(matches)
    if matches and motion == "auto":
        models = simplest_models(np.array([match.surprises for match in matches.values()]))
    transforms = np.full((len(names), 3, 3), np.nan)
    verdicts = {
        index: Verdict(names[index], False, why, "none")
        for index, why in outcomes.items()
        if isinstance(why, str)
    }
    transforms[reference] = np.eye(3)
    verdicts[reference] = Verdict(names[reference], motion="reference", score=1.0)
    usual = np.median([match.score for match in matches.values()] or [0])
    for (index, match), model in zip(matches.items(), models, strict=True):
        if match.score < least_share * usual:
            why = f"it matches far worse than the other frames ({match.score:.2f} against {usual:.2f})"
            verdicts[index] = Verdict(names[index], False, why, "none", match.score)
        else:
            transform = np.linalg.inv(match.warps[model])
            transforms[index] = transform / transform[2, 2]
            verdicts[index] = Verdict(names[index], motion=model, score=match.score)
    return Registration(transforms, tuple(verdicts[index] for index in range(len(names))), reference)


class _Tracker:
    def __init__(
        self, reader: Reader, reference: int, motion: str, region: Window, lens: Lens | None
    ) -> None:
        self._reader = reader
        self._reference = reference
        self._motion = motion
        self._region = region
        self._lens = lens
        self._whole = Window.whole(reader.shape)
        self._most = MODELS.get(motion, 8)
        self._template = Template(
            Pyramid(reader, reference, region.grown(32).clipped(self._whole), lens), region
        )
        self._search = Search(self._template)
        self._overview: _Tracker | None = None

    def pyramid_ahead(self, index: int) -> Pyramid | None:
        """That of the whole frame waits for no guess. A region's does."""
        if self._region != self._whole:
            return None
        pyramid = Pyramid(self._reader, index, self._whole, self._lens)
        pyramid.detail(self._template.search_level)
        return pyramid

    def follow_all(
        self, frames: Iterable[tuple[int, Pyramid | None]], guess: Floats, usual: float, room: float
    ) -> list[Match | str]:
        return list(map_ahead(lambda frame: self.follow(frame[0], guess, usual, frame[1]), frames, room))

    def follow(self, index: int, guess: Floats, usual: float, frame: Pyramid | None = None) -> Match | str:
        """The frame's motion, or why there is none. Its neighbour gives `guess` and the `usual` score."""
        outcome = self._match(index, guess, usual, frame)
        if isinstance(outcome, str) and self._region != self._whole:
            # The region may have left the neighbourhood that was searched; the whole frame shows where to.
            self._overview = self._overview or _Tracker(
                self._reader, self._reference, self._motion, self._whole, self._lens
            )
            if isinstance(overall := self._overview.follow(index, guess, usual), Match):
                return self._match(index, overall.warp, usual)
        return outcome

    def _match(self, index: int, guess: Floats, usual: float, frame: Pyramid | None = None) -> Match | str:
        template = self._template
        level = self._template.search_level
        frame = frame or Pyramid(self._reader, index, self._neighbourhood(guess), self._lens)
        best = None
        likeness = NO_LIKENESS
        for starts in self._starts(frame, guess):
            for start, first_level in starts:
                if best is not None and self._apart(start, best) < 2**level:
                    continue  # It would only lead to the same match.
                warp, its = self._tried(frame, start, first_level)
                if warp is not None and _turn(warp, guess) > SUDDEN_TURN:
                    # On a round subject all turns fit, so one must do far better than none.
                    unturned = self._tried(frame, self._unturned(warp, guess), level)
                    in_view = frame.sample(level, apply(warp, template.subject[None]))[1].all()
                    if 1 - its.score > 0.5 * (1 - unturned[1].score) or (template.sources and not in_view):
                        warp, its = unturned
                # A later start must be clearly better: on a repeating texture, many fit equally.
                if warp is not None and 1 - its.score < 0.9 * (1 - likeness.score):
                    best = warp
                    likeness = its
            if likeness.score > CONVINCING * min(usual, CONVINCING):
                break
        if best is None:
            return (
                "nothing in it matches the reference: another scene, too little overlap, or too little detail"
            )
        finest = likeness.level if likeness.level > level else 0  # noise rules the finer ones
        best = template.descend(frame, best, level - 1, finest + 1, self._most)
        if best is None:
            return "it was lost at full resolution"
        return self._refine(frame, best, finest, likeness.score)

    def _tried(self, frame: Pyramid, start: Floats, first_level: int) -> tuple[Floats | None, Likeness]:
        """Where a start leads, if that is a match."""
        template = self._template
        if self._most == MODELS["translation"]:
            start = template.steps.restricted(start, self._most)
        if self._plausible(start):
            warp = template.descend(frame, start, first_level, template.search_level, self._most)
            if warp is not None and self._plausible(warp):
                likeness = template.match(frame, warp)
                if likeness.overlap >= LEAST_OVERLAP and likeness.score > likeness.chance:
                    return warp, likeness
        return None, NO_LIKENESS

    def _apart(self, first: Floats, second: Floats) -> float:
        """In pixels: how far apart two warps put the subject; infinite if one is turned from the other."""
        subject = self._template.subject[None]
        shift = float(np.linalg.norm(apply(first, subject) - apply(second, subject)))
        return shift if _turn(first, second) < SUDDEN_TURN else np.inf

    def _unturned(self, warp: Floats, guess: Floats) -> Floats:
        """The guess, shifted to put the subject where `warp` does."""
        subject = self._template.subject[None]
        return translation(*(apply(warp, subject) - apply(guess, subject))[0]) @ guess

    def _starts(self, frame: Pyramid, guess: Floats) -> Iterator[Iterable[tuple[Floats, int]]]:
        """Rounds of guesses, the cheapest first, each with the level to begin at."""
        search = self._search
        level = self._template.search_level + 1
        if self._template.sources:
            yield [(guess, level), *((start, level - 1) for start in search.by_stars(frame))]
        shifted = search.by_phase(frame, guess)
        yield [(guess, level + 3), (shifted, level)]
        yield [(guess, level), (np.eye(3), level + 2), (search.by_phase(frame, np.eye(3)), level + 1)]
        yield ((start, level) for start in chain(search.by_features(frame), search.by_spectrum(frame)))

    def _refine(self, frame: Pyramid, warp: Floats, level: int, score: float) -> Match | str:
        template = self._template
        steps = self._template.steps
        # A turn that stars have shown stays, though they be too few for more.
        fitted = min(self._most, max(template.most, 4 * (_turn(warp, np.eye(3)) > SUDDEN_TURN)))
        full = template.align(
            frame, steps.restricted(warp, fitted), level, fitted, 0.003, noisy=bool(level or template.sources)
        )
        if full is None or not self._plausible(full.warp):
            return "it was lost at full resolution"
        if full.uncertainty > LARGEST_UNCERTAINTY * 2**level:
            return f"it has too little detail to be placed better than {full.uncertainty:.1f} px"
        if self._motion != "auto":
            return Match({self._motion: steps.restricted(full.warp, self._most)}, [], score)
        warps = {model: template.simplified(full, min(count, fitted)) for model, count in MODELS.items()}
        if np.diag(full.covariance).max() > LOOSE**2:  # such a fit is too far off to be simplified
            for model in ("translation", "similarity")[: fitted // 2]:
                if simple := template.align(frame, warps[model], max(level - 1, 0), MODELS[model], 0.003):
                    warps[model] = steps.restricted(simple.warp, MODELS[model])
        remainders = [steps.parameters(np.linalg.inv(full.warp) @ warps[model])[:fitted] for model in MODELS]
        surprises = [
            surprise(remainder, full.covariance, count) if count < fitted else 0.0
            for remainder, count in zip(remainders, (2, 4, 6), strict=False)
        ]
        return Match(warps, surprises, score)

    def _neighbourhood(self, guess: Floats) -> Window:
        """The part of a frame in which the region is looked for."""
        points = apply(guess, edge_of(self._region))
        low = points.min(axis=0).astype(int)
        high = points.max(axis=0).astype(int)
        window = (
            Window(*low.tolist(), *(high - low).tolist())
            .grown(max(64, *self._region.shape))
            .clipped(self._whole)
        )
        return window if min(window.shape) >= 16 and self._region != self._whole else self._whole

    def _plausible(self, warp: Floats) -> bool:
        """No horizon in the frame, no mirror, and no side of the region changed more than fourfold."""
        corners = edge_of(self._region)
        if fault_of(warp, corners) or fault_of(np.linalg.inv(warp), outline(self._reader.shape)):
            return False
        before, after = (each - np.roll(each, 1, axis=0) for each in (corners, apply(warp, corners)))
        stretch = np.linalg.norm(after, axis=1) / np.linalg.norm(before, axis=1)
        return bool(
            stretch.min() > 1 / 4
            and stretch.max() < min(4, 2 * stretch.min())
            and np.linalg.det(after[:2]) * np.linalg.det(before[:2]) > 0
        )


def _turn(warp: Floats, other: Floats) -> float:
    step = np.linalg.inv(other) @ warp
    return abs(float(np.arctan2(step[1, 0] - step[0, 1], step[0, 0] + step[1, 1])))
