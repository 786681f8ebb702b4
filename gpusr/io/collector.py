"""Gathers frames into one burst."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..camera.burst import Burst, Metadata, describe
from ..runtime.arrays import HostArray
from ..runtime.spill import allocate, evict
from .raw.reading import LOWEST_WHITE
from .source import Frame, turned_frame

# A repeat that was compressed anew differs by less than these shares of the usual change, and of the range.
REPEAT_CHANGE = 0.1
REPEAT_LEVEL = 0.003


class Collector:
    """Refuses a frame that is unlike the first."""

    def __init__(self, most: int, limit: float) -> None:
        self._most = most
        self._limit = limit
        self.names: list[str] = []
        self._metadata: list[Metadata] = []
        self._masks: HostArray | None = None
        self._changes: dict[int, float] = {}  # of a video's frames, from the one before
        self._highest = 0.0
        self._variance = 0.0  # of the first frame that states its errors

    def add(self, frame: Frame, path: Path, name: str, *, filmed: bool = False) -> None:
        index = len(self.names)
        frame = self._like_the_first(frame) if index else frame
        pixels = frame.pixels
        mask = frame.mask
        pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
        pixels = pixels * np.uint8(255) if pixels.dtype == bool else pixels
        traits = (
            describe(pixels),
            frame.cfa and f"{frame.cfa} mosaic",
            "raw" * bool(frame.metadata.camera),
            frame.part,
        )
        kind = " ".join(filter(None, traits))
        if not index:
            self._kind = kind
            self._cfa = frame.cfa
            self._frames = allocate((self._most, *pixels.shape), pixels.dtype.newbyteorder("="), self._limit)
        elif kind != self._kind:
            raise ValueError(
                f"{path}: {name} is {kind}, but {self.names[0]} is {self._kind}; "
                "give frames of one size and type, by name or with a glob, "
                "or use `gpusr batch` for several bursts"
            )
        if (own := frame.metadata.noise) and mask is not None:
            # The weights of all frames are in units of the first one's inverse variance.
            self._variance = self._variance or own.variance
            ratio = self._variance / own.variance
            noise = own._replace(variance=self._variance, slope=own.slope * ratio)
            mask = mask * np.float32(ratio)
            frame = frame._replace(metadata=replace(frame.metadata, noise=noise))
        if pixels.dtype.kind == "f" and not (finite := np.isfinite(pixels)).all():
            known = np.asarray(finite.reshape(*pixels.shape[:2], -1).all(axis=2))
            mask = known if mask is None else mask * known
        self._frames[index] = pixels
        if filmed or frame.metadata.full_scale:
            self._highest = max(self._highest, float(pixels.max()))
        if filmed and index:
            before = self._frames[index - 1]
            self._changes[index] = float((np.maximum(pixels, before) - np.minimum(pixels, before)).mean())
        evict(self._frames)
        if mask is not None:
            self._store_mask(index, mask)
        self.names.append(name)
        self._metadata.append(replace(frame.metadata, path=path.absolute()))

    def burst(self) -> Burst:
        count = len(self.names)
        usual = np.percentile([*self._changes.values()] or [0], 90)
        least = min(REPEAT_CHANGE * usual, REPEAT_LEVEL * self._highest)
        # Only the frames that clip show a sensor's true white level.
        whites = [each.camera.white for each in self._metadata if each.camera]
        is_shared = bool(whites) and min(whites) > LOWEST_WHITE * max(whites)
        metadata = (
            replace(
                each,
                camera=replace(each.camera, white=min(whites)) if each.camera and is_shared else each.camera,
                repeats=bool(self._changes.get(index, np.inf) <= least),
                # Some cameras state 12 bits, and store them at the top of 16.
                full_scale=each.full_scale if self._highest <= (each.full_scale or 0) else None,
            )
            for index, each in enumerate(self._metadata)
        )
        masks = None if self._masks is None else self._masks[:count]
        return Burst(self._frames[:count], masks, tuple(self.names), self._cfa, tuple(metadata))

    def _like_the_first(self, frame: Frame) -> Frame:
        """A sensor's samples stay in one orientation. Pictures are each upright, if they then fit."""
        header = frame.metadata.fits_header
        from_sensor = frame.metadata.camera or (header and "CTYPE1" not in header)
        if from_sensor or (not header and frame.pixels.shape[:2] != self._frames.shape[1:3]):
            return turned_frame(frame, self._metadata[0].orientation)
        return frame

    def _store_mask(self, index: int, mask: HostArray) -> None:
        if self._masks is None or (self._masks.dtype == bool and mask.dtype != bool):
            before = self._masks
            self._masks = allocate(
                self._frames.shape[:3], bool if mask.dtype == bool else np.float32, self._limit / 2
            )
            for number in range(self._most):
                self._masks[number] = True if before is None else before[number]
                evict(self._masks)
                evict(before)
        self._masks[index] = mask
        evict(self._masks)
