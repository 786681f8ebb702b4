"""Models and problems made straight from arrays, for the tests of single estimators."""

import numpy as np

import gpusr
from gpusr.camera.burst import as_burst
from gpusr.camera.reader import Reader
from gpusr.estimation.model import Model
from gpusr.geometry.window import Window
from gpusr.operators.backend import Backend


def model_of(frames, transforms, masks=None):
    reader = Reader(as_burst(np.asarray(frames, np.float32)), masks)
    return Model.of(reader, gpusr.Registration.given(transforms), Window.whole(reader.shape), 2, None)


def whole_problem(model):
    """A context manager."""
    return model.problem(Window.whole(model.motion.output_shape)).on(Backend("cpu"))


def working(model, image):
    """A grey image as the solvers hold it."""
    return np.float32((image[None] - model.reader.low) / model.reader.span)
