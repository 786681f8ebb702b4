"""Lanczos and the stack for any part of a finished result, to set beside it."""

import numpy as np

from ..estimation.findings import Estimates
from ..geometry.extent import edge_of, shares_within
from ..geometry.homography import apply
from ..geometry.window import Window
from ..model.model import Model
from ..operators.backend import Backend
from ..runtime.arrays import HostArray
from ..solvers.cutout import Cutout
from ..solvers.methods import Lanczos, Stack
from ..tiling.plan import MARGINS
from ..tiling.tile import Delivery, solve_tile


def render_baseline(estimates: Estimates, name: str, window: Window) -> HostArray:
    """(h, w, c), in the result's units."""
    model = estimates.model.plain()
    if name == "lanczos":
        model = model.of_frames([_best_frame(model, window)])
    part = window.grown(round(MARGINS[name] * model.grid.zoom)).clipped(Window.whole(model.grid.shape))
    cutout = Cutout.of(estimates.reader, model, part, every_frame=False)
    method = Lanczos() if name == "lanczos" else Stack()
    return solve_tile(window, cutout, method, Delivery(estimates.development), Backend("cpu")).picture


def _best_frame(model: Model, part: Window) -> int:
    """The one that shows most of a part of the output. The reference is preferred if it shows nearly all."""
    edge = apply(np.linalg.inv(model.motion.to_output), edge_of(part))
    shares = [shares_within(edge[None], each)[0] for each in model.outlines]
    return model.reference if shares[model.reference] > 0.9 else int(np.argmax(shares))
