"""Measures each frame's blur beyond the sharpest frames', as a Gaussian of any width, length and direction.

In each bin of frequencies, a frame's spectrum is regressed on that of its prediction. The slope is the
frame's own transfer function, times one that all frames share and that drops out.
"""

from functools import cache
from itertools import product

import cv2
import numpy as np
from scipy import fft

from ...geometry.homography import Floats
from ...runtime.arrays import Array, HostArray, to_host
from ...runtime.filters import blurred, greatest_nearby
from ...runtime.threads import parallel_map
from ...solvers.problem import Problem

# In cycles per frame pixel: the borders of the rings of bins. Beyond the last, aliasing and mosaics mislead.
RINGS = np.geomspace(1 / 100, 1 / 3, 11)
DIRECTIONS = 8
# Aliasing and wrong motion leave a slope this uncertain at the outermost ring, however many samples it has.
SLOPE_ERROR = 0.1
# The share of a frame's own noise that survives the way into the image and back.
OWN_SHARE = 0.7
# The quantile of the local contrast that stands for strong edges.
STRONG = 0.95
# The contrast, over that of strong edges, at which a sample's weight is halved. It keeps a ray from
# dominating.
HALF_WEIGHT_CONTRAST = 6
# In frame pixels: the least and the greatest σ that are tried.
SIGMAS = 0.25, 16
# The standard deviation of a frame's gain on all its slopes, around 1.
GAIN_ERROR = 0.15
# The log odds that a frame has no blur of its own, before its spectrum is seen.
SHARP_ODDS = 6


def measure_shake(problem: Problem, image: Array) -> Floats | None:
    """(k, 2, 2): covariances in square frame pixels, along the reference's axes. None if all are 0."""
    cross, predicted, observed, counts = _spectra(problem, image)
    slopes = cross / (predicted + 1e-20)
    unexplained = (observed - slopes * cross) / (predicted + 1e-20)
    # A real image has each frequency twice, and the window ties neighbouring ones together.
    variances = 4 * unexplained / np.maximum(counts - 4, 1e-6)
    # The image holds a share of what each frame alone shows, such as its noise. That raises the slope by up
    # to so much.
    own = unexplained / (len(slopes) - 1)
    slopes = slopes - OWN_SHARE * own
    variances = variances + own**2
    covariances = fit_covariances(slopes, np.where(predicted > 0, variances.clip(0), np.inf))
    # The spectra are along each frame's own axes, and it may be turned or mirrored.
    axes = problem.motion.transforms[:, :2, :2] / problem.motion.transforms[:, 2:, 2:]
    return axes @ covariances @ axes.swapaxes(1, 2) if covariances.any() else None


def fit_covariances(slopes: HostArray, variances: HostArray) -> Floats:
    """From each frame's slopes and their variances (k, bins): the posterior mean over candidate Gaussians."""
    candidates, transfers, radii = _candidates()
    weights = 1 / (variances + (SLOPE_ERROR * (radii / RINGS[-1]) ** 0.5) ** 2)
    log_prior = np.append(SHARP_ODDS, np.full(len(candidates) - 1, -np.log(len(candidates))))
    # The fit starts from the frames that are surely the best in each bin, as burst accumulation does.
    shared = np.fmax(np.max(slopes - weights**-0.5 if weights.all() else slopes, axis=0), 1e-3)
    for _ in range(8):
        expected = shared * transfers
        # A frame that shows something else in part has lower slopes in all bins alike. A gain takes that up.
        power, agreement = (
            each + GAIN_ERROR**-2 for each in (weights @ (expected**2).T, (weights * slopes) @ expected.T)
        )
        chi_square = GAIN_ERROR**-2 - agreement**2 / power
        # Slopes that no Gaussian fits are overdispersed, so their χ² is scaled down.
        misfit = (chi_square.min(axis=1) + (weights * slopes**2).sum(axis=1)) / (len(radii) / 4)
        posterior = log_prior - chi_square / (2 * np.maximum(misfit, 1)[:, None])
        posterior = np.exp(posterior - posterior.max(axis=1, keepdims=True))
        posterior /= posterior.sum(axis=1, keepdims=True)
        own = (posterior * agreement / power) @ transfers
        shared = (weights * own * slopes).sum(axis=0) / ((weights * own**2).sum(axis=0) + 1e-12)
    covariances = np.tensordot(posterior, candidates, 1)
    covariances[np.trace(covariances, axis1=1, axis2=2) < SIGMAS[0] ** 2] = 0
    return np.asarray(covariances)


@cache
def _candidates() -> tuple[Floats, Floats, Floats]:
    """Covariances (n, 2, 2), of which the first is 0; their transfer functions (n, bins); the bins' radii."""
    grid = np.meshgrid(np.geomspace(*SIGMAS, 25), np.linspace(0, 1, 5), np.arange(16) * np.pi / 16)
    length, roundness, angle = (np.append(0, each) for each in grid)
    along = np.stack([np.cos(angle), np.sin(angle)], 1)
    across = np.stack([-np.sin(angle), np.cos(angle)], 1)
    axes = np.stack([along * length[:, None], across * (length * roundness)[:, None]], 1)
    radii = np.repeat(np.sqrt(RINGS[1:] * RINGS[:-1]), DIRECTIONS)
    turns = np.resize(np.arange(DIRECTIONS) * np.pi / DIRECTIONS, len(radii))
    frequencies = radii * [np.cos(turns), np.sin(turns)]
    return axes.swapaxes(1, 2) @ axes, np.exp(-2 * np.pi**2 * ((axes @ frequencies) ** 2).sum(axis=1)), radii


def _spectra(problem: Problem, image: Array) -> HostArray:
    """(4, k, bins): sums of frame times prediction, of each one's power, and of the number of frequencies."""
    predictions = to_host(problem.sampler.project(image).mean(axis=0, dtype=np.float32))
    frames = to_host(problem.data.mean(axis=0))
    counted = to_host(problem.counted(slice(None)))
    if problem.model.has_gaps:
        # Where a frame is alone, the image is only that frame, and tells nothing of it.
        depth = problem.sampled(problem.coverage(problem.counted(slice(None))[None])[None])[0]
        counted = counted * to_host(depth > 1.5)
    if problem.clipped is not None:  # A clipped edge would pass for a soft one.
        counted = counted * ~to_host(problem.clipped.any(axis=0))
    shape = [fft.next_fast_len(side, True) for side in problem.patches.frame_shape]
    size = (len(RINGS) - 1) * DIRECTIONS
    x, y = np.meshgrid(fft.rfftfreq(shape[1]), fft.fftfreq(shape[0]))
    rings = np.digitize(np.hypot(x, y), RINGS) - 1
    turns = np.round(np.arctan2(y, x) / np.pi * DIRECTIONS)
    inside = (rings >= 0) & (rings < len(RINGS) - 1)
    bins = (rings * DIRECTIONS + turns.astype(int) % DIRECTIONS)[inside]

    def measure(place: tuple[int, slice]) -> list[HostArray]:
        frame = frames[place]
        prediction = predictions[place]
        known = counted[place]
        # The Laplacian flattens the spectrum, so that strong low frequencies do not leak through the window.
        window = cv2.erode(known, None, borderValue=0)
        window *= np.square(np.square(cv2.blur(window, (9, 9), borderType=cv2.BORDER_CONSTANT)))
        details = [cv2.Laplacian(each, -1) * (window > 0) for each in (frame, prediction)]
        contrast = np.maximum(*np.abs(details))
        usual = HALF_WEIGHT_CONTRAST * np.quantile(contrast, STRONG) + 1e-6
        window /= 1 + (blurred(greatest_nearby(contrast, 2), 2) / usual) ** 2
        own, theirs = (fft.rfft2(each * window, shape)[inside] for each in details)
        terms = (
            (own * theirs.conj()).real,
            abs(theirs) ** 2,
            abs(own) ** 2,
            np.full(len(bins), 2 * window.mean()),
        )
        return [np.bincount(bins, each, size) for each in terms]

    sums = parallel_map(measure, product(range(len(frames)), problem.patches.rows))
    return np.asarray(np.reshape(sums, (len(frames), -1, 4, size)).sum(axis=1).swapaxes(0, 1))
