"""The score for real data, which have no truth: how well a result predicts frames that it did not see."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

import gpusr
from gpusr.camera.burst import as_burst
from gpusr.camera.reader import Reader
from gpusr.estimation.brightness.exposures import RoughExposures
from gpusr.estimation.brightness.matching import match_on_graph
from gpusr.estimation.motion.anchor import choose_anchor
from gpusr.estimation.motion.local_motion import find_flows, moves_locally
from gpusr.geometry.window import Window
from gpusr.model.model import Model
from gpusr.operators.backend import Backend
from gpusr.operators.optics import BlurredProjector, psf_kernel
from gpusr.registration.graph import OverlapGraph

BUDGET = 2**32


class Unseen:
    """Frames 2, 7, 12, … with their motion, and their flow if the scene moves. All methods get the same."""

    def __init__(self, frames: NDArray, transforms: NDArray, zoom: float) -> None:
        self._frames = frames
        self._transforms = transforms
        self._zoom = zoom
        self._unseen = np.arange(len(frames)) % 5 == 2
        reader = Reader(as_burst(frames, None))
        model = Model.of(reader, gpusr.Registration.given(transforms), Window.whole(reader.shape), zoom, None)
        graph = OverlapGraph.around_reference(model.outlines, model.reference)
        model = match_on_graph(reader, model, graph, RoughExposures.equal(len(frames)), with_shading=False)
        self.moving = moves_locally(
            reader, replace(model, anchor=choose_anchor(reader, model, BUDGET)), BUDGET
        )
        self._white = model.sensor.clipping
        if self.moving:
            model = model.with_frames(flow=find_flows(reader, model, BUDGET, lambda _: None))
        self._footprints = model.of_frames(np.flatnonzero(self._unseen).tolist()).motion.footprints()

    def error(self, method: str) -> float:
        """The RMS, with a gain and an offset fitted to each frame, and highlights clipped."""
        # The flow is from frame 0, so the result must have that frame's shape.
        follows = {"local_motion": True, "reference": 0} if method == "auto" and self.moving else {}
        seen = ~self._unseen
        result = gpusr.reconstruct(
            self._frames[seen], self._transforms[seen], zoom=self._zoom, method=method, **follows
        )
        projector = Backend("cpu").projector(self._footprints)
        if (kernel := psf_kernel(result.facts["settings"]["psf"], self._zoom)) is not None:
            projector = BlurredProjector(projector, kernel)
        planes = np.ascontiguousarray(np.moveaxis(np.atleast_3d(result.image), -1, 0))
        predictions = np.minimum(np.moveaxis(projector.project(planes), 0, -1), self._white)
        errors = []
        for predicted, observed, inside in zip(
            predictions, self._frames[self._unseen], projector.valid, strict=True
        ):
            design = np.column_stack([predicted[inside].ravel(), np.ones(predicted[inside].size)])
            values = observed[inside].ravel().astype(np.float64)
            errors.append(design @ np.linalg.lstsq(design, values)[0] - values)
        return float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))
