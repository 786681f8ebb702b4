"""What a caller asked for, once it is checked."""

from dataclasses import dataclass
from functools import cached_property

from .arrays import HostArray
from .geometry.lens import Lens
from .geometry.window import Window
from .observations import Observations
from .options import Options
from .registration.outcome import Registration
from .sensor import Sensor
from .tiling.checkpoint import fingerprint


@dataclass(frozen=True)
class Request:
    sensor: Sensor
    region: Window
    lens: Lens | None
    psf: HostArray | None
    reference: int | str | None
    given: Registration | None
    options: Options

    def __post_init__(self) -> None:
        if self.psf is not None and (method := self.options.method) in ("stack", "lanczos"):
            raise ValueError(f"the {method} method cannot undo blur: leave out the PSF, or use auto or paper")

    @cached_property
    def fingerprint(self) -> str:
        """Changes with anything that could change the result."""
        sensor, burst, given = self.sensor, self.sensor.burst, self.given
        cameras = [each.camera for each in burst.metadata]
        samples = burst.frames, burst.masks, burst.cfa, cameras, sensor.masks, sensor.dark, sensor.flat
        motion = (given.transforms, given.verdicts, given.reference) if given else ()
        return fingerprint(
            [*samples, *motion, self.reference, self.psf, self.lens, self.region, self.options]
        )

    def observe(self, found: Registration) -> Observations:
        seen = Observations.of(self.sensor, found, self.region, self.options.zoom, self.lens, self.psf)
        return seen.reference_alone() if self.options.method == "lanczos" else seen
