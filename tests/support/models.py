"""Models and problems made straight from arrays, for the tests of single estimators."""

import numpy as np

import gpusr
from gpusr.camera.burst import as_burst
from gpusr.camera.reader import Reader
from gpusr.geometry.window import Window
from gpusr.model.model import Model
from gpusr.operators.backend import Backend
from gpusr.solvers.cutout import Cutout


def model_of(frames, transforms, masks=None, cfa=None):
    """A reader of the frames, and their plain model."""
    frames = np.asarray(frames)
    reader = Reader(as_burst(np.float32(frames) if frames.dtype.kind == "f" else frames, cfa=cfa), masks)
    registration = gpusr.Registration.given(np.asarray(transforms, float))
    return reader, Model.of(reader, registration, Window.whole(reader.shape), 2, None)


def whole_problem(reader, model):
    """A context manager."""
    return Cutout.of(reader, model, Window.whole(model.grid.shape)).on(Backend("cpu"))


def working(reader, image):
    """A grey image as the solvers hold it."""
    return np.float32((image[None] - reader.low) / reader.span)
