"""Places frames by their world coordinates: a homography for each, and a table for what that misses."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from ..camera.sensor import Sensor
from ..geometry.distortion import Distortion, table_points
from ..geometry.homography import Floats, apply
from ..geometry.window import Window
from ..io.wcs import mapped, read_wcs, tangent_plane, with_wcs
from .direct import Template
from .models import MODELS, surprise
from .outcome import Registration, Verdict
from .pyramid import Pyramid

# In frame pixels: less distortion needs no table, and a larger correction is no pointing error.
NEGLIGIBLE, LARGEST_CORRECTION = 1e-3, 8.0
# In χ² per degree of freedom: the evidence for a shift, and for a turn and a scale as well.
SHIFT_EVIDENCE, TURN_EVIDENCE = 3, 15


@dataclass(frozen=True)
class Sky:
    registration: Registration
    distortions: dict[int, Distortion]  # of all frames that are used, or of none
    header: str  # the reference's, with the WCS of the undistorted reference frame


def place_by_wcs(sensor: Sensor, reference: int) -> Sky:
    burst, systems = sensor.burst, []
    for name, metadata in zip(burst.names, burst.metadata, strict=True):
        try:
            systems.append(read_wcs(metadata))
        except ValueError as error:
            raise ValueError(
                f"{name} has no usable WCS ({error}): plate-solve it, leave it out, or drop the transforms"
            ) from None
    shape = sensor.shape_of(reference)
    plane, whole = tangent_plane(systems[reference], shape), Window.whole(shape)
    transforms, verdicts, distortions = np.full((len(burst), 3, 3), np.nan), [], {}
    for index, (name, system) in enumerate(zip(burst.names, systems, strict=True)):
        points = table_points(sensor.shape_of(index))
        landed = mapped(system, plane, points)
        low, high = landed.min(axis=(0, 1)), landed.max(axis=(0, 1))
        if not ((low < whole[2:]) & (high > -1)).all():  # NaN, from the far side of the sky, fails too
            verdicts.append(Verdict(name, False, "its WCS puts it outside the reference frame", "none"))
            continue
        transforms[index] = np.eye(3) if index == reference else _homography(points, landed)
        shifts = apply(np.linalg.inv(transforms[index]), landed) - points
        distortions[index] = Distortion(shifts, sensor.shape_of(index))
        verdicts.append(Verdict(name, motion="wcs"))
    if not verdicts[reference].used:
        raise ValueError(
            f"{burst.names[reference]} has no usable WCS (it does not cover the frame): solve it again"
        )
    distorted = any(np.abs(each.shifts).max() > NEGLIGIBLE for each in distortions.values())
    header = with_wcs(burst.metadata[reference].fits_header or "", plane)
    return Sky(Registration(transforms, tuple(verdicts), reference), distortions if distorted else {}, header)


def repointed(sky: Sky, registration: Registration, sensor: Sensor, region: Window) -> Registration:
    """With each frame's pointing corrected against the reference, as far as their pictures show an error."""
    whole, reference = Window.whole(sensor.shape), registration.reference
    template = Template(Pyramid(sensor, reference, whole, sky.distortions.get(reference)), region)
    transforms = registration.transforms.copy()
    for index in set(np.flatnonzero(registration.used).tolist()) - {reference}:
        frame = Pyramid(sensor, index, whole, sky.distortions.get(index))
        transforms[index] = np.linalg.inv(_corrected(template, frame, np.linalg.inv(transforms[index])))
    return replace(registration, transforms=transforms)


def _corrected(template: Template, frame: Pyramid, given: Floats) -> Floats:
    best, start = given, template.descend(frame, given, 2, 1, MODELS["translation"])
    for count, evidence in ((MODELS["translation"], SHIFT_EVIDENCE), (MODELS["similarity"], TURN_EVIDENCE)):
        fit = template.align(frame, given if start is None else start, 0, count, 0.003)
        if fit is None:
            break
        change, start = template.steps.parameters(np.linalg.inv(given) @ fit.warp)[:count], fit.warp
        if (
            np.abs(change).max() < LARGEST_CORRECTION
            and surprise(change, fit.covariance, count - 2) > evidence
        ):
            best = fit.warp
    return best


def _homography(points: Floats, landed: Floats) -> Floats:
    some = np.s_[:: len(points) // 16 + 1, :: points.shape[1] // 16 + 1]
    return np.asarray(cv2.findHomography(points[some].reshape(-1, 2), landed[some].reshape(-1, 2))[0])
