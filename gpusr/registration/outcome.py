"""What registration returns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import HostArray
from ..geometry.homography import Floats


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
        from ..io.transforms import read_transforms

        return read_transforms(Path(path))

    @property
    def used(self) -> HostArray:
        """(k,): True for the frames that were aligned."""
        return np.array([verdict.used for verdict in self.verdicts])

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write .json, which keeps the verdicts, or bare matrices as .npy, .txt or .csv."""
        from ..io.transforms import write_transforms

        write_transforms(Path(path), self, force=force)
