"""Lanczos and the stack for any part of a finished result, to set beside it."""

from ..estimation.model import Model
from ..geometry.window import Window
from ..operators.backend import Backend
from ..runtime.arrays import HostArray
from ..solvers.methods import Lanczos, Stack
from ..tiling.plan import MARGINS
from ..tiling.tile import solve_tile


def render_baseline(model: Model, name: str, window: Window) -> HostArray:
    """(h, w, c), in the result's units."""
    model = (model.reference_alone() if name == "lanczos" else model).plain()
    margin = round(MARGINS[name] * model.motion.zoom)
    problem = model.problem(window.grown(margin).clipped(Window.whole(model.motion.output_shape)))
    method = Lanczos() if name == "lanczos" else Stack()
    return solve_tile(window, problem, method, model.development, Backend("cpu")).picture
