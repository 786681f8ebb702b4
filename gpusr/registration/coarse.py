"""First guesses, good to a pixel or two, at the warp from the reference to a frame."""

from collections.abc import Iterator

import cv2
import numpy as np

from ..geometry.homography import Floats, translation
from ..geometry.window import Window
from ..runtime.arrays import HostArray
from .direct import Template
from .pyramid import Pyramid
from .sources import constellations

ANGLES = 720


class Search:
    """Works at the template's search level, so large frames cost no more. It ignores any lens."""

    def __init__(self, template: Template) -> None:
        self._level = template.search_level
        self._steps = template.steps
        box = Window(
            *(np.array(template.region.relative_to(template.pyramid.window)) >> self._level).tolist()
        )
        self._pyramid = template.pyramid
        self._box = box
        self._image = template.pyramid.image(self._level)[box.slices]
        self._detail = template.pyramid.detail(self._level)[box.slices]
        self._placement = self._placement_of(template.pyramid) @ translation(box.x, box.y)
        self._taper = np.outer(*(np.hanning(side + 2)[1:-1] ** 0.5 for side in box.shape)).astype(np.float32)

    def by_phase(self, frame: Pyramid, guess: Floats) -> Floats:
        """The guess, corrected by the shift that phase correlation finds."""
        shift = _phase_shift(self._detail * self._taper, self._seen(frame, guess) * self._taper)
        return guess @ translation(*shift * 2**self._level)

    def by_spectrum(self, frame: Pyramid) -> Iterator[Floats]:
        """Any turn, from the spectra's magnitudes, which cannot tell it from that turn plus 180°."""
        ours, theirs = (
            _polar_spectrum(each * self._taper) for each in (self._detail, self._seen(frame, np.eye(3)))
        )
        agreement = np.fft.irfft((np.fft.rfft(theirs, axis=0) * np.fft.rfft(ours, axis=0).conj()).sum(axis=1))
        turn = np.exp(2j * np.pi * np.argmax(agreement) / ANGLES)
        for factor in (-1, turn, -turn):
            parameters = self._steps.radius * np.array([0, 0, factor.imag, factor.real - 1])
            yield self.by_phase(frame, self._steps.matrix(parameters))

    def by_stars(self, frame: Pyramid) -> Iterator[Floats]:
        ours = self._pyramid.solid.detail(self._level)[self._box.slices]
        for matrix in constellations(ours, frame.solid.detail(self._level)):
            yield self._placement_of(frame) @ matrix @ np.linalg.inv(self._placement)

    def by_features(self, frame: Pyramid) -> Iterator[Floats]:
        """SIFT and RANSAC, which also bridge a change of scale."""
        detector = cv2.SIFT_create(2000, contrastThreshold=0.02)
        (our_points, ours), (their_points, theirs) = (
            detector.detectAndCompute(_as_bytes(image), None)
            for image in (self._image, frame.image(self._level))
        )
        if min(len(our_points), len(their_points)) < 4:
            return
        pairs = [
            best
            for best, second in cv2.BFMatcher().knnMatch(ours, theirs, 2)
            if best.distance < 0.8 * second.distance
        ]
        if len(pairs) < 4:
            return
        source = np.array([our_points[pair.queryIdx].pt for pair in pairs])
        target = np.array([their_points[pair.trainIdx].pt for pair in pairs])
        similarity = cv2.estimateAffinePartial2D(source, target, ransacReprojThreshold=2)[0]
        homography = cv2.findHomography(source, target, cv2.RANSAC, 2)[0] if len(pairs) >= 20 else None
        for matrix in (similarity, homography):
            if matrix is not None:
                square = np.vstack([matrix, [0, 0, 1]])[:3]
                yield self._placement_of(frame) @ square @ np.linalg.inv(self._placement)

    def _placement_of(self, pyramid: Pyramid) -> Floats:
        return translation(*pyramid.window[:2]) @ np.diag([2.0**self._level, 2.0**self._level, 1])

    def _seen(self, frame: Pyramid, warp: Floats) -> HostArray:
        matrix = np.linalg.inv(self._placement_of(frame)) @ warp @ self._placement
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        return np.asarray(
            cv2.warpPerspective(frame.detail(self._level), matrix, self._detail.shape[::-1], flags=flags)
        )


def _phase_shift(ours: HostArray, theirs: HostArray) -> Floats:
    """Whitens only by half, since more would raise the noise in dim frames to the signal's level."""
    from scipy import fft

    shape = [fft.next_fast_len(side + side // 4, real=True) for side in ours.shape]
    cross = fft.rfft2(theirs, shape) * fft.rfft2(ours, shape).conj()
    peaks = fft.irfft2(cross / np.sqrt(np.abs(cross) + 1e-20), shape)
    half = np.array(shape) // 2
    return np.asarray(
        (np.array(np.unravel_index(np.argmax(peaks), shape)) + half) % shape - half, np.float64
    )[::-1]


def _polar_spectrum(image: HostArray) -> HostArray:
    side = cv2.getOptimalDFTSize(max(image.shape))
    magnitude = np.abs(np.fft.fftshift(np.fft.fft2(image, (side, side)))).astype(np.float32)
    polar = cv2.warpPolar(
        magnitude,
        (side // 3 + 1, ANGLES),
        (side // 2, side // 2),
        side / 3,
        cv2.INTER_LINEAR | cv2.WARP_FILL_OUTLIERS,
    )
    return np.asarray((polar / (polar.mean(axis=0) + 1e-20) - 1) * np.arange(polar.shape[1]) ** 0.5)


def _as_bytes(image: HostArray) -> HostArray:
    low, high = np.percentile(image, [0.5, 99.9])
    return np.asarray(np.clip((image - low) * 255 / (high - low + 1e-9), 0, 255).astype(np.uint8))
