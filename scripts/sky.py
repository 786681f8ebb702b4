"""Simulated exposures of stars, drawn from their formula. They never pass through the operator."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

FINE = 5  # samples along a frame pixel
SKY = 100.0
READ_NOISE = 3.0
DEGREES = 1e-4  # a pixel


class Field(NamedTuple):
    frames: NDArray  # in electrons
    transforms: NDArray
    truth: NDArray  # at zoom 2
    stars: NDArray  # (n, 3): x, y and flux


def star_grid(side: int, fluxes: tuple[float, ...], step: int = 16, seed: int = 0) -> NDArray:
    random = np.random.default_rng(seed)
    places = np.mgrid[step : side - step // 2 : step, step : side - step // 2 : step].reshape(2, -1).T
    return np.column_stack([places + random.uniform(-2, 2, places.shape), np.resize(fluxes, len(places))])


def fine_points(shape: tuple[int, int], fine: int = FINE) -> NDArray:
    return (np.indices((shape[0] * fine, shape[1] * fine))[::-1] + 0.5) / fine - 0.5


def starlight(stars: NDArray, x: NDArray, y: NDArray, fwhm: float, fine: int = FINE) -> NDArray:
    """The mean light of each pixel, whose fine samples lie at x and y among the stars."""
    light = np.full(x.shape, SKY)
    sigma = fwhm / 2.355
    for across, down, flux in stars:
        near = (np.abs(x - across) < 6 * sigma) & (np.abs(y - down) < 6 * sigma)
        squares = (x[near] - across) ** 2 + (y[near] - down) ** 2
        light[near] += flux / (2 * np.pi * sigma**2) * np.exp(-squares / (2 * sigma**2))
    return light.reshape(len(x) // fine, fine, -1, fine).mean(axis=(1, 3))


def exposed(light: NDArray, random: np.random.Generator) -> NDArray:
    return (random.poisson(light) + random.normal(0, READ_NOISE, light.shape)).astype(np.float32)


def star_field(
    stars: NDArray,
    side: int = 96,
    count: int = 8,
    *,
    fwhm: float = 2,
    shift: float = 3,
    turn: float = 0,
    seed: int = 0,
) -> Field:
    """`turn` is the most that a frame turns, in degrees."""
    random = np.random.default_rng(seed)
    transforms = np.zeros((count, 3, 3)) + np.eye(3)
    for matrix in transforms[1:]:
        matrix[:2, :2] = _turning(random.uniform(-turn, turn))
        matrix[:2, 2] = (np.eye(2) - matrix[:2, :2]).sum(axis=1) * side / 2 + random.uniform(-shift, shift, 2)
    x, y = fine_points((side, side))
    frames = [
        exposed(starlight(stars, *(a * x + b * y + c for a, b, c in each[:2]), fwhm), random)
        for each in transforms
    ]
    return Field(
        np.stack(frames), transforms, starlight(stars, *fine_points((side, side), 6), fwhm, 3), stars
    )


def photometry(image: NDArray, places: NDArray, radius: float = 7) -> NDArray:
    """(n, 3): the centroid and the flux above the sky around each (x, y) of an image at zoom 2."""
    y, x = np.indices(image.shape)
    apertures = [(image - SKY) * (np.hypot(x - across, y - down) < radius) for across, down in places]
    return np.array(
        [[(each * x).sum() / each.sum(), (each * y).sum() / each.sum(), each.sum() / 4] for each in apertures]
    )


def plain_wcs(side: int) -> Any:
    """The plane in which the stars of `write_dithers` are given."""
    from astropy.wcs import WCS

    system = WCS(naxis=2)
    system.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    system.wcs.crval = [150, 40]
    system.wcs.crpix = [(side + 1) / 2] * 2
    system.wcs.cd = np.diag([-DEGREES, DEGREES])
    return system


def write_dithers(
    folder: Path, stars: NDArray, distortion: str, side: int = 96, pointing: float = 0
) -> list[Any]:
    """Six FITS frames of unequal size, turned and mirrored, with 3 px of "SIP", "TPV" or "table" distortion.

    Their headers miss by up to `pointing` pixels. Returns each frame's true WCS.
    """
    from astropy.wcs import DistortionLookupTable, Sip

    random = np.random.default_rng(0)
    plane = plain_wcs(side)
    systems = []
    half = side / 2
    for index, turn in enumerate((0, 7, 90, -31, 180, 2)):
        shape = (side + 3 * (index % 3), side - 2 * index)
        system = plain_wcs(side)
        system.wcs.crpix += random.uniform(-3, 3, 2)
        system.wcs.cd = system.wcs.cd @ _turning(turn) @ np.diag([1, -1 if index % 2 else 1])
        if distortion == "SIP":
            terms = np.zeros((2, 4, 4))
            terms[0, 2, 0], terms[0, 1, 2], terms[1, 1, 1], terms[1, 0, 3] = 1.5 / half ** np.array(
                [2, 3, 2, 3]
            )
            system.sip = Sip(*terms, None, None, system.wcs.crpix)
            system.wcs.ctype = ["RA---TAN-SIP", "DEC--TAN-SIP"]
        elif distortion == "TPV":
            radius = half * DEGREES
            system.wcs.ctype = ["RA---TPV", "DEC--TPV"]
            system.wcs.set_pv(
                [
                    (axis, *term)
                    for axis in (1, 2)
                    for term in ((1, 1.0), (4, 0.03 / radius), (9, 0.03 / radius**2))
                ]
            )
        elif distortion == "table":
            bumps = np.sin(np.indices((9, 9)) / 2).astype(np.float32)
            system.cpdis1, system.cpdis2 = (
                DistortionLookupTable(2 * each, (1, 1), (0, 0), (16, 16)) for each in bumps
            )
        x, y = plane.world_to_pixel_values(*system.pixel_to_world_values(*fine_points(shape)))
        units = system.to_fits(relax=True)
        units[0].data = exposed(starlight(stars, x, y, 2.2), random)
        for key in ("CRVAL1", "CRVAL2"):
            units[0].header[key] += bool(index) * DEGREES * random.uniform(-pointing, pointing)
        units.writeto(folder / f"{index}.fits")
        systems.append(system)
    return systems


def _turning(degrees: float) -> NDArray:
    cosine = np.cos(np.radians(degrees))
    sine = np.sin(np.radians(degrees))
    return np.array([[cosine, -sine], [sine, cosine]])
