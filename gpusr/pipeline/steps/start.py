"""The model that a request gives by itself, before anything is estimated."""

from dataclasses import replace

import numpy as np

from ...estimation.findings import Findings
from ...geometry.window import Window
from ...model.model import Model
from ...model.output import Output
from ...operators.backend import Backend
from ...registration.outcome import Registration
from ...runtime.progress import Progress
from ..extent import REFERENCE
from ..request import Request
from .state import State


def first_state(request: Request, backend: Backend, progress: Progress) -> State:
    """Until the frames are registered, the model has only the first of them."""
    registration = request.supplied or Registration.given(np.eye(3)[None], request.reader.burst.names[:1])
    model = plain_model(request, registration, request.region)
    return State(request, backend, progress, model, Findings(registration), plain_output(request))


def plain_model(request: Request, registration: Registration, region: Window) -> Model:
    """Of the frames that were registered, with the lens and the blur that the user gave."""
    model = Model.of(request.reader, registration, region, request.zoom, request.lens)
    model = replace(model, binning=request.binning, has_gaps=request.extent != REFERENCE)
    if request.blur is not None:
        model = model.with_sensor(blur=request.blur)
    elif request.kernel is not None and request.kernel.ndim == 3:
        model = model.with_frames(kernel=request.kernel[model.used])
    else:
        model = model.with_sensor(blur=request.kernel)
    if request.sky:
        model = model.with_frames(distortion=map(request.sky.distortions.get, model.used))
    return model.of_frames([model.reference]) if request.method == "lanczos" else model


def plain_output(request: Request) -> Output:
    return Output(
        request.develop,
        fits_header=request.sky.header if request.sky else None,
        grid_header=request.target.header if request.target else None,
    )
