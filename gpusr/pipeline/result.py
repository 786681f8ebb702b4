"""What a reconstruction returns."""

import os
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..estimation.findings import Estimates
from ..geometry.window import Window
from ..io.disk.atomic import check_destination, replacing
from ..io.encoding import LIMITED_DEPTHS
from ..io.origin import Combination, Origin
from ..io.raw.dng_writing import Light
from ..io.writing import FORMATS, check_output, write_image
from ..operators.public import Operator
from ..registration.outcome import Registration
from ..report.maps import MAP_SIDE
from ..report.page import REPORT_SUFFIXES, as_json, as_page
from ..report.pictures import Tone, encoded, reduced
from ..runtime.arrays import HostArray
from ..tiling.checkpoint import Checkpoint
from .baselines import render_baseline
from .rebuilding import recipe_of
from .rendition import Rendition

# In pixels: the longer side of the preview in a DNG.
PREVIEW_SIDE = 1024


@dataclass(frozen=True, eq=False)
class Result:
    """The image, and the means to judge it.

    Attributes
    ----------
    image : (H, W) or (H, W, c) float32 array
        In the input's units; from raw files, on a scale of 0..65535. A bracket's is linear light. Under an
        `extent`, what no frame covers is NaN.
    coverage : (H, W) array
        How many frames' worth of measurements fell on each pixel.
    rejected : (H, W) array
        The share of those that were left out as outliers.
    variance : array like the image, or None
        In its units squared, if it was asked for. It leaves out the prior's bias.
    transforms, registration
        The motion that was used, without its local part; and the same with the verdict on each frame.
    facts : dict
        The JSON report: the assessment, settings, back end, frames, convergence, warnings and times.

    Examples
    --------
    >>> result = gpusr.reconstruct(np.ones((3, 8, 8)), [np.eye(3)] * 3, method="stack")
    >>> result.image.shape, round(float(result.coverage.mean()))
    ((16, 16), 3)
    """

    image: HostArray = field(repr=False)
    coverage: HostArray = field(repr=False)
    rejected: HostArray = field(repr=False)
    registration: Registration = field(repr=False)
    facts: dict[str, Any] = field(repr=False)
    _estimates: Estimates = field(repr=False)
    _checkpoint: Checkpoint | None = field(repr=False)
    variance: HostArray | None = field(default=None, repr=False)
    _light: HostArray | None = field(default=None, repr=False)

    @property
    def transforms(self) -> HostArray:
        """(k, 3, 3), from each frame to the reference frame; NaN for a frame that was left out."""
        return self.registration.transforms

    def save(
        self, path: str | os.PathLike[str], *, depth: int | str | None = None, force: bool = False
    ) -> None:
        """Write the image with the reference frame's metadata, and then drop any checkpoint.

        Parameters
        ----------
        path : path
            Its ending chooses PNG, TIFF, JPEG, DNG, FITS or .npy. A variance goes into a FITS file, and
            beside any other.
        depth : 8, 16 or "float", optional
            By default the input's sample type is kept, unless measurements brighter than white need floats.
        force : bool
            Whether an existing file is overwritten. An input never is.

        Raises
        ------
        ValueError, OSError
            If the format cannot hold the image, or the file exists or cannot be written.

        Examples
        --------
        >>> gpusr.reconstruct(np.ones((1, 8, 8)), method="lanczos").save("large.npy", depth=8)
        >>> int(np.load("large.npy").max())
        255
        """
        path = Path(path)
        origin = self._origin
        check_output(path, depth, origin.inputs, self.image.shape, force=force)
        if (kind := FORMATS[path.suffix.lower()]) == "DNG":
            light = self._rendition.light() if self._light is None else self._light
            preview = self._tone(reduced(self._rendition.for_screen, PREVIEW_SIDE))
            negative = Light(
                np.atleast_3d(light), origin.metadata.camera, self._estimates.development.ceiling, preview
            )
            write_image(path, self.image, origin, depth, force=force, light=negative)
        else:
            if depth is None and self._rendition.needs_floats(kind):
                depth = "float"
            is_float = kind not in LIMITED_DEPTHS and (
                str(depth) == "float" if depth else origin.sample_type.kind == "f"
            )
            image, metadata, note = self._rendition.for_file(kind, is_float=is_float)
            write_image(path, image, replace(origin, metadata=metadata), depth, force=force)
            if note:
                warnings.warn(f"{path.name} {note}", stacklevel=2)
        if self._checkpoint:
            self._checkpoint.remove()

    def save_report(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the account of the run.

        Parameters
        ----------
        path : path
            Ending in .html for a self-contained page, or in .json for the `facts`.
        force : bool
            Whether an existing file is overwritten.

        Raises
        ------
        ValueError, OSError
            If the ending is unknown, or the file exists or cannot be written.

        Examples
        --------
        >>> import json, pathlib
        >>> gpusr.reconstruct(np.ones((1, 8, 8)), method="lanczos").save_report("run.json")
        >>> json.loads(pathlib.Path("run.json").read_text())["output"]["shape"]
        [16, 16]
        """
        path = Path(path)
        check_destination(path, REPORT_SUFFIXES, self._origin.inputs, force=force)
        if path.suffix.lower() == ".json":
            contents = as_json(self.facts)
        else:
            maps = {
                "coverage": self.coverage,
                "rejected": self.rejected,
                "local motion": self._estimates.model.motion.local_motion_map(MAP_SIDE),
            }

            def baseline(name: str, window: Window) -> HostArray:
                return self._rendition.shown(
                    render_baseline(self._estimates, name, window), window.x, window.y
                )

            image = self._rendition.for_screen
            contents = as_page(
                self._title, self.facts, image, self._tone, maps, baseline, self._origin.bottom_up
            )
        with replacing(path) as file:
            file.write(contents)

    def operator(self, *, backend: str | None = None) -> Operator:
        """The A of this result, whose `forward(image)` predicts the frames that were used.

        It has their refined motion and meshes, the blur, the colours' places, the mosaic and each frame's
        gain. An offset is not linear, and stays in `facts["frames"]`; smooth shadings, darks, flats and the
        sensor's pattern are left out. For raw files, a bracket or `encoding="srgb"`, it acts on linear light
        in the frames' own colours.

        Parameters
        ----------
        backend : str, optional
            By default the one that was asked for.

        Returns
        -------
        Operator
            From the image's grid to the whole frames `frames[registration.used]`. It is not tiled.

        Raises
        ------
        RuntimeError
            If the back end that was named cannot run here.

        Examples
        --------
        >>> result = gpusr.reconstruct(np.full((2, 8, 8), 7.0), [np.eye(3)] * 2, method="stack")
        >>> with result.operator() as A:
        ...     np.allclose(A.forward(result.image), 7)
        True
        """
        settings = self.facts["settings"]
        light = self.image if self._light is None else self._light
        return Operator(
            recipe_of(
                self._estimates, np.atleast_3d(light), backend or settings["backend"], settings["operator"]
            )
        )

    def __repr__(self) -> str:
        height, width = self.coverage.shape
        used = self.registration.used.sum()
        return (
            f"<gpusr result: {width}×{height} px from {used} frames, by {self.facts['settings']['method']}>"
        )

    def _repr_png_(self) -> bytes:
        """The picture that Jupyter shows."""
        return self._picture(1600, "PNG")

    def _picture(self, side: int, kind: str) -> bytes:
        pixels = self._tone(reduced(self._rendition.for_screen, side))
        return encoded(pixels[::-1] if self._origin.bottom_up else pixels, kind)

    @cached_property
    def _rendition(self) -> Rendition:
        return Rendition(self._estimates, self.image, self._origin.metadata)

    @property
    def _tone(self) -> Tone:
        return Tone.of(self._rendition.for_screen, self._origin.sample_type, self._origin.metadata.full_scale)

    @property
    def _title(self) -> str:
        """The name of the one file, or of the folder, that holds the frames."""
        inputs = list(self._origin.inputs)
        name = Path(os.path.commonpath(map(os.path.normpath, inputs))).name if inputs else ""
        return name or f"A burst of {len(self.registration.used)} frames"

    @property
    def _origin(self) -> Origin:
        metadata = self._estimates.reader.burst.metadata
        motion = self._estimates.model.motion
        inputs = {each.path for each in metadata if each.path}
        own = metadata[self.registration.reference]
        matrix = self.transforms[self.registration.reference]
        unmoved = np.allclose(matrix / matrix[2, 2], np.eye(3), atol=1e-9)
        seconds = [metadata[index].exposure.seconds for index in self._estimates.model.used]
        return Origin(
            np.dtype(np.uint16) if own.camera else self._estimates.reader.sample_type,
            replace(own, fits_header=self._estimates.output.fits_header or own.fits_header),
            inputs,
            motion.zoom,
            motion.region,
            self.coverage,
            self._estimates.reader.shape,
            bool(self._estimates.output.fits_header) or (unmoved and motion.lens is None),
            Combination(
                len(self._estimates.model.used),
                None if None in seconds else sum(filter(None, seconds)),
                self._estimates.reader.weight_unit,
                self.rejected if self.facts["settings"]["method"] == "stack" else None,
                self.variance,
                self.facts["output"].get("aperture_factor"),
            ),
            self._estimates.model.has_gaps and self.facts["output"]["uncovered_share"] > 0,
            self._estimates.output.grid_header,
        )
