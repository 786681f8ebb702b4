"""Measures the result on the patches: its halos, its gain, its resolution and its artefacts."""

from dataclasses import replace

import numpy as np

from ..geometry.window import Window
from ..operators.backend import Backend
from ..registration.sampling import phase_variety
from ..runtime.arrays import Array, HostArray, to_host
from ..runtime.fusion import per_plane
from ..solvers.reweighted import Estimate
from ..solvers.sharpening import softened
from .blur.halo import softening_against_halos
from .model import Model
from .validation.artefacts import find_artefacts
from .validation.benefit import measure_benefit
from .validation.halves import HalfPictures
from .validation.resolution import NYQUIST, measure_resolution
from .validation.single_frame import SingleFrame


def judged(
    model: Model,
    parts: list[Window],
    backend: Backend,
    estimate: Estimate,
    halves: HalfPictures,
    processed: float,
    *,
    curb_halos: bool,
) -> Model:
    """The model with those measures, and with the softening that curbs a camera's halos if `curb_halos`.

    `estimate` is of the patches `parts`. `processed` is how surely a camera has sharpened the frames.
    """
    tuning = model.tuning
    assert tuning
    zoom = estimate.problem.zoom
    split = estimate.problem.patches.split

    def greys(image: Array) -> list[HostArray]:
        return split(image.mean(axis=0))

    stack = _stack(model, parts, backend, halves.unseen)
    single = SingleFrame(estimate, tuning.anchor)
    samples = single.without_outliers(single.predicted(estimate.image))
    frame = greys(single.enlarged(samples, to_host(estimate.image))[0])
    if curb_halos and processed:
        whole = greys((halves.best[0] + halves.best[1]) / 2)
        tuning = replace(
            tuning, softening=softening_against_halos(whole, frame, greys(stack), zoom, processed)
        )
    resolution = measure_resolution(
        greys(halves.plain[0]),
        greys(halves.plain[1]),
        frame,
        split(halves.weight),
        zoom,
        NYQUIST * model.motion.zoom,
        phase_variety(model.motion),
    )
    shown = softened(halves.best[0], tuning.softening, zoom)
    return replace(
        model,
        tuning=tuning,
        benefit=measure_benefit(estimate, halves, stack, tuning, processed),
        resolution=resolution,
        artefacts=find_artefacts(greys(shown), greys(stack), zoom, tuning.noise.sigma),
    )


def _stack(model: Model, parts: list[Window], backend: Backend, unseen: list[int]) -> HostArray:
    """The plain average of the first half's frames, on the grid of the solve."""
    seen = ~np.isin(np.arange(len(model.used)), unseen)
    with replace(model.plain(), binning=model.binning).problem(*parts).on(backend) as problem:
        return to_host(problem.average(problem.relative_weights() * per_plane(problem.weights, seen)))
