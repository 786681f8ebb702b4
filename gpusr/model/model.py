"""The model of a job: a sensor, its frames, the grid that they are merged on, and a prior."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..camera.colour import colour_filter
from ..camera.pattern import Pattern
from ..camera.reader import Reader
from ..camera.readout import Readout
from ..geometry.extent import shares_within
from ..geometry.flow import Flow
from ..geometry.grid import Grid
from ..geometry.homography import Floats, outline
from ..geometry.lens import Lens, polygon_order
from ..geometry.motion import Motion
from ..geometry.window import Window
from ..operators.optics import psf_kernel
from ..operators.shake import Kernels, gaussian_kernel
from ..priors.edge_preserving import EdgePreservingPrior
from ..registration.outcome import Registration
from ..registration.sky import Sky
from ..runtime.arrays import HostArray
from .frame import FrameModel
from .sensor import SensorModel
from .shading import summed_profiles

# As a share of the clipping level. Compression scatters clipped samples down to here, so a frame that is
# brighter than another is not trusted above it.
NEARLY_CLIPPED = 0.92
# A gain within this factor of 1 comes as often from amplification, which scales the noise too, as from light.
SAME_EXPOSURE = 1.5


@dataclass(frozen=True, eq=False)
class Model:
    """It holds none of the frames' samples.

    A frame's `number` is its place in `frames`, and its `index` that in the burst.
    """

    sensor: SensorModel
    frames: tuple[FrameModel, ...]  # those that count
    grid: Grid  # the output's
    reference: int  # the number of the frame that the output overlays
    # The number of the frame that shows the scene by definition: its warp is exact, and it wins where the
    # frames disagree. It is mostly the reference. With the frames' mean geometry there is none.
    anchor: int | None
    prior: EdgePreservingPrior | None = None  # only `auto`, and a stack that rejects, have one
    binning: int = 1  # the solve's pixels across one of the output's
    has_gaps: bool = False  # whether the output may reach beyond the frames, and is NaN there

    @classmethod
    def of(
        cls, reader: Reader, registration: Registration, region: Window, zoom: float, lens: Lens | None
    ) -> "Model":
        """A model of the frames that were aligned, all taken to be equally bright, sharp and noisy."""
        used = np.flatnonzero(registration.used).tolist()
        names = [reader.burst.names[index] for index in used]
        motion = Motion.checked(
            registration.transforms[used], reader.shape, zoom, region=region, lens=lens, names=names
        )
        gain = np.ones(reader.channels)
        frames = tuple(
            FrameModel(
                index,
                reader.shape_of(index),
                reader.burst.metadata[index].exposure,
                gain,
                0 * gain,
                (),
                transform,
            )
            for index, transform in zip(used, motion.transforms, strict=True)
        )
        sensor = SensorModel(reader.layout, lens, clipping=reader.clipping)
        reference = used.index(registration.reference)
        return cls(sensor, frames, motion.grid, reference, reference)

    def with_sensor(self, **changes: Any) -> "Model":
        return replace(self, sensor=replace(self.sensor, **changes))

    def with_frames(self, **changes: Iterable[Any]) -> "Model":
        """Each keyword names a field of `FrameModel`, and gives its value for every frame."""
        rows = zip(self.frames, *changes.values(), strict=True)
        frames = (replace(frame, **dict(zip(changes, values, strict=True))) for frame, *values in rows)
        return replace(self, frames=tuple(frames))

    def on_sky(self, sky: Sky | None) -> "Model":
        """With each frame's distortion, if a WCS has placed the frames."""
        return self.with_frames(distortion=map(sky.distortions.get, self.used)) if sky else self

    def without(self, *names: str) -> "Model":
        """With these fields of every frame set to None."""
        return self.with_frames(**{name: [None] * len(self.frames) for name in names})

    def of_frames(self, numbers: Sequence[int]) -> "Model":
        """If the reference is not among them, the first takes its place. Nothing takes the anchor's."""
        return replace(
            self,
            frames=tuple(self.frames[each] for each in numbers),
            reference=numbers.index(self.reference) if self.reference in numbers else 0,
            anchor=numbers.index(self.anchor) if self.anchor in numbers else None,
        )

    def plain(self) -> "Model":
        """What a stack knows: no blur, no fringes and no local motion."""
        return replace(self.with_sensor(blur=0.0, fringes=None).without("shake", "kernel", "flow"), binning=1)

    def corrected(self, reader: Reader) -> Reader:
        """A reader that takes out the sensor's pattern and scan offset, and undoes its tone curve."""
        sensor = self.sensor
        highest = NEARLY_CLIPPED * sensor.clipping if self.mixes_exposures else np.inf
        return reader.realigned(sensor.scan_offset).without(sensor.pattern).toned(sensor.tone_curve, highest)

    def matched(self, readout: Readout, number: int, window: Window) -> Readout:
        """Adds a frame's gain, offset and shadings to the readout of a window of it, to be undone."""
        frame = self.frames[number]
        # A mosaic takes each site's value from that of its colour. The window's corner is even.
        cfa = self.sensor.layout.cfa
        sites = colour_filter(cfa, (2, 2)).argmax(axis=0)[None, None] if cfa else np.s_[:, None, None, None]
        readout = readout._replace(
            offsets=frame.offset.astype(np.float32)[sites], gains=frame.gain.astype(np.float32)[sites]
        )
        if not self._has_shadings:  # Readouts are joined, so all need a shading if one does.
            return readout
        x, y = summed_profiles([each for each in (*frame.shadings, self.sensor.vignetting) if each], window)
        return readout._replace(shading_x=x, shading_y=y)

    # Where the frames lie.

    @property
    def used(self) -> list[int]:
        """The frames' indices in the burst."""
        return [frame.index for frame in self.frames]

    @cached_property
    def motion(self) -> Motion:
        """All frames' warps together, onto the output."""
        sensor = self.sensor
        flows = tuple(frame.flow for frame in self.frames)
        return Motion(
            np.array([frame.transform for frame in self.frames]),
            sensor.layout.shape,
            self.grid,
            sensor.lens,
            polygon_order(sensor.lens, sensor.layout.shape) if sensor.lens else 1,
            flows if any(flows) else (),
            tuple(frame.distortion for frame in self.frames if frame.distortion),
            sensor.fringes,
        )

    @cached_property
    def fine_motion(self) -> Motion:
        """The same, onto the grid of the solve."""
        return replace(self.motion, grid=self.grid.finer(self.binning))

    @cached_property
    def outlines(self) -> Floats:
        """(k, n, 2): points around each frame, in the reference frame."""
        steps = 8 if self.motion.optics(0) else 1
        return np.array(
            [
                self.motion.reference_points(number, outline(frame.shape, steps))
                for number, frame in enumerate(self.frames)
            ]
        )

    @cached_property
    def depth(self) -> int:
        """How many frames show a typical place of a frame."""
        if not self.has_gaps:
            return len(self.frames)
        some = self.outlines[:: -(-len(self.frames) // 16)]
        return max(1, round(np.mean([shares_within(self.outlines, each).sum() for each in some])))

    # How sharp they are.

    @cached_property
    def psf(self) -> HostArray | None:
        """The blur that all frames share, as a kernel on the grid of the solve."""
        blur = self.sensor.blur
        return blur if isinstance(blur, np.ndarray) else psf_kernel(blur, self.fine_motion.zoom)

    @property
    def blur(self) -> float | None:
        """The σ of that blur in frame pixels, or None if the user gave kernels."""
        blur = self.sensor.blur
        return None if isinstance(blur, np.ndarray) or self.frames[0].kernel is not None else blur

    @cached_property
    def kernels(self) -> Kernels | None:
        """Each frame's own blur on the grid of the solve, with None for a sharp frame; or None for all."""
        axes = self.fine_motion.to_output[:2, :2]
        kernels = [
            gaussian_kernel(axes @ frame.shake @ axes.T)
            if frame.shake is not None and frame.shake.any()
            else frame.kernel
            for frame in self.frames
        ]
        return kernels if any(each is not None for each in kernels) else None

    @property
    def kernel_side(self) -> int:
        """In the solve's pixels: how far the blurs of a frame reach together."""
        own = max((max(each.shape) for each in self.kernels or () if each is not None), default=0)
        return own + (0 if self.psf is None else max(self.psf.shape))

    # How bright they are.

    @cached_property
    def gains(self) -> Floats:
        """(k,): the mean over the channels."""
        return np.array([frame.gain.mean() for frame in self.frames])

    @cached_property
    def offsets(self) -> Floats:
        """(k,): the mean over the channels."""
        return np.array([frame.offset.mean() for frame in self.frames])

    @cached_property
    def _has_shadings(self) -> bool:
        return bool(self.sensor.vignetting) or any(frame.shadings for frame in self.frames)

    @property
    def exposures(self) -> Floats:
        """(k,): each frame's light over the result's."""
        return np.asarray(self.gains**self.sensor.power)

    @property
    def stops(self) -> float:
        """From the shortest exposure to the longest."""
        return float(np.ptp(np.log2(self.exposures)))

    @cached_property
    def overexposed(self) -> HostArray:
        """(k,): the frames that clip sooner than another. Where all clip alike, white is the best answer."""
        whites = np.array([((1 - frame.offset) / frame.gain).mean() for frame in self.frames])
        return np.asarray(SAME_EXPOSURE * whites < whites.max())

    @property
    def mixes_exposures(self) -> bool:
        """Whether some frames hold a range of the scene that others do not."""
        return bool(self.sensor.tone_curve) or bool(self.overexposed.any())

    @cached_property
    def exposure_weights(self) -> Floats:
        """(k,): the factor that each frame's gain puts on its inverse variance."""
        speeds = np.array([frame.exposure.iso or np.nan for frame in self.frames])
        base = np.argmin(np.abs(np.log(self.gains)))  # the frame that the gains were measured against
        amplifications = np.ones(len(speeds)) if np.isnan(speeds).any() else speeds / speeds[base]
        if self.sensor.layout.is_weighted:  # A weight map gives the variance in its frame's own units.
            factors = self.gains**2
        elif self.sensor.tone_curve:  # Under it, only the ISO raises the noise.
            factors = self.gains**2 / amplifications
        else:  # Shot noise falls with the light that was gathered, and not with its amplification.
            light = self.gains / amplifications
            factors = light / light.clip(1 / SAME_EXPOSURE, SAME_EXPOSURE)
        typical = self.reference if self.anchor is None else self.anchor
        return np.asarray(factors / (factors[typical] if self.mixes_exposures else factors.mean()))

    @cached_property
    def noise_weights(self) -> Floats:
        """(k,): the inverse variance of each frame's true noise over its gain. The median is 1."""
        variances = np.array([frame.true_noise.sigma**2 for frame in self.frames if frame.true_noise])
        # A frame under cloud is no noisier than the rest, but its noise factor says that it fits worse.
        least = np.quantile(variances, 1 / 4) * np.array([frame.noise_factor for frame in self.frames])
        weights = self.gains**2 / np.maximum(variances, least)
        return np.asarray(weights / np.median(weights))

    def as_document(self) -> dict[str, Any]:
        return {
            "sensor": self.sensor.as_document(),
            "frames": [frame.as_document() for frame in self.frames],
            "region": self.grid.region,
            "anchor": self.anchor,
            "prior": self.prior and self.prior.as_document(),
            "binning": self.binning,
        }

    def restored(self, document: dict[str, Any], flows: list[Flow | None], pattern: Pattern) -> "Model":
        """This plain model of a request, with what an earlier run of it estimated."""
        frames = zip(self.frames, document["frames"], flows or [None] * len(self.frames), strict=True)
        return replace(
            self,
            sensor=self.sensor.restored(document["sensor"], pattern),
            frames=tuple(frame.restored(own, flow) for frame, own, flow in frames),
            anchor=document["anchor"],
            prior=document["prior"] and EdgePreservingPrior(**document["prior"]),
            binning=document["binning"],
        )
