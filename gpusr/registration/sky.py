"""Places frames by their world coordinates: a homography for each, and a table for what that misses."""

from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np

from ..camera.reader import Reader
from ..geometry.distortion import Distortion, table_points
from ..geometry.extent import MOST_STRETCH, stretch_of, too_wide, union_of
from ..geometry.grid import Grid
from ..geometry.homography import Floats, Shape, apply, outline, rebased
from ..geometry.motion import LARGEST_ZOOM
from ..geometry.window import Window
from ..io.fits.wcs import Target, mapped, read_wcs, tangent_plane, with_wcs
from .direct import Template
from .models import MODELS, surprise
from .outcome import Registration, Verdict
from .pyramid import Pyramid

# In frame pixels: less distortion needs no table, and a larger correction is no pointing error.
NEGLIGIBLE = 1e-3
LARGEST_CORRECTION = 8.0
# In χ² per degree of freedom: the evidence for a shift, and for a turn and a scale as well.
SHIFT_EVIDENCE = 3
TURN_EVIDENCE = 15
OUTSIDE = "its WCS puts it outside the reference frame"
OFF_THE_GRID = "its WCS puts it outside the grid that was asked for"


@dataclass(frozen=True)
class Sky:
    registration: Registration
    distortions: dict[int, Distortion]  # of all frames that are used, or of none
    header: str  # the reference's, with the WCS of the undistorted reference frame
    grid: Grid | None = None  # that of a FITS file, if one was given


def place_by_wcs(reader: Reader, reference: int | None, *, union: bool, target: Target | None) -> Sky:
    """Frames that miss the `target`, or else the reference frame, are left out; but not of their `union`.

    By default the reference is the first frame, or the first on the target.
    """
    burst = reader.burst
    systems = []
    for name, metadata in zip(burst.names, burst.metadata, strict=True):
        try:
            systems.append(read_wcs(metadata))
        except ValueError as error:
            raise ValueError(
                f"{name} has no usable WCS ({error}): plate-solve it, leave it out, or drop the transforms"
            ) from None
    shape = target.shape if target else reader.shape_of(reference or 0)
    plane = target.system if target else tangent_plane(systems[reference or 0], shape)
    transforms = np.full((len(burst), 3, 3), np.nan)
    verdicts = []
    distortions = {}
    for index, (name, system) in enumerate(zip(burst.names, systems, strict=True)):
        points = table_points(reader.shape_of(index))
        landed = mapped(system, plane, points)
        if union:
            _check_width(reader, systems, plane, index, reference or 0)
        low = landed.min(axis=(0, 1))
        high = landed.max(axis=(0, 1))
        # NaN, from the far side of the sky, fails too.
        if not (union or ((low < shape[::-1]) & (high > -1)).all()):
            verdicts.append(Verdict(name, False, OFF_THE_GRID if target else OUTSIDE, "none"))
            continue
        is_plane = index == (reference or 0) and not target
        transforms[index] = np.eye(3) if is_plane else _homography(points, landed)
        shifts = apply(np.linalg.inv(transforms[index]), landed) - points
        distortions[index] = Distortion(shifts, reader.shape_of(index))
        verdicts.append(Verdict(name, motion="wcs"))
    if reference is None:
        reference = next(iter(distortions), 0) if target else 0
    if not verdicts[reference].used:
        name = burst.names[reference]
        if target:
            fix = "choose another reference" if distortions else "nor does any other frame, so check its WCS"
            raise ValueError(f"{name} does not touch the grid of {target.name}: {fix}")
        raise ValueError(f"{name} has no usable WCS (it does not cover the frame): solve it again")
    grid = _grid(transforms[reference], reader.shape_of(reference), target) if target else None
    if target:
        plane = tangent_plane(systems[reference], shape)
        transforms = rebased(transforms, reference)
    distorted = any(np.abs(each.shifts).max() > NEGLIGIBLE for each in distortions.values())
    header = with_wcs(burst.metadata[reference].fits_header or "", plane)
    return Sky(
        Registration(transforms, tuple(verdicts), reference), distortions if distorted else {}, header, grid
    )


def _grid(placement: Floats, frame_shape: Shape, target: Target) -> Grid:
    """Its zoom is that at the reference's centre. Pixels that are larger than the frames' count as zoom 1."""
    middle, *ends = apply(placement, np.array(frame_shape[::-1]) / 2 + np.array([[0, 0], [1, 0], [0, 1]]))
    zoom = round(float(np.sqrt(abs(np.linalg.det(ends - middle)))), 4)
    if zoom > LARGEST_ZOOM:
        raise ValueError(
            f"the pixels of {target.name} are {zoom:.0f} times finer than the frames': "
            f"give a grid that is at most {LARGEST_ZOOM} times finer"
        )
    region = union_of(apply(np.linalg.inv(placement), outline(target.shape))[None])
    return Grid(region, max(zoom, 1.0), target.shape, placement)


def _check_width(reader: Reader, systems: list[Any], plane: Any, index: int, reference: int) -> None:
    """Against the frame's own tangent plane, since its pixels may well be larger than the reference's."""
    edge = outline(reader.shape_of(index), 2)
    scale = np.sqrt(
        abs(np.linalg.det(systems[index].pixel_scale_matrix @ np.linalg.inv(plane.pixel_scale_matrix)))
    )
    if not stretch_of(edge * scale, mapped(systems[index], plane, edge)) < MOST_STRETCH:
        raise too_wide(reader.burst.names[index], reader.burst.names[reference])


def repointed(sky: Sky, registration: Registration, reader: Reader, region: Window) -> Registration:
    """With each frame's pointing corrected against the reference, as far as their pictures show an error."""
    whole = Window.whole(reader.shape)
    reference = registration.reference
    template = Template(Pyramid(reader, reference, whole, sky.distortions.get(reference)), region)
    transforms = registration.transforms.copy()
    for index in set(np.flatnonzero(registration.used).tolist()) - {reference}:
        frame = Pyramid(reader, index, whole, sky.distortions.get(index))
        transforms[index] = np.linalg.inv(_corrected(template, frame, np.linalg.inv(transforms[index])))
    return replace(registration, transforms=transforms)


def _corrected(template: Template, frame: Pyramid, given: Floats) -> Floats:
    best = given
    start = template.descend(frame, given, 2, 1, MODELS["translation"])
    for count, evidence in ((MODELS["translation"], SHIFT_EVIDENCE), (MODELS["similarity"], TURN_EVIDENCE)):
        fit = template.align(frame, given if start is None else start, 0, count, 0.003)
        if fit is None:
            break
        change = template.steps.parameters(np.linalg.inv(given) @ fit.warp)[:count]
        start = fit.warp
        if (
            np.abs(change).max() < LARGEST_CORRECTION
            and surprise(change, fit.covariance, count - 2) > evidence
        ):
            best = fit.warp
    return best


def _homography(points: Floats, landed: Floats) -> Floats:
    some = np.s_[:: len(points) // 16 + 1, :: points.shape[1] // 16 + 1]
    return np.asarray(cv2.findHomography(points[some].reshape(-1, 2), landed[some].reshape(-1, 2))[0])
