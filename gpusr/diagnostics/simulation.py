"""Simulated bursts. They are rendered without the polygon operator, so that they can judge it."""

import cv2
import numpy as np

from ..geometry.homography import Floats, Shape, apply, resizing, translation
from ..geometry.lens import Lens
from ..runtime.arrays import HostArray

OVERSAMPLING = 4


def shaky_motion(count: int, frame_shape: Shape, random: np.random.Generator) -> Floats:
    """Frame 0 is still. The others turn ±3°, scale ±2 %, shift ±2 px and tilt slightly."""
    centre = translation((frame_shape[1] - 1) / 2, (frame_shape[0] - 1) / 2)
    transforms = [np.eye(3)]
    for _ in range(count - 1):
        turn = random.uniform(0.98, 1.02) * np.exp(1j * np.radians(random.uniform(-3, 3)))
        x, y = random.uniform(-2, 2, 2)
        tilt = random.uniform(-0.005, 0.005, 2) / max(frame_shape)
        matrix = np.array([[turn.real, -turn.imag, x], [turn.imag, turn.real, y], [*tilt, 1]])
        transforms.append(centre @ matrix @ np.linalg.inv(centre))
    return np.array(transforms)


def photograph(
    scene: HostArray,
    transforms: Floats,
    frame_shape: Shape,
    zoom: float,
    margin: int,
    lens: Lens | None = None,
) -> HostArray:
    """Noise-free frames of a scene that has the output's resolution, and starts `margin` px before it.

    Each is a Lanczos warp at four times that resolution, averaged over each frame pixel.
    """
    height, width = frame_shape
    fine = round(OVERSAMPLING * zoom)
    columns, rows = ((np.arange(side * fine) + 0.5) / fine - 0.5 for side in (width, height))
    scene = scene.astype(np.float32)
    frames = []
    points = lens.undistort(np.stack(np.meshgrid(columns, rows), axis=-1)) if lens else None
    sampling = {"borderMode": cv2.BORDER_REFLECT}
    for transform in transforms:
        to_scene = translation(margin, margin) @ resizing(zoom) @ transform
        if points is None:
            flags = cv2.INTER_LANCZOS4 | cv2.WARP_INVERSE_MAP
            size = (len(columns), len(rows))
            warped = cv2.warpPerspective(scene, to_scene @ resizing(1 / fine), size, flags=flags, **sampling)
        else:
            warped = cv2.remap(
                scene, apply(to_scene, points).astype(np.float32), None, cv2.INTER_LANCZOS4, **sampling
            )
        frames.append(cv2.resize(warped, (width, height), interpolation=cv2.INTER_AREA))
    return np.stack(frames)


def psnr(image: HostArray, truth: HostArray, border: int = 24, peak: float = 1.0) -> float:
    inner = np.s_[border : truth.shape[0] - border, border : truth.shape[1] - border]
    return float(10 * np.log10(peak**2 / np.mean((image[inner].astype(np.float64) - truth[inner]) ** 2)))
