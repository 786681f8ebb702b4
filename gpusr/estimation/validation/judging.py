"""Measures the result on the patches: its gain, its resolution and its artefacts."""

from typing import Any, NamedTuple

from ...model.noise import Noise
from ...registration.sampling import phase_variety
from ...runtime.arrays import Array, HostArray, to_host
from ...solvers.reweighted import Estimate
from ...solvers.sharpening import softened
from .artefacts import Artefacts, find_artefacts
from .benefit import Benefit, measure_benefit
from .halves import HalfPictures
from .resolution import NYQUIST, Resolution, measure_resolution
from .single_frame import SingleFrame


class Judgement(NamedTuple):
    benefit: Benefit | None = None
    resolution: Resolution | None = None
    artefacts: Artefacts = Artefacts()

    def as_document(self) -> dict[str, Any]:
        return {name: each and each._asdict() for name, each in self._asdict().items()}

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Judgement":
        return cls(
            document["benefit"] and Benefit(**document["benefit"]),
            document["resolution"] and Resolution(**document["resolution"]),
            Artefacts(**document["artefacts"]),
        )


class Baselines(NamedTuple):
    """What the result is set beside."""

    frame: list[HostArray]  # one enlarged frame without its outliers, as grey patches
    stack: HostArray  # (c, H, W): the plain average of the first half's frames

    @classmethod
    def of(cls, estimate: Estimate, stack: HostArray) -> "Baselines":
        single = SingleFrame(estimate)
        samples = single.without_outliers(single.predicted(estimate.image))
        return cls(grey_patches(estimate, single.enlarged(samples, to_host(estimate.image))[0]), stack)


def grey_patches(estimate: Estimate, image: Array) -> list[HostArray]:
    return estimate.problem.patches.split(image.mean(axis=0))


def judge(
    estimate: Estimate,
    halves: HalfPictures,
    baselines: Baselines,
    noise: Noise,
    processed: float,
    softening: float,
) -> Judgement:
    """`processed` is how surely a camera has sharpened the frames, and `softening` is `Output`'s."""
    problem = estimate.problem
    zoom = problem.zoom
    resolution = measure_resolution(
        grey_patches(estimate, halves.plain[0]),
        grey_patches(estimate, halves.plain[1]),
        baselines.frame,
        problem.patches.split(halves.weight),
        zoom,
        NYQUIST * problem.model.grid.zoom,
        phase_variety(problem.motion),
    )
    shown = grey_patches(estimate, softened(halves.best[0], softening, zoom))
    return Judgement(
        measure_benefit(estimate, halves, baselines.stack, noise, processed),
        resolution,
        find_artefacts(shown, grey_patches(estimate, baselines.stack), zoom, noise.sigma),
    )
