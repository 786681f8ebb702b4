"""RealBSR's hand-held bursts, and their score against a shot through a lens four times as long."""

from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

import gpusr

# The black level and the white balance of the data set's camera.
BLACK = 512
BALANCE = (2.46, 1, 1.7)
# In output pixels: the rim that is not scored.
RIM = 12


class Photo(NamedTuple):
    frames: NDArray
    truth: NDArray  # at zoom 2
    cfa: str | None

    @classmethod
    def read(cls, folder: Path) -> "Photo":
        files = {
            path.name: cv2.imread(str(path), cv2.IMREAD_UNCHANGED) for path in sorted(folder.glob("*.png"))
        }
        frames = np.stack([each for name, each in files.items() if "x1_" in name and "vis" not in name])
        (long,) = (each for name, each in files.items() if "x4" in name and "vis" not in name)
        truth = long.reshape(len(long) // 2, 2, -1, 2, 3).mean(axis=(1, 3))
        if frames.shape[-1] == 3:
            return cls(frames[..., ::-1], truth[..., ::-1], None)
        # A raw file holds each 2×2 cell of the mosaic as the four channels of a pixel.
        sites = np.empty((len(frames), 2 * frames.shape[1], 2 * frames.shape[2]), frames.dtype)
        for channel, (row, column) in enumerate(np.ndindex(2, 2)):
            sites[:, row::2, column::2] = frames[..., channel]
        return cls(sites, truth, "RGGB")

    def scored(self, method: str) -> tuple[float, float | None]:
        """The PSNR as displayed, and the gain that the run claims."""
        result = gpusr.reconstruct(self.frames, method=method, cfa=self.cfa)
        ours, truth = self._displayed(result.image), self._displayed(self.truth)
        return _psnr(ours, _aligned(truth, ours)), result.facts["assessment"]["gain_db"]

    def _displayed(self, image: NDArray) -> NDArray:
        if not self.cfa:
            return np.clip(image / 255, 0, 1).astype(np.float32)
        light, white = ((each - BLACK) * BALANCE for each in (image, self.truth))
        return np.clip(light / np.percentile(white, 99.5), 1e-4, 1).astype(np.float32) ** (1 / 2.2)


def _aligned(truth: NDArray, onto: NDArray) -> NDArray:
    """The truth is another exposure, from a slightly different place."""
    fixed, moving = (cv2.GaussianBlur(each.mean(axis=2), (0, 0), 1.5) for each in (onto, truth))
    until = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-6
    _, warp = cv2.findTransformECC(
        fixed, moving, np.eye(3, dtype=np.float32), cv2.MOTION_HOMOGRAPHY, until, None, 1
    )
    return cv2.warpPerspective(
        truth, np.linalg.inv(warp), fixed.shape[::-1], flags=cv2.INTER_LANCZOS4, borderMode=cv2.BORDER_REFLECT
    )


def _psnr(image: NDArray, truth: NDArray) -> float:
    """After a quadratic map of the colours. It is fitted to blurred copies, so it cannot mend sharpness."""

    def rows(planes: NDArray, sigma: float = 0) -> NDArray:
        planes = cv2.GaussianBlur(planes, (0, 0), sigma) if sigma else planes
        return planes[RIM:-RIM, RIM:-RIM].reshape(-1, planes.shape[2])

    design = np.concatenate([np.ones_like(image[..., :1]), image, image * image], axis=2)
    mapping = np.linalg.lstsq(rows(design, 4).astype(float), rows(truth, 4))[0]
    return float(-10 * np.log10(np.mean((np.clip(rows(design) @ mapping, 0, 1) - rows(truth)) ** 2)))
