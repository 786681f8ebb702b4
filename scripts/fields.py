"""Simulated pans, scans and pointings, which cover more than one frame.

They never pass through the operator.
"""

from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray
from skimage import color, data

from sky import DEGREES, SKY, exposed, fine_points, plain_wcs, starlight

FINE = 4  # pixels of a scene across one of a frame
MARGIN = 24  # in frame pixels, around all that the frames show


class Sweep(NamedTuple):
    frames: NDArray
    transforms: NDArray  # to the first frame
    scene: NDArray  # FINE times as fine as the frames
    corner: NDArray  # of the scene, in the first frame

    def truth(self, region: list[int]) -> NDArray:
        """At zoom 2."""
        x, y = ((region[:2] - self.corner) * FINE).astype(int)
        part = self.scene[y : y + region[3] * FINE, x : x + region[2] * FINE]
        return cv2.resize(part, None, fx=2 / FINE, fy=2 / FINE, interpolation=cv2.INTER_AREA)


def collage(shape: tuple[int, int], seed: int) -> NDArray:
    """Overlapping pieces of photographs, each turned and scaled, so that no place repeats another."""
    random = np.random.default_rng(seed)
    scene = np.zeros(shape, np.float32)
    photos = [
        data.camera() / 255,
        *(color.rgb2gray(each()) for each in (data.astronaut, data.coffee, data.chelsea)),
    ]
    for top, left in np.ndindex(-(-shape[0] // 400), -(-shape[1] // 400)):
        photo = photos[random.integers(len(photos))]
        cell = scene[400 * top :, 400 * left :][:400, :400]
        matrix = cv2.getRotationMatrix2D((200, 150), random.uniform(0, 360), random.uniform(1.4, 2))
        matrix[:, 2] += random.uniform(-150, 150, 2)
        cell[:] = cv2.warpAffine(
            photo, matrix, cell.shape[::-1], flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT
        )
    return 0.1 + 0.8 * cv2.GaussianBlur(scene, (0, 0), 0.7)


def sweep(
    places: NDArray, shape: tuple[int, int] = (96, 128), turn: float = 0, noise: float = 0.01, seed: int = 0
) -> Sweep:
    """A frame at each (x, y), off by up to 2 px and by `turn` degrees."""
    random = np.random.default_rng(seed)
    centre = (np.array(shape[::-1]) - 1) / 2
    transforms = np.zeros((len(places), 3, 3)) + np.eye(3)
    for matrix, place in zip(transforms[1:], (places - places[0])[1:], strict=True):
        matrix[:2] = cv2.getRotationMatrix2D(centre, random.uniform(-turn, turn), 1)
        matrix[:2, 2] += place + random.uniform(-2, 2, 2)
    corner = np.floor((places - places[0]).min(axis=0)) - MARGIN
    size = (np.ceil(np.ptp(places, axis=0)).astype(int) + shape[::-1] + 2 * MARGIN) * FINE
    scene = collage((size[1], size[0]), seed)
    fine = fine_points(shape, FINE)
    frames = []
    for matrix in transforms:
        x, y = (
            np.float32((row[0] * fine[0] + row[1] * fine[1] + row[2] - low + 0.5) * FINE - 0.5)
            for row, low in zip(matrix, corner, strict=False)
        )
        frame = cv2.resize(
            cv2.remap(scene, x, y, cv2.INTER_LANCZOS4), shape[::-1], interpolation=cv2.INTER_AREA
        )
        frames.append(frame + random.normal(0, noise, shape).astype(np.float32))
    return Sweep(np.array(frames), transforms, scene, corner)


def raster(rows: int, columns: int, step: tuple[float, float]) -> NDArray:
    """Places of a scan that flies back after each row."""
    return np.array([(column, row) for row, column in np.ndindex(rows, columns)]) * step


def write_pointings(
    folder: Path, rows: int, columns: int, side: int = 128, pointing: float = 0, seed: int = 0
) -> tuple[NDArray, Any]:
    """FITS frames that overlap by a third, each with 1.5 px of distortion, and a sky and a slope of its own.

    Their headers miss by up to `pointing` pixels. Returns the stars (n, 3), and the WCS of their places.
    """
    from astropy.wcs import Sip

    random = np.random.default_rng(seed)
    plane = plain_wcs(side)
    step = side * 2 / 3
    places = raster(round((rows + 0.5) * step / 18), round((columns + 0.5) * step / 18), (18, 18)) + 6
    stars = np.column_stack(
        [places + random.uniform(-3, 3, places.shape), random.uniform(2e5, 1e6, len(places))]
    )
    for index, place in enumerate(raster(rows, columns, (step, step))):
        system = plain_wcs(side)
        terms = np.zeros((2, 4, 4))
        turn = np.radians(random.uniform(-3, 3) * bool(index))
        system.wcs.crval = plane.pixel_to_world_values(
            *(place + (side - 1) / 2 + random.uniform(-2, 2, 2) * bool(index))
        )
        system.wcs.cd = system.wcs.cd @ [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
        terms[0, 2, 0], terms[0, 1, 2], terms[1, 1, 1], terms[1, 0, 3] = 0.4 / (side / 2) ** np.array(
            [2, 3, 2, 3]
        )
        system.sip = Sip(*terms, None, None, system.wcs.crpix)
        system.wcs.ctype = ["RA---TAN-SIP", "DEC--TAN-SIP"]
        x, y = plane.world_to_pixel_values(*system.pixel_to_world_values(*fine_points((side, side), 3)))
        near = stars[(np.abs(stars[:, :2] - place - side / 2) < side * 0.6).all(axis=1)]
        sky = bool(index) * (
            random.uniform(0, SKY)
            + np.tensordot(random.uniform(-10, 10, 2), np.indices((side, side)) / side, 1)
        )
        units = system.to_fits(relax=True)
        units[0].data = exposed(starlight(near, x, y, 2.2, 3) + sky, random)
        units[0].header["EXPTIME"] = 30.0
        for key in ("CRVAL1", "CRVAL2"):
            units[0].header[key] += bool(index) * DEGREES * random.uniform(-pointing, pointing)
        units.writeto(folder / f"{index}.fits")
    return stars, plane


def star_errors(path: Path, stars: NDArray, plane: Any, radius: int = 8) -> tuple[NDArray, NDArray]:
    """Of each covered star in a result at zoom 2: the error of its place, and its flux over the true one."""
    from astropy.io import fits
    from astropy.wcs import WCS

    image, header = fits.getdata(path, header=True)
    places = np.transpose(WCS(header).world_to_pixel(plane.pixel_to_world(*stars.T[:2])))
    image = np.pad(image, 40, constant_values=np.nan)
    (y, x) = np.mgrid[-radius - 4 : radius + 5, -radius - 4 : radius + 5]
    distances = []
    ratios = []
    for place, flux in zip(places + 40, stars[:, 2], strict=True):
        column, row = np.rint(place).astype(int).clip(20, np.array(image.shape[::-1]) - 20)
        if np.isfinite(cut := image[row + y, column + x]).all():
            light = (cut - np.median(cut[np.hypot(x, y) > radius + 1])) * (np.hypot(x, y) <= radius)
            centre = np.array([np.sum(light * x), np.sum(light * y)]) / light.sum() + [column, row]
            distances.append(np.linalg.norm(centre - place) / 2)
            ratios.append(light.sum() / 4 / flux)
    return np.array(distances), np.array(ratios)
