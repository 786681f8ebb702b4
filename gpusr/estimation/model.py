"""All that is estimated once for the whole image: which frames count, how they move, how bright they are."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..camera.development import Development
from ..camera.reader import Reader
from ..camera.readout import Readout
from ..geometry.extent import edge_of, shares_within
from ..geometry.flow import Flow
from ..geometry.grid import Grid
from ..geometry.homography import Floats, apply, outline
from ..geometry.lens import Lens
from ..geometry.motion import Motion
from ..geometry.patchwork import Patchwork
from ..geometry.window import Window
from ..operators.optics import psf_kernel
from ..operators.shake import Kernels, gaussian_kernel
from ..registration.outcome import Registration
from ..registration.sky import Sky
from ..runtime.arrays import HostArray
from ..solvers.problem import Problem
from ..solvers.sample_noise import SampleNoise
from ..solvers.tuning import Tuning
from .exposures import SAME_EXPOSURE, Exposures
from .validation.artefacts import Artefacts
from .validation.benefit import Benefit
from .validation.resolution import Resolution

# As a share of the clipping level. Compression scatters clipped samples down to here, so a frame that is
# brighter than another is not believed above it.
NEARLY_CLIPPED = 0.92


@dataclass(frozen=True)
class Model:
    reader: Reader
    registration: Registration
    used: list[int]  # the frames that count, as indices in the burst
    reference: int  # among the used
    anchor: int  # among the used: the reference, or the frame that overrules it
    motion: Motion
    exposures: Exposures
    clipping: float  # the stored value at which samples clip
    psf: HostArray | None = None
    blur: float | None = 0.0  # the PSF's σ in frame pixels, or None if it is not a Gaussian
    widest_blur: float | None = None  # the σ that the edges would allow, if there were enough to measure
    kernels: Kernels | None = None  # each used frame's own blur
    shake: Floats | None = None  # (k, 2, 2): the covariances of those, if they were measured
    binning: int = 1  # the solve's pixels across one of the output's
    scene: str | None = None  # "flat", or else "moving" or "seeing", which only the report tells apart
    tuning: Tuning | None = None
    benefit: Benefit | None = None
    resolution: Resolution | None = None
    artefacts: Artefacts = field(default_factory=Artefacts)
    develop: bool = True  # whether a result from raw files gets the sRGB curve
    fits_header: str | None = None  # in place of the reference's, if the frames were placed by their WCS
    grid_header: str | None = None  # that of the FITS file which gave the grid
    marks_gaps: bool = False  # whether what no frame covers is NaN, and not filled in
    noise: SampleNoise | None = None  # for error bars, and for a stack that weighs frames by it

    @classmethod
    def of(
        cls,
        reader: Reader,
        registration: Registration,
        region: Window,
        zoom: float,
        lens: Lens | None,
    ) -> "Model":
        """The frames that were aligned, all taken to be equally bright."""
        used = np.flatnonzero(registration.used).tolist()
        names = [reader.burst.names[index] for index in used]
        motion = Motion.checked(
            registration.transforms[used], reader.shape, zoom, region=region, lens=lens, names=names
        )
        exposures, clipping = Exposures.equal(len(used), reader.channels), reader.clipping_level(used)
        reference = used.index(registration.reference)
        return cls(reader, registration, used, reference, reference, motion, exposures, clipping)

    def on_sky(self, sky: Sky) -> "Model":
        distortions = tuple(sky.distortions[index] for index in self.used) if sky.distortions else ()
        return replace(self, motion=replace(self.motion, distortions=distortions), fits_header=sky.header)

    def on_grid(self, grid: Grid) -> "Model":
        moved = replace(self, motion=replace(self.motion, grid=grid))
        return moved if self.shake is None else moved.with_shake(self.shake)

    def with_flow(self, flow: Flow | None) -> "Model":
        return replace(self, motion=replace(self.motion, flow=flow))

    def with_blur(self, sigma: float) -> "Model":
        return replace(self, blur=sigma, psf=psf_kernel(sigma, self.fine_motion.zoom))

    def with_shake(self, covariances: Floats | None) -> "Model":
        """The covariances are in square frame pixels, along the reference's axes."""
        if covariances is None:
            return replace(self, shake=None, kernels=None)
        axes = self.fine_motion.to_output[:2, :2]
        kernels = [gaussian_kernel(axes @ each @ axes.T) if each.any() else None for each in covariances]
        return replace(self, shake=covariances, kernels=kernels)

    def with_colours(self, colours: Floats | None) -> "Model":
        return replace(self, motion=replace(self.motion, colours=colours))

    def plain(self) -> "Model":
        """With nothing of the optics, and no local motion: what a stack knows."""
        return replace(self, psf=None, binning=1).with_shake(None).with_colours(None).with_flow(None)

    @property
    def kernel_side(self) -> int:
        """In the solve's pixels: how far the blurs of a frame reach together."""
        own = max((max(each.shape) for each in self.kernels or () if each is not None), default=0)
        return own + (0 if self.psf is None else max(self.psf.shape))

    def with_transforms(self, transforms: Floats) -> "Model":
        """For those of the used frames."""
        every = self.registration.transforms.copy()
        every[self.used] = transforms / transforms[:, 2:, 2:]
        return replace(
            self,
            registration=replace(self.registration, transforms=every),
            motion=replace(self.motion, transforms=transforms),
        )

    def of_frames(self, numbers: list[int]) -> "Model":
        """Without local motion. If the reference is not among them, the first takes its place."""
        reference, anchor = (
            numbers.index(each) if each in numbers else 0 for each in (self.reference, self.anchor)
        )
        return replace(
            self,
            used=[self.used[each] for each in numbers],
            reference=reference,
            anchor=anchor,
            motion=self.motion.of_frames(numbers),
            exposures=self.exposures.of_frames(numbers),
            kernels=self.kernels and [self.kernels[each] for each in numbers],
            shake=None if self.shake is None else self.shake[numbers],
            tuning=self.tuning and self.tuning.of_frames(numbers),
            noise=self.noise and self.noise.of_frames(numbers),
        )

    def best_alone(self, part: Window) -> "Model":
        """The one frame that shows most of a part of the output; if it can, the reference."""
        edge = apply(np.linalg.inv(self.motion.to_output), edge_of(part))
        shares = [shares_within(edge[None], each)[0] for each in self.edges]
        return self.of_frames([self.reference if shares[self.reference] > 0.9 else int(np.argmax(shares))])

    @cached_property
    def edges(self) -> Floats:
        """(k, n, 2): points around each frame, in the reference frame."""
        steps = 8 if self.motion.optics(0) else 1
        return np.array(
            [
                self.motion.reference_points(number, outline(self.reader.shape_of(index), steps))
                for number, index in enumerate(self.used)
            ]
        )

    @cached_property
    def depth(self) -> int:
        """How many frames show a typical place of a frame."""
        if not self.marks_gaps:
            return len(self.used)
        some = self.edges[:: -(-len(self.edges) // 16)]
        return max(1, round(np.mean([shares_within(self.edges, each).sum() for each in some])))

    @property
    def fine_motion(self) -> Motion:
        """The motion onto the grid of the solve."""
        return replace(self.motion, grid=self.motion.grid.finer(self.binning))

    @cached_property
    def brightening(self) -> float:
        return (
            self.reader.brightening(self.used[self.reference])
            if self.develop and not self.reader.is_bracket
            else 1.0
        )

    @property
    def ceiling(self) -> float | None:
        """For a bracket: the light at which its shortest exposure clips, over the reference's."""
        response = self.reader.levels.tone_curve
        top = response.table[-1] ** response.power if response else 1
        return max(float(top / self._light.min()), 1) if self.reader.is_bracket else None

    @property
    def is_thin(self) -> bool:
        """Whether this is a bracket with about one frame for each exposure.

        No frame can then be left out to choose λ, and none has an equal to show its blur or its fringes.
        """
        steps = np.diff(np.sort(np.log2(self._light)), prepend=-np.inf, append=np.inf)
        is_lone = np.minimum(steps[1:], steps[:-1]) > np.log2(SAME_EXPOSURE)
        return self.reader.is_bracket and bool(is_lone.mean() > 1 / 2)

    @property
    def stops(self) -> float:
        """From the shortest exposure to the longest."""
        return float(np.ptp(np.log2(self._light)))

    @property
    def _light(self) -> Floats:
        """(k,): each frame's exposure over the reference's."""
        response = self.reader.levels.tone_curve
        return np.asarray(self.exposures.gains.mean(axis=1) ** (response.power if response else 1))

    @property
    def development(self) -> Development:
        camera = self.reader.burst.metadata[self.used[self.reference]].camera
        return Development(
            self.reader.levels, camera, self.brightening if self.develop else None, self.ceiling
        )

    def problem(self, *parts: Window, every_frame: bool = True) -> Problem:
        """The samples that bear on a part of the output, or on several, at the reference's brightness.

        Without `every_frame`, it has only the frames that touch its first part.
        """
        every = list(range(len(self.used)))
        numbers = every if every_frame else self.motion.touching(parts[0]) or every[:1]
        some = self if numbers == every else self.of_frames(numbers)
        cfa, motion, overexposed = self.reader.cfa, some.fine_motion, self.exposures.overexposed
        # Even origins keep the phase of a mosaic, and of the nodes of local motion.
        patches = Patchwork.over(
            motion, [each.scaled(self.binning) for each in parts], 2 if cfa or motion.flow else 1
        )
        levels = (self.clipping * np.where(overexposed, NEARLY_CLIPPED, 1)).reshape(-1, 1, 1, 1, 1)

        def readout(number: int, window: Window) -> Readout:
            own = self.reader.readout(
                self.used[number], window, highlights=self.reader.is_bracket or not overexposed[number]
            )
            own = own._replace(clipping=levels[number]) if np.isfinite(self.clipping) else own
            return self.exposures.undone_in(own, number, window, cfa)

        # Under a camera's curve, as under a weight map, the noise does not grow with the exposure.
        exposure_weights = self.exposures.inverse_variances(
            weighted=self.reader.is_weighted or bool(self.reader.levels.tone_curve)
        )
        exposure_weights /= exposure_weights[self.reference] if self.reader.is_bracket else 1
        sizes = [self.reader.shape_of(index)[::-1] for index in some.used]
        return Problem(
            motion.within(patches.parts[0]) if len(parts) == 1 else motion,
            patches,
            [
                readout(number, Window.at(origin, patches.frame_shape))
                for number, origins in zip(numbers, patches.origins.swapaxes(0, 1), strict=True)
                for origin in origins
            ],
            some.reference,
            cfa,
            self.psf,
            (some.exposures.gains.mean(axis=1).tolist(), some.exposures.offsets.mean(axis=1).tolist()),
            self.binning,
            self.reader.is_weighted,
            numbers,
            self.depth,
            exposure_weights[numbers].tolist(),
            some.kernels if some.kernels and any(each is not None for each in some.kernels) else None,
            some.noise,
            np.array([patches.origins[0], sizes]) if self.marks_gaps else None,
            self.reader.is_bracket,
        )
