"""The model that a request gives by itself, before anything is estimated."""

from dataclasses import replace

from ...geometry.window import Window
from ...model.model import Model
from ...model.output import Output
from ...registration.outcome import Registration
from ..extent import REFERENCE
from ..request import Request


def plain_model(request: Request, registration: Registration, region: Window) -> Model:
    """A model of the frames that were registered, with the lens and the blur that the user gave."""
    model = Model.of(request.reader, registration, region, request.zoom, request.lens)
    model = replace(model, binning=request.binning, has_gaps=request.extent != REFERENCE)
    if request.blur is not None:
        model = model.with_sensor(blur=request.blur)
    elif request.kernel is not None and request.kernel.ndim == 3:
        model = model.with_frames(kernel=request.kernel[model.used])
    else:
        model = model.with_sensor(blur=request.kernel)
    return model.on_sky(request.sky)


def plain_output(request: Request) -> Output:
    return Output(
        request.develop,
        fits_header=request.sky.header if request.sky else None,
        grid_header=request.target.header if request.target else None,
    )
