"""The operator of a finished result, from its model."""

from dataclasses import replace

import numpy as np

from ..estimation.model import Model
from ..geometry.window import Window
from ..operators.backend import Backend
from ..operators.camera import Optics
from ..operators.public import Recipe
from ..runtime.arrays import HostArray, to_host
from ..solvers.meshes.refitting import refit_meshes
from ..solvers.sharpening import sharpening_kernel

# A solve refits its meshes so many times.
REFITS = 3


def recipe_of(model: Model, light: HostArray, backend: str, kind: str) -> Recipe:
    """`light` is the image (H, W, c), before any development."""
    model = replace(model, binning=1)
    model = model.with_blur(model.blur) if model.blur else model
    model = model if model.shake is None else model.with_shake(model.shake)
    motion, whole, psf = model.motion, Window.whole(model.motion.output_shape), model.psf
    if model.tuning and model.tuning.sharpening:
        psf = sharpening_kernel(model.tuning.sharpening, motion.zoom)
    footprints = motion.footprints()
    if motion.flow and model.tuning:
        footprints = replace(footprints, shifts=_refitted_shifts(model, light, backend))
    colours = motion.colour_matrices(whole, np.zeros((len(model.used), 2), np.int64))
    response = model.reader.levels.tone_curve
    gains = model.exposures.gains ** (response.power if response else 1)
    optics = Optics(psf, model.kernels, colours, model.reader.cfa)
    return Recipe(footprints, optics, backend, motion.zoom, kind, None if (gains == 1).all() else gains)


def _refitted_shifts(model: Model, light: HostArray, name: str) -> HostArray:
    """Each tile had meshes of its own, which were not kept. The finished image gives them again."""
    assert model.tuning
    motion, whole = model.motion, Window.whole(model.motion.output_shape)
    planes = np.ascontiguousarray(
        model.development.to_working(np.nan_to_num(np.moveaxis(light, -1, 0))), np.float32
    )
    shifts, order = motion.footprints().shifts, motion.order
    assert shifts is not None
    with Backend(name, motion.zoom) as backend, model.problem(whole).on(backend) as problem:
        for _ in range(REFITS):
            refit_meshes(problem, backend.xp.asarray(planes), model.tuning.anchor)
        for target, own, (x, y) in zip(
            shifts, to_host(problem.shifts), order * problem.patches.origins[0], strict=True
        ):
            target[:, y : y + own.shape[1], x : x + own.shape[2]] = own
    return shifts
