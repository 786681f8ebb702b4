"""Scores for real sequences that have no truth. docs/quality.md describes each."""

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize, spatial, stats

import gpusr
from looks import blurred, brightness, crispness
from scenes import data_folder

# In output pixels at zoom 2: half the side of a star's cut-out, and the radius of its aperture.
REACH = 10
APERTURE = 9


def bricks() -> float:
    """On the paper's sequence: the share that `auto` keeps of the faint detail that two halves both show."""
    zoom = 4
    frames = gpusr.read_frames(data_folder() / "library" / "png").frames
    frames = frames if frames.ndim == 3 else frames[..., 0]
    result = gpusr.reconstruct(frames, zoom=zoom)

    def solved(some: slice, method: str) -> NDArray:
        return gpusr.reconstruct(frames[some], result.transforms[some], zoom=zoom, method=method).image

    slopes = np.hypot(*np.gradient(blurred(solved(np.s_[:], "stack"), zoom)))
    steepest = ndimage.maximum_filter(slopes, 4 * zoom)
    quiet = ndimage.binary_erosion(steepest < np.median(steepest), iterations=2 * zoom)
    radii = zoom * np.hypot(np.fft.fftfreq(len(quiet))[:, None], np.fft.fftfreq(quiet.shape[1]))

    def beyond_a_frame(picture: NDArray) -> NDArray:
        detail = (picture - blurred(picture, zoom)) * quiet * blurred(quiet, zoom)
        return np.fft.fft2(detail)[np.abs(radii - 0.75) < 0.25]

    even, odd = (beyond_a_frame(solved(np.s_[first::2], "paper")) for first in (0, 1))
    return float(np.vdot(beyond_a_frame(result.image), even + odd).real / 2 / np.vdot(even, odd).real)


def soft_phone() -> float:
    """The crispness of a result from a soft phone's JPEGs."""
    frames = gpusr.read_frames(data_folder() / "soft-phone")
    result = gpusr.reconstruct(frames)
    frame, stack = (
        gpusr.reconstruct(frames, reference=result.registration.reference, method=method).image
        for method in ("lanczos", "stack")
    )
    return crispness(result.image, frame, stack, 2, min(frame.shape[:2]) // 8)


def shaken_night() -> float:
    """How far `auto` lies from the sharpest frame, over how far the stack does."""
    frames = gpusr.read_frames(data_folder() / "shaken-night").frames
    greys = [blurred(brightness(each), 1) for each in frames]
    sharpest = max(greys, key=lambda grey: np.square(np.gradient(grey)).sum() / grey.var())

    def distance(method: str) -> float:
        grey = blurred(brightness(gpusr.reconstruct(frames, zoom=1, method=method).image), 1)
        _, warp = cv2.findTransformECC(sharpest, grey, np.eye(2, 3, dtype=np.float32), cv2.MOTION_AFFINE)
        grey = cv2.warpAffine(grey, cv2.invertAffineTransform(warp), grey.shape[::-1], flags=cv2.INTER_CUBIC)
        ours, theirs = (each[24:-24, 24:-24].ravel() for each in (grey, sharpest))
        return float(theirs.std() * np.sqrt(1 - np.corrcoef(ours, theirs)[0, 1] ** 2))

    return distance("auto") / distance("stack")


def stars(name: str) -> dict[str, float]:
    """Of lone, unsaturated stars: the faintest third and the brightest sixth."""
    burst = gpusr.read_frames(data_folder() / "stars" / name)
    pictures = [
        brightness(gpusr.reconstruct(burst, method=method, reference=0).image)
        for method in ("lanczos", "stack", "auto")
    ]
    sky = cv2.resize(blurred(ndimage.median_filter(pictures[1][::4, ::4], 15), 4), pictures[1].shape[::-1])
    frame, stack, auto = (each - sky - np.median(each - sky) for each in pictures)
    places = _star_places(stack, frame)
    in_frame, in_stack, in_auto = (_cutouts(each, places) for each in (frame, stack, auto))
    pit_level = in_stack.min(axis=(1, 2)).clip(None, 0) - 10 * _noise(stack)
    neighbours = spatial.KDTree(places).query(places, 2)[0][:, 1]
    lone = np.flatnonzero((neighbours > 1.6 * REACH) & (in_frame.max(axis=(1, 2)) < 0.7 * frame.max()))
    lone = lone[np.argsort(_fluxes(in_stack[lone]))]
    faint = lone[: len(lone) // 3]
    bright = lone[-max(len(lone) // 6, 3) :]
    return {
        "stars with a pit": float(np.sum(in_auto.min(axis=(1, 2)) < pit_level)),
        "bright flux": _fluxes(in_auto[bright]).sum() / _fluxes(in_frame[bright]).sum(),
        "faint flux": _fluxes(in_auto[faint]).sum() / _fluxes(in_stack[faint]).sum(),
        "bright width": _width(in_auto[bright]) / _width(in_stack[bright]),
        "faint width": _width(in_auto[faint]) / _width(in_stack[faint]),
        "sky noise": _noise(blurred(auto, 2)) / _noise(blurred(stack, 2)),
    }


def _noise(picture: NDArray) -> float:
    return float(stats.median_abs_deviation(picture, axis=None, scale="normal"))


def _star_places(stack: NDArray, frame: NDArray) -> NDArray:
    """(n, 2): rows and columns of the stack's clear peaks, which one frame shows too."""
    soft = blurred(stack, 2)
    found = (
        (soft == ndimage.maximum_filter(soft, 7)) & (soft > 6 * _noise(soft)) & (3 * blurred(frame, 2) > soft)
    )
    rim = 3 * REACH + 1
    return np.argwhere(found[rim:-rim, rim:-rim]) + rim


def _cutouts(picture: NDArray, places: NDArray) -> NDArray:
    windows = np.lib.stride_tricks.sliding_window_view(picture, (2 * REACH + 1,) * 2)
    return windows[tuple((places - REACH).T)]


def _fluxes(cutouts: NDArray) -> NDArray:
    return cutouts[:, np.hypot(*(np.indices(cutouts.shape[1:]) - REACH)) <= APERTURE].sum(axis=1)


def _width(cutouts: NDArray) -> float:
    """The median σ of round Gaussians that are fitted to the stars."""
    offsets = np.indices(cutouts.shape[1:]).reshape(2, -1) - REACH

    def misfit(parameters: NDArray, star: NDArray) -> NDArray:
        height, row, column, sigma = parameters
        squares = (offsets[0] - row) ** 2 + (offsets[1] - column) ** 2
        return height * np.exp(-squares / (2 * sigma**2)) - star.ravel()

    fits = (
        optimize.least_squares(misfit, [star.max(), 0, 0, 3], args=(star,), max_nfev=30) for star in cutouts
    )
    return float(np.median([abs(fit.x[3]) for fit in fits]))
