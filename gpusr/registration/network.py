"""Places frames through their neighbours, for a field that is wider than any of them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ..camera.reader import Reader
from ..geometry.extent import MOST_STRETCH, stretch_of, too_wide
from ..geometry.homography import Floats, apply, fault_of, outline
from ..geometry.lens import Lens
from ..geometry.window import Window
from ..runtime.threads import map_ahead
from .adjustment import adjusted
from .graph import OverlapGraph, overlapping_pairs
from .models import MODELS, SHARED_EVIDENCE, Steps, surprise
from .outcome import NOT_KEPT, Registration, Verdict
from .overlaps import Link, Overlaps
from .sky import SHIFT_EVIDENCE, Sky
from .tracking import REGISTRATION_BYTES

# A turned frame is sought in so many others, the nearest in order first.
MOST_TURNED_TRIES = 8
# The parameters of each model, the fullest first. Without a free scale, a long pan drifts far less.
NESTED_MODELS = {8: "homography", 6: "affine", 4: "similarity", 3: "similarity", 2: "translation"}
# In χ². A link that misses by more is wrong.
MOST_MISFIT = 1000
UNLINKED = "it overlaps no frame that was placed: another scene, too little overlap, or too little detail"


class Network:
    """A tree of overlaps, which gives each frame a rough place."""

    def __init__(
        self,
        reader: Reader,
        frames: list[int],
        reference: int | None,
        motion: str,
        lens: Lens | None,
        budget: int,
        report: Callable[[float], None],
    ) -> None:
        """By default the reference is the first frame of the largest group that hangs together."""
        self._reader = reader
        self._frames = frames
        self._motion = motion
        self._report = report
        self._overlaps = Overlaps(reader, motion, lens)
        self._room = _room(reader, budget)
        self._steps = Steps(Window.whole(reader.shape))
        groups = DisjointSet(frames)
        self._tree = list(self._spanning_tree(groups))
        self.reference = max(frames, key=groups.subset_size) if reference is None else reference
        self.placed = sorted(groups.subset(self.reference))
        self._tree = [link for link in self._tree if groups.connected(link.first, self.reference)]
        self.transforms = self._chained(MODELS.get(motion, 8))

    @property
    def is_wide(self) -> bool:
        """Whether some frames see too little of the reference to be aligned to it."""
        outlines = self._edges(self.transforms[self.placed])
        return OverlapGraph.of_field(outlines, self.placed.index(self.reference)).is_wide

    def refer_to(self, reference: int) -> None:
        """Make another of the placed frames the reference."""
        self.reference = reference
        self.transforms = self._chained(MODELS.get(self._motion, 8))

    def check_chain(self) -> None:
        """Refuse a sweep that is plainly too wide. A chain is only rough, so it gets more room."""
        self._check_width(self.transforms, 2 * MOST_STRETCH)

    def registration(self) -> Registration:
        """With all overlaps adjusted together, in the simplest model that fits them."""
        known = {(link.first, link.second) for link in self._tree}
        pairs = [
            pair for pair in overlapping_pairs(self._edges(self.transforms), self.placed) if pair not in known
        ]
        links = self._tree
        for number, link in enumerate(map_ahead(self._closing, pairs, self._room), 1):
            links = [*links, link] if link else links
            self._report(0.3 + 0.7 * number / len(pairs))
        count = MODELS.get(self._motion, 8)
        best = adjusted(self.transforms, links, self.reference, self._steps, count)
        # Aliasing biases a link by more than its own scatter shows. The loops tell by how much.
        freedom = sum(len(link.information) for link in links) - count * (len(self.placed) - 1)
        dispersion = max(np.minimum(best.misfits, MOST_MISFIT).sum() / freedom, 1) if freedom >= count else 1
        for fewer in list(NESTED_MODELS)[1:] if self._motion == "auto" else ():
            start = np.array([self._restricted(each, fewer) for each in best.transforms])
            simpler = adjusted(start, links, self.reference, self._steps, fewer)
            # A wrong link would raise both misfits, so each link's part in the sum is capped.
            rise = np.clip(simpler.misfits - best.misfits, -MOST_MISFIT, MOST_MISFIT).sum() / dispersion
            if not rise < SHARED_EVIDENCE * (count - fewer) * (len(self.placed) - 1):
                break
            best = simpler
            count = fewer
        self._check_width(best.transforms, MOST_STRETCH)
        return self._judged(best.transforms, links, NESTED_MODELS[count])

    def _spanning_tree(self, groups: DisjointSet) -> Iterator[Link]:
        """Each frame mostly overlaps the one before. Where a scan flies back, the others are tried too."""
        frames = self._frames
        found = self._overlaps.found
        following = map_ahead(lambda pair: found(*pair, turned=False), pairwise(frames), self._room)
        for number, link in enumerate(following, 1):
            self._report(0.3 * number / len(frames))
            if link:
                groups.merge(link.first, link.second)
                yield link
        # A match with a turn and a scale is the likelier to be chance, so those come last.
        for turned, gaps in ((False, range(2, len(frames))), (True, range(1, MOST_TURNED_TRIES + 1))):
            for first, second in (pair for gap in gaps for pair in zip(frames, frames[gap:], strict=False)):
                if not groups.connected(first, second) and (link := found(first, second, turned=turned)):
                    groups.merge(first, second)
                    yield link

    def _chained(self, most: int) -> Floats:
        """Frames that are not placed get the identity."""
        transforms = np.zeros((len(self._reader.burst), 3, 3)) + np.eye(3)
        done = [self.reference]
        neighbours: dict[int, list[tuple[int, Floats]]] = {index: [] for index in self.placed}
        for link in self._tree:
            warp = _simplest_warp(link, most)
            neighbours[link.first].append((link.second, np.linalg.inv(warp)))
            neighbours[link.second].append((link.first, warp))
        for index in done:
            for other, warp in neighbours.pop(index):
                if other in neighbours:
                    transforms[other] = transforms[index] @ warp
                    done.append(other)
        return transforms

    def _closing(self, pair: tuple[int, int]) -> Link | None:
        """Around a long loop the chain may have drifted too far to start from."""
        guess = np.linalg.inv(self.transforms[pair[1]]) @ self.transforms[pair[0]]
        link = self._overlaps.matched(*pair, guess) or self._overlaps.found(*pair, turned=False)
        if link is None:
            return None
        centre = link.steps.centre[None]
        is_near = np.abs(apply(link.warp, centre) - apply(guess, centre)).max() < self._steps.radius / 2
        return link if is_near else None

    def _restricted(self, matrix: Floats, count: int) -> Floats:
        """In the simpler model, with the frame's centre where it was."""
        centre = self._steps.centre
        middle, *ends = apply(matrix, centre + np.array([[0, 0], [1, 0], [0, 1]]))
        linear = np.transpose(ends - middle)
        if count <= MODELS["similarity"]:
            turn = complex(np.trace(linear), linear[1, 0] - linear[0, 1]) / 2
            turn = {4: turn, 3: turn / abs(turn), 2: 1 + 0j}[count]
            linear = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]])
        return np.vstack([np.column_stack([linear, middle - linear @ centre]), [0, 0, 1]])

    def _edges(self, transforms: Floats) -> Floats:
        return apply(transforms, outline(self._reader.shape, 4))

    def _check_width(self, transforms: Floats, most: float) -> None:
        edge = outline(self._reader.shape, 4)
        names = self._reader.burst.names
        for index in sorted(self.placed, key=lambda each: abs(each - self.reference)):
            if (
                fault_of(transforms[index], edge)
                or not stretch_of(edge, apply(transforms[index], edge)) < most
            ):
                raise too_wide(names[index], names[self.reference])

    def _judged(self, transforms: Floats, links: list[Link], model: str) -> Registration:
        scores = dict.fromkeys(self.placed, 0.0)
        for link in links:
            scores |= {index: max(scores[index], link.score) for index in link[:2]}
        verdicts = [
            Verdict(name, motion=model, score=scores[index])
            if index in scores
            else Verdict(name, False, UNLINKED if index in self._frames else NOT_KEPT, "none")
            for index, name in enumerate(self._reader.burst.names)
        ]
        verdicts[self.reference] = replace(verdicts[self.reference], motion="reference", score=1.0)
        transforms[[not each.used for each in verdicts]] = np.nan
        return Registration(transforms, tuple(verdicts), self.reference)


def repointed_together(sky: Sky, registration: Registration, reader: Reader, budget: int) -> Registration:
    """With the pointings of a wide field corrected by their overlaps, if those show an error."""
    used = np.flatnonzero(registration.used).tolist()
    overlaps = Overlaps(reader, "translation", None, sky.distortions)
    transforms = np.where(registration.used[:, None, None], registration.transforms, np.eye(3))

    def matched(pair: tuple[int, int]) -> Link | None:
        return overlaps.matched(*pair, np.linalg.inv(transforms[pair[1]]) @ transforms[pair[0]])

    pairs = overlapping_pairs(apply(transforms, outline(reader.shape)), used)
    if not (links := list(filter(None, map_ahead(matched, pairs, _room(reader, budget))))):
        return registration
    steps = Steps(Window.whole(reader.shape))
    before, after = (adjusted(transforms, links, registration.reference, steps, count) for count in (0, 2))
    if np.sum(before.misfits - after.misfits) < SHIFT_EVIDENCE * 2 * len(links):
        return registration
    return replace(
        registration, transforms=np.where(registration.used[:, None, None], after.transforms, np.nan)
    )


def _simplest_warp(link: Link, most: int) -> Floats:
    """A chain multiplies each error of tilt and scale, so a link keeps only what its overlap shows."""
    fitted = len(link.information)
    steps = link.steps
    for count in (each for each in MODELS.values() if each < fitted):
        simple = steps.restricted(link.warp, count)
        rest = steps.parameters(np.linalg.inv(link.warp) @ simple)[:fitted]
        if surprise(rest, np.linalg.inv(link.information), count) < SHARED_EVIDENCE:
            return simple
    return steps.restricted(link.warp, most)


def _room(reader: Reader, budget: int) -> float:
    """How many pairs of frames may be matched at once."""
    return budget / 4 / (REGISTRATION_BYTES * reader.shape[0] * reader.shape[1])
