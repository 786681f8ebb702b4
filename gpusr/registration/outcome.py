"""What registration returns."""

import os
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.homography import Floats
from ..io.tables.names import entries_for
from ..io.tables.transforms import FORMAT, VERSION, matrices_of, read_transforms, write_transforms
from ..runtime.arrays import HostArray

NOT_KEPT = "it is not among the sharpest frames"
REPEATED = "it repeats the frame before it"
# The reference's own reasons. They travel with the verdicts, so a resumed job still knows them.
SHARPER = "it is much sharper than the first frame"
BETTER_EXPOSED = "it is much better exposed than the first frame"


@dataclass(frozen=True)
class Verdict:
    """One frame's fate. `score` says how well it matches, up to 1.

    `reason` says why it is left out, or that it is the reference because the first frame is much worse.
    """

    name: str
    used: bool = True
    reason: str = ""
    motion: str = "given"
    score: float | None = None


@dataclass(frozen=True, eq=False)
class Registration:
    """The frames' motion. Pass the whole object to `reconstruct`, which then leaves the same frames out.

    Attributes
    ----------
    transforms : (k, 3, 3) array
        Each takes (x, y, 1) from its frame to the reference frame. That of a left-out frame is NaN.
    verdicts : tuple
        For each frame: its `name`, whether it is `used`, the `reason` if not, its model of `motion`, and a
        `score` of up to 1 for how well it matches.
    reference : int
        The reference frame's index.
    used : (k,) bool array

    Examples
    --------
    >>> gpusr.register(np.random.default_rng(0).random((1, 32, 32))).used.tolist()
    [True]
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
        """Read a transform file.

        Parameters
        ----------
        path : path
            Our JSON, .npy, text of 3×3 matrices or of x,y shifts in pixels, or a VGG folder.

        Returns
        -------
        Registration

        Raises
        ------
        ValueError, OSError
            If it holds no transforms, or cannot be read.

        Examples
        --------
        >>> np.savetxt("shifts.txt", [[0, 0], [1.5, -2]])
        >>> gpusr.Registration.load("shifts.txt").transforms[1, :2, 2].tolist()
        [1.5, -2.0]
        """
        return registration_from(read_transforms(Path(path)))

    @property
    def used(self) -> HostArray:
        """(k,): True for the frames that were aligned."""
        return np.array([verdict.used for verdict in self.verdicts])

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write a transform file.

        Parameters
        ----------
        path : path
            Ending in .json, which keeps the verdicts, or in .npy, .txt or .csv for the bare matrices.
        force : bool
            Whether an existing file is overwritten.

        Raises
        ------
        ValueError, OSError
            If the ending is unknown, or the file exists or cannot be written.

        Examples
        --------
        >>> gpusr.register(np.random.default_rng(0).random((1, 32, 32))).save("motion.npy")
        >>> np.load("motion.npy").shape
        (1, 3, 3)
        """
        write_transforms(Path(path), as_document(self), force=force)


def keeping(registration: Registration, kept: Collection[int]) -> Registration:
    transforms = registration.transforms.copy()
    verdicts = list(registration.verdicts)
    for index in set(np.flatnonzero(registration.used).tolist()) - set(kept):
        transforms[index] = np.nan
        verdicts[index] = Verdict(verdicts[index].name, False, NOT_KEPT, "none")
    return Registration(transforms, tuple(verdicts), registration.reference)


def with_repeats_named(registration: Registration, repeats: Collection[int]) -> Registration:
    verdicts = (
        replace(verdict, reason=REPEATED) if index in repeats and verdict.reason == NOT_KEPT else verdict
        for index, verdict in enumerate(registration.verdicts)
    )
    return replace(registration, verdicts=tuple(verdicts))


def referred_to(registration: Registration, reference: int, reason: str) -> Registration:
    """With this frame named as the reference, for this reason. No transform changes."""
    verdicts = list(registration.verdicts)
    verdicts[registration.reference] = replace(verdicts[registration.reference], reason="")
    verdicts[reference] = replace(verdicts[reference], reason=reason)
    return Registration(registration.transforms, tuple(verdicts), reference)


def completed(registration: Registration, other: Registration) -> Registration:
    """With the frames that only `other` has placed. Both have the same reference."""
    taken = other.used & ~registration.used
    verdicts = (
        theirs if each else ours
        for each, ours, theirs in zip(taken, registration.verdicts, other.verdicts, strict=True)
    )
    transforms = np.where(taken[:, None, None], other.transforms, registration.transforms)
    return Registration(transforms, tuple(verdicts), registration.reference)


def with_reasons_of(earlier: Registration, registration: Registration) -> Registration:
    """With the reasons that were given earlier: for the reference, and for the frames that were not tried."""
    verdicts = (
        old if new.reason == NOT_KEPT and not old.used else new
        for old, new in zip(earlier.verdicts, registration.verdicts, strict=True)
    )
    reason = earlier.verdicts[registration.reference].reason
    return referred_to(replace(registration, verdicts=tuple(verdicts)), registration.reference, reason)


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
    registration: Registration, names: Sequence[str], selection: slice | None, path: Path | str
) -> Registration:
    """The entries for these frames."""
    indices = entries_for(names, [verdict.name for verdict in registration.verdicts], selection, path)
    verdicts = tuple(
        replace(registration.verdicts[index], name=name) for index, name in zip(indices, names, strict=True)
    )
    reference = indices.index(registration.reference) if registration.reference in indices else 0
    return Registration(registration.transforms[indices], verdicts, reference)
