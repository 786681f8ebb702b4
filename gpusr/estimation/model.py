"""All that is estimated once for the whole image: which frames count, how they move, how bright they are."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..camera.colour import sample_channels
from ..camera.sensor import Sensor
from ..geometry.flow import Flow
from ..geometry.homography import Floats
from ..geometry.lens import Lens
from ..geometry.motion import Motion
from ..geometry.window import Window
from ..operators.optics import psf_kernel
from ..registration.outcome import Registration, as_document
from ..registration.sky import Sky
from ..runtime.arrays import HostArray
from ..runtime.threads import parallel_map
from ..solvers.problem import Problem
from ..solvers.tuning import Tuning
from .benefit import Benefit


@dataclass(frozen=True)
class Model:
    sensor: Sensor
    registration: Registration
    used: list[int]  # the frames that count, as indices in the burst
    reference: int  # among the used
    motion: Motion
    gains: Floats  # (k, c): frame = gain · reference + offset
    offsets: Floats
    clipping: float  # the stored value at which samples clip
    psf: HostArray | None = None
    blur: float | None = 0.0  # the PSF's σ in frame pixels, or None if it is not a Gaussian
    tuning: Tuning | None = None
    benefit: Benefit | None = None
    develop: bool = True  # whether a result from raw files gets the sRGB curve
    fits_header: str | None = None  # in place of the reference's, if the frames were placed by their WCS

    @classmethod
    def of(
        cls,
        sensor: Sensor,
        registration: Registration,
        region: Window,
        zoom: float,
        lens: Lens | None,
    ) -> "Model":
        """The frames that were aligned, all taken to be equally bright."""
        used = np.flatnonzero(registration.used).tolist()
        names = [sensor.burst.names[index] for index in used]
        motion = Motion.checked(
            registration.transforms[used], sensor.shape, zoom, region=region, lens=lens, names=names
        )
        gains, clipping = np.ones((len(used), sensor.channels)), sensor.clipping_level(used)
        return cls(
            sensor, registration, used, used.index(registration.reference), motion, gains, gains - 1, clipping
        )

    def as_document(self) -> dict[str, Any]:
        """What a checkpoint keeps."""
        return {
            "registration": as_document(self.registration),
            "gains": self.gains.tolist(),
            "offsets": self.offsets.tolist(),
            "blur": self.blur,
            "tuning": self.tuning and asdict(self.tuning),
            "benefit": self.benefit and self.benefit._asdict(),
        }

    def with_document(self, stored: dict[str, Any]) -> "Model":
        tuning = stored["tuning"] and Tuning.from_document(stored["tuning"])
        model = self.with_blur(stored["blur"]) if stored.get("blur") else self
        benefit = Benefit(**stored["benefit"]) if stored.get("benefit") else None
        gains, offsets = np.array(stored["gains"]), np.array(stored["offsets"])
        return replace(model, gains=gains, offsets=offsets, tuning=tuning, benefit=benefit)

    def on_sky(self, sky: Sky) -> "Model":
        distortions = tuple(sky.distortions[index] for index in self.used) if sky.distortions else ()
        return replace(self, motion=replace(self.motion, distortions=distortions), fits_header=sky.header)

    def with_flow(self, flow: Flow | None) -> "Model":
        return replace(self, motion=replace(self.motion, flow=flow))

    def with_blur(self, sigma: float) -> "Model":
        return replace(self, blur=sigma, psf=psf_kernel(sigma, self.motion.zoom))

    def with_transforms(self, transforms: Floats) -> "Model":
        """For those of the used frames."""
        every = self.registration.transforms.copy()
        every[self.used] = transforms / transforms[:, 2:, 2:]
        return replace(
            self,
            registration=replace(self.registration, transforms=every),
            motion=replace(self.motion, transforms=transforms),
        )

    def reference_alone(self) -> "Model":
        own = slice(self.reference, self.reference + 1)
        motion = self.motion.of_frames([self.reference])
        return replace(
            self,
            used=self.used[own],
            reference=0,
            motion=motion,
            gains=self.gains[own],
            offsets=self.offsets[own],
        )

    @cached_property
    def brightening(self) -> float:
        return self.sensor.brightening(self.used[self.reference]) if self.develop else 1.0

    def restore(self, image: HostArray) -> None:
        """Bring an image (H, W, c) back to the input's units, in place."""
        self.sensor.restore(image, self.used[self.reference], self.brightening if self.develop else None)

    def problem(self, part: Window) -> Problem:
        """The samples that bear on a part of the output, at the reference's brightness."""
        cfa = self.sensor.cfa
        # Even origins keep the phase of a mosaic, and of the nodes of local motion.
        origins, shape = windows = self.motion.frame_windows(part, 2 if cfa or self.motion.flow else 1)
        data = np.empty((1 if cfa else self.sensor.channels, len(self.used), *shape), np.float32)
        weights = np.empty((1, *data.shape[1:]), np.float32)
        overexposed = self._overexposed()
        clipped = np.zeros(data.shape, bool) if np.isfinite(self.clipping) else None
        colours = sample_channels(cfa, self.sensor.channels, shape)

        def read(number: int) -> None:
            index = self.used[number]
            window = Window.at(origins[number], shape)
            values, weights[0, number] = self.sensor.read(index, window, highlights=not overexposed[number])
            gain, offset = (each[number].astype(np.float32)[colours] for each in (self.gains, self.offsets))
            np.divide(np.subtract(values, offset, out=values), gain, out=data[:, number])
            if clipped is not None:
                clipped[:, number] = self.sensor.clipped(index, window, self.clipping)

        parallel_map(read, range(len(self.used)))
        if self.sensor.weight_scale:  # a frame's noise is scaled along with its brightness
            weights *= ((self.gains.mean(axis=1) / self.gains.mean(axis=1).max()) ** 2)[:, None, None].astype(
                np.float32
            )
        clipped = clipped if clipped is not None and clipped.any() else None
        return Problem(
            self.motion.within(part), part, windows, data, weights, clipped, self.reference, cfa, self.psf
        )

    def _overexposed(self) -> HostArray:
        """(k,): the frames that clip sooner than another. Where all clip alike, white is the best answer."""
        whites = ((1 - self.offsets) / self.gains).mean(axis=1)
        return np.asarray(whites < 0.85 * whites.max())
