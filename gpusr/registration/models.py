"""The four nested motion models, as small steps from the identity."""

from dataclasses import dataclass

import numpy as np

from ..geometry.homography import Floats, translation
from ..geometry.window import Window
from ..runtime.arrays import HostArray

# Each model takes the first so many of: two shifts, turn, scale, two shears, two tilts.
MODELS = {"translation": 2, "similarity": 4, "affine": 6, "homography": 8}
# In χ² per degree of freedom. Noise alone reaches 2 to 12, because a few edges carry most of a bland frame's
# fit, and all frames share the reference's noise.
SHARED_EVIDENCE = 15
LONE_EVIDENCE = 50
GENERATORS = np.array(
    [
        [[0, 0, 1], [0, 0, 0], [0, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 0, 0]],
        [[0, -1, 0], [1, 0, 0], [0, 0, 0]],
        [[1, 0, 0], [0, 1, 0], [0, 0, 0]],
        [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 0], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 0], [0, 1, 0]],
    ],
    np.float64,
)


@dataclass(frozen=True)
class Steps:
    """Parameters centred on a region, and scaled so that 1 moves its edge by about one pixel."""

    region: Window

    @property
    def radius(self) -> float:
        return max(self.region.shape) / 2

    @property
    def centre(self) -> Floats:
        return np.array(
            [self.region.x + (self.region.width - 1) / 2, self.region.y + (self.region.height - 1) / 2]
        )

    def matrix(self, parameters: Floats) -> Floats:
        step = np.eye(3) + np.tensordot(parameters / self.radius, GENERATORS[: len(parameters)], 1)
        return np.asarray(self.from_unit @ step @ np.linalg.inv(self.from_unit))

    def parameters(self, matrix: Floats) -> Floats:
        unit = np.linalg.inv(self.from_unit) @ matrix @ self.from_unit
        products = (GENERATORS * (unit / unit[2, 2] - np.eye(3))).sum(axis=(1, 2))
        return np.asarray(self.radius * products / (GENERATORS**2).sum(axis=(1, 2)))

    def restricted(self, matrix: Floats, count: int) -> Floats:
        """The nearest motion that the first `count` parameters can make."""
        return self.matrix(self.parameters(matrix)[:count])

    def jacobian(self, points: Floats, along_x: HostArray, along_y: HostArray) -> HostArray:
        """(8, n): how values with these gradients change when each parameter moves their points."""
        x, y = ((points - self.centre) / self.radius).T.astype(np.float32)
        outward = along_x * x + along_y * y
        shears = along_x * x - along_y * y, along_x * y + along_y * x
        return np.stack(
            [along_x, along_y, along_y * x - along_x * y, outward, *shears, -x * outward, -y * outward]
        )

    @property
    def from_unit(self) -> Floats:
        return translation(*self.centre) @ np.diag([self.radius, self.radius, 1])


def parameter_counts(models: list[str], asked: str) -> list[int]:
    """For each frame's model. The reference, and a frame whose motion was given, get the fullest in use."""
    fullest = max((MODELS[model] for model in models if model in MODELS), default=MODELS.get(asked, 8))
    if "wcs" in models:  # it knows the optics, and errs only in its pointing
        fullest = MODELS.get(asked, MODELS["translation"])
    return [MODELS.get(model, fullest) for model in models]


def surprise(parameters: Floats, covariance: Floats, count: int) -> float:
    """χ² per degree of freedom of the parameters beyond the first `count`: about 1 if they are only noise."""
    extra = parameters[count:]
    return float(extra @ np.linalg.solve(covariance[count:, count:], extra)) / len(extra)


def simplest_models(surprises: Floats) -> list[str]:
    """One model a frame, from its surprise (k, 3) under the three simpler models.

    A burst mostly moves in one way, so weak evidence counts when frames share it, and strong evidence alone.
    """
    shared = np.median(surprises, axis=0) > SHARED_EVIDENCE
    rejected = np.column_stack([shared | (surprises > LONE_EVIDENCE), np.zeros(len(surprises), bool)])
    return [list(MODELS)[int(np.argmin(row))] for row in rejected]
