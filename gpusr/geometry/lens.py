"""OpenCV's lens model, in both directions."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from .homography import Floats, Shape, apply, outline, spread_points

# In frame pixels: thirty times below the error that registration leaves.
LARGEST_BULGE = 1e-3


class Lens:
    """A calibrated lens, as `cv2.calibrateCamera` describes it.

    Parameters
    ----------
    camera_matrix : (3, 3) array
        In pixels of the frames. Undistorted points keep it.
    distortion : array of 4, 5, 8, 12 or 14 numbers
        k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4, τx, τy.

    Raises
    ------
    ValueError
        If either has the wrong shape, or is not finite.

    Examples
    --------
    >>> lens = gpusr.Lens([[100, 0, 50], [0, 100, 50], [0, 0, 1]], [-0.1, 0, 0, 0])
    >>> lens.distort(np.array([[100.0, 50.0]])).round(2).tolist()
    [[98.75, 50.0]]
    """

    def __init__(self, camera_matrix: ArrayLike, distortion: ArrayLike) -> None:
        self.camera_matrix: Floats = np.array(camera_matrix, dtype=np.float64)
        self.distortion: Floats = np.array(distortion, dtype=np.float64).ravel()
        matrix = self.camera_matrix
        if matrix.shape != (3, 3) or not np.isfinite(matrix).all() or matrix[2].tolist() != [0, 0, 1]:
            raise ValueError(
                "the camera matrix must be 3×3 and finite: [[fx, 0, cx], [0, fy, cy], [0, 0, 1]]"
            )
        if min(matrix[0, 0], matrix[1, 1]) <= 0:
            raise ValueError("the camera matrix needs positive focal lengths fx and fy, in pixels")
        if self.distortion.size not in (4, 5, 8, 12, 14) or not np.isfinite(self.distortion).all():
            raise ValueError(
                f"the lens has {self.distortion.size} distortion coefficients: "
                "give 4, 5, 8, 12 or 14 finite ones, in OpenCV's order k1, k2, p1, p2, k3, ..."
            )

    def __repr__(self) -> str:
        return f"Lens({self.camera_matrix.tolist()}, {self.distortion.tolist()})"

    def distort(self, points: Floats) -> Floats:
        """Where undistorted points (..., 2) fall on the sensor."""
        *coefficients, tilt_x, tilt_y = np.pad(self.distortion, (0, 14 - self.distortion.size))
        k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4 = coefficients
        x, y = np.moveaxis(apply(np.linalg.inv(self.camera_matrix), points), -1, 0)
        square = x * x + y * y
        radial = 1 + square * (k1 + square * (k2 + square * k3))
        if k4 or k5 or k6:
            radial /= 1 + square * (k4 + square * (k5 + square * k6))
        shared = radial + 2 * (p1 * y + p2 * x)
        bent = [x * shared + square * (p2 + s1 + s2 * square), y * shared + square * (p1 + s3 + s4 * square)]
        return apply(self.camera_matrix @ _sensor_tilt(tilt_x, tilt_y), np.stack(bent, axis=-1))

    def undistort(self, points: Floats) -> Floats:
        """Where sensor points (..., 2) would fall behind a perfect lens, by Newton's method."""
        guess = np.array(points, dtype=np.float64)
        for _ in range(40):
            with np.errstate(all="ignore"):
                image = self.distort(guess)
                miss = points - image
                if np.abs(miss).max() < 1e-9:
                    return guess
                along_x, along_y = _derivatives(self, guess, image)
                step = np.stack([_cross(miss, along_y), _cross(along_x, miss)], axis=-1)
                guess += step / _cross(along_x, along_y)[..., None]
        raise _folded()


@lru_cache(4)
def polygon_order(lens: Lens, frame_shape: Shape) -> int:
    """Into how many straight pieces a pixel's edge must be cut to follow the lens. Refuses a fold."""
    sensor = np.concatenate([outline(frame_shape, 64), spread_points(frame_shape, 33)])
    ideal = lens.undistort(sensor)
    # Newton's method can land beyond a fold, so the whole way there must keep its orientation.
    way = np.linspace(ideal.mean(axis=0), ideal, 32)
    if not (_cross(*_derivatives(lens, way, lens.distort(way))) > 0).all():
        raise _folded()
    bulge = 0.0
    for half_edge in np.eye(2) / 2:
        start = lens.undistort(sensor - half_edge)
        end = lens.undistort(sensor + half_edge)
        bulge = max(
            bulge, np.abs(_cross(end - start, ideal - start) / ((end - start) ** 2).sum(axis=-1)).max()
        )
    return max(1, int(np.ceil(np.sqrt(bulge / LARGEST_BULGE))))


def _derivatives(lens: Lens, points: Floats, image: Floats) -> tuple[Floats, Floats]:
    step = 1e-4
    along_x, along_y = ((lens.distort(points + step * axis) - image) / step for axis in np.eye(2))
    return along_x, along_y


def _cross(first: Floats, second: Floats) -> Floats:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _sensor_tilt(about_x: float, about_y: float) -> Floats:
    cos_x = np.cos(about_x)
    sin_x = np.sin(about_x)
    cos_y = np.cos(about_y)
    sin_y = np.sin(about_y)
    return np.array([[cos_x, 0, 0], [-sin_x * sin_y, cos_y, 0], [sin_y, -cos_y * sin_x, cos_y * cos_x]])


def _folded() -> ValueError:
    return ValueError(
        "the lens model folds over inside the frame: check that it was calibrated at this frame size, "
        "or calibrate again with the target in the corners"
    )
