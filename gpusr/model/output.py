"""How the solved image is delivered: its look, its units and its headers."""

from dataclasses import dataclass, replace
from typing import Any

from ..camera.development import Development
from ..camera.reader import Reader
from .model import Model

# As a share of white. Edges overshoot and gains err by less.
OVER_WHITE = 1.05
# As a share of the picture. If more lies over white than the reference frame clipped, it is tone-mapped.
LEAST_OVER_WHITE = 0.005


@dataclass(frozen=True)
class Output:
    develop: bool = True  # whether a result from raw files gets the sRGB curve
    is_bracket: bool = False  # whether it is linear light, of more range than a frame has
    fits_header: str | None = None  # in place of the reference's, if the frames were placed by their WCS
    grid_header: str | None = None  # that of the FITS file which gave the grid
    softening: float = 0.0  # in frame pixels: the σ of the blur that keeps a camera's halos from growing
    sharpening: float = 0.0  # only in jobs of earlier releases: the amount of an unsharp mask that is undone

    def development(self, reader: Reader, model: Model) -> Development:
        """From the solver's working values to the result's units."""
        index = model.frames[model.reference].index
        camera = reader.burst.metadata[index].camera
        if not self.is_bracket:
            return Development(reader.levels, camera, reader.brightening(index) if self.develop else None)
        curve = model.sensor.tone_curve
        white = curve.table[-1] ** curve.power if curve else 1
        ceiling = max(float(white / model.exposures.min()), 1)
        return Development(reader.levels, camera, 1.0 if self.develop else None, ceiling)

    def as_document(self) -> dict[str, Any]:
        """What was estimated. The rest comes from the request."""
        return {"is_bracket": self.is_bracket, "softening": self.softening, "sharpening": self.sharpening}

    def restored(self, document: dict[str, Any]) -> "Output":
        return replace(self, **document)
