"""Lanczos and the stack for any part of a finished result, to set beside it."""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import HostArray
from .geometry.window import Window
from .observations import Observations
from .operators.backend import Backend
from .options import Options
from .tiling.plan import MARGINS
from .tiling.tile import Task, solve_tile


@dataclass(frozen=True)
class Baselines:
    seen: Observations
    options: Options

    def render(self, method: str, window: Window) -> HostArray:
        """(h, w, c), in the result's units."""
        seen = replace(self.seen.reference_alone() if method == "lanczos" else self.seen, psf=None)
        options = replace(self.options, method=method, damping=None, solver="cg", refine=None)
        part = window.grown(round(MARGINS[method] * options.zoom)).clipped(
            Window.whole(seen.motion.output_shape)
        )
        image = np.array(solve_tile(Task(window, seen.cut(part), options, None), Backend("cpu")).image)
        seen.restore(image, develop=options.develop)
        return image
