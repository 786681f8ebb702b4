"""Lanczos and the stack for any part of a finished result, to set beside it."""

from ..estimation.model import Model
from ..geometry.window import Window
from ..operators.backend import Backend
from ..runtime.arrays import HostArray
from ..solvers.methods import Lanczos, Stack
from ..tiling.plan import MARGINS
from ..tiling.tile import Delivery, solve_tile


def render_baseline(model: Model, name: str, window: Window) -> HostArray:
    """(h, w, c), in the result's units."""
    development = model.development
    model = (model.best_alone(window) if name == "lanczos" else model).plain()
    margin = round(MARGINS[name] * model.motion.zoom)
    problem = model.problem(
        window.grown(margin).clipped(Window.whole(model.motion.output_shape)), every_frame=False
    )
    method = Lanczos() if name == "lanczos" else Stack()
    return solve_tile(window, problem, method, Delivery(development), Backend("cpu")).picture
