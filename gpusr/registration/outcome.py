"""What registration returns."""

import os
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.homography import Floats
from ..io.transforms import FORMAT, VERSION, matrices_of, read_transforms, write_transforms
from ..runtime.arrays import HostArray

NOT_KEPT = "it is not among the sharpest frames"


@dataclass(frozen=True)
class Verdict:
    """One frame's fate. `reason` says why it is left out, and `score` how well it matches, up to 1."""

    name: str
    used: bool = True
    reason: str = ""
    motion: str = "given"
    score: float | None = None


@dataclass(frozen=True, eq=False)
class Registration:
    """`transforms` (k, 3, 3) take each frame to the reference frame. That of a left-out frame is NaN.

    Pass the whole object to `reconstruct`, which then leaves the same frames out.
    """

    transforms: Floats
    verdicts: tuple[Verdict, ...]
    reference: int = 0

    @classmethod
    def given(
        cls, transforms: Floats, names: Sequence[str] | None = None, reference: int = 0
    ) -> "Registration":
        return cls(transforms, tuple(Verdict(name) for name in names or [""] * len(transforms)), reference)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Registration":
        """Read our JSON, .npy, text of 3×3 matrices or of x,y shifts, or a VGG folder."""
        return registration_from(read_transforms(Path(path)))

    @property
    def used(self) -> HostArray:
        """(k,): True for the frames that were aligned."""
        return np.array([verdict.used for verdict in self.verdicts])

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write .json, which keeps the verdicts, or bare matrices as .npy, .txt or .csv."""
        write_transforms(Path(path), as_document(self), force=force)


def keeping(registration: Registration, kept: Collection[int]) -> Registration:
    transforms, verdicts = registration.transforms.copy(), list(registration.verdicts)
    for index in set(np.flatnonzero(registration.used).tolist()) - set(kept):
        transforms[index], verdicts[index] = np.nan, Verdict(verdicts[index].name, False, NOT_KEPT, "none")
    return Registration(transforms, tuple(verdicts), registration.reference)


def as_document(registration: Registration) -> dict[str, Any]:
    """As transform files and checkpoints hold it."""
    frames = [
        {**asdict(verdict), "transform": matrix.tolist() if verdict.used else None}
        for verdict, matrix in zip(registration.verdicts, registration.transforms, strict=True)
    ]
    return {"format": FORMAT, "version": VERSION, "reference": registration.reference, "frames": frames}


def registration_from(document: dict[str, Any]) -> Registration:
    verdicts = tuple(
        Verdict(**{key: frame[key] for key in Verdict.__dataclass_fields__ if key in frame})
        for frame in document["frames"]
    )
    return Registration(matrices_of(document), verdicts, document["reference"])


def for_frames(
    registration: Registration, names: Sequence[str], selection: slice | None, path: Path
) -> Registration:
    """The entries for these frames: by name where the file has them all, else by position."""
    listed = [verdict.name for verdict in registration.verdicts]
    if len(set(listed)) == len(listed) and len(set(names)) == len(names) and set(names) <= set(listed):
        indices = [listed.index(name) for name in names]
    elif set(listed) & set(names) and listed != list(names):
        missing = next((name for name in names if name not in listed), names[0])
        raise ValueError(f"{path} has no entry of its own for {missing}: register these frames again")
    else:
        indices = list(range(len(listed)))
        if selection is not None and len(listed) != len(names):
            indices = indices[selection]
    if len(indices) != len(names):
        detail = (
            f"{names[len(indices)]} has none" if len(indices) < len(names) else f"{names[-1]} is the last"
        )
        raise ValueError(
            f"{path} holds {len(listed)} transforms for {len(names)} frames ({detail}): "
            "give one for each frame"
        )
    verdicts = tuple(
        replace(registration.verdicts[index], name=name) for index, name in zip(indices, names, strict=True)
    )
    reference = indices.index(registration.reference) if registration.reference in indices else 0
    return Registration(registration.transforms[indices], verdicts, reference)
