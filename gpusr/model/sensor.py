"""The model of what all frames share: the sensor, and the lens in front of it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..camera.pattern import Pattern
from ..camera.reader import Layout
from ..camera.readout import ToneCurve
from ..camera.scan_offset import ScanOffset
from ..geometry.homography import Floats
from ..geometry.lens import Lens
from ..runtime.arrays import HostArray
from .noise import Noise
from .shading import Shading


@dataclass(frozen=True, eq=False)
class SensorModel:
    layout: Layout

    # The optics. These become a part of the operator A.
    lens: Lens | None = None
    fringes: Floats | None = None  # (3, 3, 3): from where each channel shows a point to where green does
    blur: float | HostArray = 0.0  # a Gaussian's σ in frame pixels, or a kernel on the output's grid

    # These are undone as a frame is read.
    scan_offset: ScanOffset | None = None
    pattern: Pattern = field(default_factory=Pattern)
    tone_curve: ToneCurve | None = None
    vignetting: Shading | None = None

    # These decide the samples' weights.
    clipping: float = np.inf  # the stored value at which samples clip
    noise: Noise = field(default_factory=Noise.least)  # with the model's own errors

    @property
    def power(self) -> float:
        """The light is this power of a working value."""
        return self.tone_curve.power if self.tone_curve else 1

    def as_document(self) -> dict[str, Any]:
        """What was estimated, but for the pattern, which is too large for JSON."""
        return {
            "fringes": None if self.fringes is None else self.fringes.tolist(),
            "blur": None if isinstance(self.blur, np.ndarray) else self.blur,
            "scan_offset": self.scan_offset and self.scan_offset._asdict(),
            "tone_curve": self.tone_curve and [self.tone_curve.white, self.tone_curve.table],
            "vignetting": self.vignetting,
            "clipping": self.clipping if np.isfinite(self.clipping) else None,
            "noise": self.noise.as_document(),
        }

    def restored(self, document: dict[str, Any], pattern: Pattern) -> "SensorModel":
        curve = document["tone_curve"]
        return replace(
            self,
            fringes=None if document["fringes"] is None else np.array(document["fringes"]),
            blur=document["blur"] or self.blur,
            scan_offset=document["scan_offset"] and ScanOffset(**document["scan_offset"]),
            pattern=pattern,
            tone_curve=curve and ToneCurve(curve[0], tuple(curve[1])),
            vignetting=document["vignetting"] and Shading(*document["vignetting"]),
            clipping=document["clipping"] or self.clipping,
            noise=Noise(**document["noise"]),
        )
