"""The windows of the frames that cover a part of the output, as they are stored."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ..camera.pattern import Pattern
from ..camera.reader import Reader
from ..camera.readout import Reading, Readout, read_all
from ..geometry.footprints import Footprints
from ..geometry.patchwork import Patchwork
from ..geometry.window import Window
from ..model.model import NEARLY_CLIPPED, Model
from ..operators.backend import Backend
from ..operators.camera import Operators, Optics
from ..runtime.arrays import ArrayModule, HostArray
from .problem import Problem, WholeJob


@dataclass(frozen=True)
class Cutout:
    """Plain arrays and numbers, which can travel to another machine. `on` makes a `Problem` of them."""

    model: Model  # of just its frames
    patches: Patchwork  # the part of the output, or a few, and the frames' windows
    readouts: list[Readout]  # of each frame's windows, or one for them all
    job: WholeJob
    footprints: tuple[Footprints, HostArray | None] | None = None  # the patchwork's, if they were made ahead

    @classmethod
    def of(cls, reader: Reader, model: Model, *parts: Window, every_frame: bool = True) -> "Cutout":
        """Without `every_frame`, it has only the frames that touch its first part."""
        every = list(range(len(model.frames)))
        numbers = every if every_frame else model.motion.touching(parts[0]) or every[:1]
        own = model.of_frames(numbers).with_sensor(pattern=Pattern())  # The readouts have their part of it.
        motion = own.fine_motion
        # Even origins keep the phase of a mosaic, and of the nodes of local motion.
        alignment = 2 if reader.cfa or model.motion.flows else 1
        patches = Patchwork.over(motion, [each.scaled(model.binning) for each in parts], alignment)
        if len(parts) == 1 and motion.flows:
            own = own.with_frames(flow=motion.flows_within(patches.parts[0]))
        readouts = [
            _readout(reader, model, number, Window.at(origin, patches.frame_shape))
            for number, origins in zip(numbers, patches.origins.swapaxes(0, 1), strict=True)
            for origin in origins
        ]
        job = WholeJob(
            depth=model.depth,
            mixes_exposures=model.mixes_exposures,
            has_mean_geometry=model.anchor is None,
            exposure_weights=model.exposure_weights[numbers].tolist(),
            noise_weights=model.noise_weights[numbers].tolist() if model.frames[0].true_noise else None,
            least_exposure_weight=float(model.exposure_weights.min()),
            overexposed=model.overexposed[numbers].tolist(),
        )
        return cls(own, patches, readouts, job)

    def prepared(self, backend: Backend) -> "Cutout":
        """A copy with its footprints computed, which the host can do while a device solves another tile."""
        if self.footprints:
            return self
        footprints = self.patches.footprints(self.model.fine_motion)
        backend.prepare(footprints[0])
        readouts = self.readouts if backend.xp is np else [Readout.joined(self.readouts)]
        return replace(self, footprints=footprints, readouts=readouts)

    def samples(self, xp: ArrayModule) -> Reading:
        """In working units, at the reference's brightness. They reach a device as they are stored."""
        frames = self.model.frames
        reading = read_all(self.readouts, xp, with_flat=frames[0].true_noise is not None)
        height, width = self.patches.frame_shape
        shape = (-1, len(frames), len(self.patches) * height, width)
        samples = Reading(*(None if each is None else each.reshape(shape) for each in reading))
        has_clipped = samples.clipped is not None and samples.clipped.any()
        return samples if has_clipped else samples._replace(clipped=None)

    @contextmanager
    def on(self, backend: Backend) -> Iterator[Problem]:
        """Builds the operator, and puts the samples on that back end's device."""
        ready = self.prepared(backend)
        assert ready.footprints
        footprints, own_pixels = ready.footprints
        model = self.model
        colours = self.patches.colour_matrices(model.fine_motion)
        optics = Optics(model.psf, model.kernels, colours, model.sensor.layout.cfa)
        with closing(Operators(backend, footprints, optics, len(self.patches), own_pixels)) as operators:
            samples = ready.samples(backend.xp)
            if model.motion.flows:
                operators.masks = samples.weights.copy()
            operators.weights = samples.weights
            operators.weights *= operators.valid
            yield Problem(model, self.patches, samples, operators, self.job)


def _readout(reader: Reader, model: Model, number: int, window: Window) -> Readout:
    """A window of a frame, at the reference's brightness, and with the level at which it clips."""
    frame = model.frames[number]
    readout = model.matched(reader.readout(frame.index, window, highlights=True), number, window)
    if not np.isfinite(model.sensor.clipping):
        return readout
    level = model.sensor.clipping * (NEARLY_CLIPPED if model.overexposed[number] else 1)
    return readout._replace(clipping=np.full((1, 1, 1, 1), level, np.float64))
