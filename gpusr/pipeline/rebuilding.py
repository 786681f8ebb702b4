"""The operator of a finished result, from its model."""

from dataclasses import replace

import numpy as np

from ..estimation.findings import Estimates
from ..geometry.window import Window
from ..operators.backend import Backend
from ..operators.camera import Optics
from ..operators.public import Recipe
from ..runtime.arrays import HostArray, to_host
from ..solvers.cutout import Cutout
from ..solvers.meshes.refitting import refit_meshes
from ..solvers.sharpening import sharpening_kernel

# A solve refits its meshes so many times.
REFITS = 3


def recipe_of(estimates: Estimates, light: HostArray, backend: str, kind: str) -> Recipe:
    """`light` is the image (H, W, c), before any development."""
    model = replace(estimates.model, binning=1)
    motion = model.motion
    whole = Window.whole(model.motion.output_shape)
    psf = model.psf
    if estimates.output.sharpening:
        psf = sharpening_kernel(estimates.output.sharpening, motion.zoom)
    footprints = motion.footprints()
    if motion.flows:
        footprints = replace(footprints, shifts=_refitted_shifts(estimates, light, backend))
    colours = motion.colour_matrices(whole, np.zeros((len(model.frames), 2), np.int64))
    gains = np.array([frame.gain for frame in model.frames]) ** model.sensor.power
    optics = Optics(psf, model.kernels, colours, model.sensor.layout.cfa)
    return Recipe(footprints, optics, backend, motion.zoom, kind, None if (gains == 1).all() else gains)


def _refitted_shifts(estimates: Estimates, light: HostArray, name: str) -> HostArray:
    """Each tile had meshes of its own, which were not kept. The finished image gives them again."""
    model = replace(estimates.model, binning=1)
    motion = model.motion
    whole = Window.whole(model.motion.output_shape)
    planes = np.ascontiguousarray(
        estimates.development.to_working(np.nan_to_num(np.moveaxis(light, -1, 0))), np.float32
    )
    shifts = motion.footprints().shifts
    order = motion.order
    assert shifts is not None
    with (
        Backend(name, motion.zoom) as backend,
        Cutout.of(estimates.reader, model, whole).on(backend) as problem,
    ):
        for _ in range(REFITS):
            refit_meshes(problem, backend.xp.asarray(planes), model.anchor)
        for target, own, (x, y) in zip(
            shifts, to_host(problem.shifts), order * problem.patches.origins[0], strict=True
        ):
            target[:, y : y + own.shape[1], x : x + own.shape[2]] = own
    return shifts
