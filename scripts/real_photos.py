"""RealBSR's hand-held bursts, and their score against a shot through a lens four times as long."""

from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

import gpusr
from gpusr.diagnostics.simulation import psnr
from looks import crispness, equalised

# The black level and the white balance of the data set's camera.
BLACK = 512
BALANCE = (2.46, 1, 1.7)
# In output pixels: the rim that is not scored.
RIM = 12


class Figures(NamedTuple):
    """All but the crispness are in dB."""

    frame: float
    stack: float
    auto: float
    equalised_lead: float  # of `auto` over the stack
    crispness: float
    claimed: float  # the gain over one frame that the run states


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

    def figures(self) -> Figures:
        results = [
            gpusr.reconstruct(self.frames, method=each, cfa=self.cfa) for each in ("lanczos", "stack", "auto")
        ]
        pictures = [self._displayed(result.image) for result in results]
        frame, stack, auto = (_scores(each, self._displayed(self.truth)) for each in pictures)
        return Figures(
            frame[0],
            stack[0],
            auto[0],
            auto[1] - stack[1],
            crispness(pictures[2], pictures[0], pictures[1], 2, RIM),
            results[2].facts["assessment"]["gain_db"],
        )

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


def _scores(image: NDArray, truth: NDArray) -> list[float]:
    """The PSNR, plain and equalised, after a quadratic map of the colours.

    That map is fitted to blurred copies, so it cannot mend sharpness.
    """
    truth = _aligned(truth, image)

    def rows(planes: NDArray, sigma: float = 0) -> NDArray:
        planes = cv2.GaussianBlur(planes, (0, 0), sigma) if sigma else planes
        return planes[RIM:-RIM, RIM:-RIM].reshape(-1, planes.shape[2])

    design = np.concatenate([np.ones_like(image[..., :1]), image, image * image], axis=2)
    mapping = np.linalg.lstsq(rows(design, 4).astype(float), rows(truth, 4))[0]
    mapped = np.clip(design @ mapping, 0, 1)
    return [psnr(each, truth, RIM) for each in (mapped, equalised(mapped, truth, 2, RIM))]
