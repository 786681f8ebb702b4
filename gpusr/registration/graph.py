"""The frames and their overlaps, as one graph. Local motion and brightness are measured along its edges.

Frames fall into groups around key frames. A burst is one group around the reference, which makes a star. A
wide field has several, and further edges tie them together.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..geometry.extent import shares_within
from ..geometry.homography import Floats
from .overlaps import LEAST_OVERLAP

# As a share of a frame. One that shares so much with a key frame is measured against it.
MEMBER_OVERLAP = 0.5
# Each frame is tied to up to so many earlier ones, so the work grows only as the frames do.
MOST_LINKS = 5


class Group(NamedTuple):
    key: int
    members: list[int]  # in order, with the key
    parent: int | None  # the frame of an earlier group that the key overlaps most, if it overlaps any


@dataclass(frozen=True)
class OverlapGraph:
    outlines: Floats  # (k, n, 2): points around each frame, in one plane
    groups: list[Group]  # the reference's comes first

    @classmethod
    def around_reference(cls, outlines: Floats, reference: int) -> "OverlapGraph":
        """For an output that shows no more than the reference. A frame that misses it is in no group."""
        members = np.flatnonzero(shares_within(outlines, outlines[reference])).tolist()
        return cls(outlines, [Group(reference, members, None)])

    @classmethod
    def of_field(cls, outlines: Floats, reference: int) -> "OverlapGraph":
        """For an output that shows all frames.

        Outward from the reference, each that has no key becomes one.
        """
        centres = outlines.mean(axis=1)
        distances = np.linalg.norm(centres - centres[reference], axis=1)
        free = np.ones(len(outlines), bool)
        groups: list[Group] = []
        for key in (reference, *np.argsort(distances, kind="stable").tolist()):
            if not free[key]:
                continue
            shares = shares_within(outlines, outlines[key])
            members = np.flatnonzero(free & (shares >= MEMBER_OVERLAP))
            # A key has no flow within its own group, so it is the more exact parent.
            keys = [group.key for group in groups if shares[group.key] > LEAST_OVERLAP]
            parents = keys or np.flatnonzero(~free & (shares > LEAST_OVERLAP)).tolist()
            free[members] = False
            groups.append(Group(key, members.tolist(), max(parents, key=shares.__getitem__, default=None)))
        return cls(outlines, groups)

    @property
    def is_wide(self) -> bool:
        """Whether some frames see too little of the reference to be measured against it."""
        return len(self.groups) > 1

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The edges that tie a wide field together."""
        return overlapping_pairs(self.outlines, list(range(len(self.outlines))))

    def shares_with(self, frame: int) -> Floats:
        """(k,): the share of each frame that lies within this one."""
        return shares_within(self.outlines, self.outlines[frame])

    @cached_property
    def deepest(self) -> Group:
        """The group whose key the frames overlap most. What all frames share is measured there."""
        return max(self.groups, key=lambda group: round(self.shares_with(group.key).sum(), 1))


def overlapping_pairs(outlines: Floats, frames: list[int]) -> list[tuple[int, int]]:
    """Each frame with a few earlier ones that it overlaps: the nearest, and then those most unlike them.

    Long baselines limit the drift of a chain, and frames from another pass close a loop.
    """
    pairs = []
    size = np.ptp(outlines[frames[0]], axis=0).max()
    places = np.column_stack([outlines[frames].mean(axis=1) / size, np.arange(len(frames)) / len(frames)])
    for number, index in enumerate(frames):
        shares = shares_within(outlines[frames[:number]], outlines[index])
        near = np.flatnonzero(shares > LEAST_OVERLAP)
        # A sliver of an overlap says little, however far it reaches.
        worth = np.minimum(shares[near] * 4, 1)
        distances = 2 + shares[near]
        for _ in range(min(MOST_LINKS, len(near))):
            best = near[np.argmax(distances * worth)]
            pairs.append((frames[best], index))
            distances = np.minimum(distances, np.linalg.norm(places[near] - places[best], axis=1))
    return list(dict.fromkeys(pairs))
