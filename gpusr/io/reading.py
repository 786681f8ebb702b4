"""Reads files into a burst: headers first, so that nothing is allocated for what will be refused."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from ..camera.burst import Burst, Metadata, as_burst, check_size, describe
from ..runtime.arrays import HostArray
from ..runtime.memory import budget_in_bytes
from ..runtime.progress import Progress, Reporter
from ..runtime.spill import allocate, evict
from .paths import PathLike, family_of, frame_files
from .source import Frame, Source, UnusableError

# Unless told otherwise, a video gives this many pixels, but no fewer or more frames than these.
VIDEO_PIXELS, VIDEO_FRAMES = 2**26, (16, 100)
SHARE_OF_MEMORY = 1 / 8


def read_frames(
    *paths: PathLike | Iterable[PathLike],
    frames: slice | None = None,
    memory: int | str | None = None,
    progress: Reporter | None = None,
) -> Burst:
    """Read folders, files, globs or a video, in natural order, upright and at full bit depth.

    `frames` chooses among all the frames, as a slice. Frames that take more than an eighth of `memory`
    are kept in a temporary file. Alpha, NaN and a raw file's clipped pixels become the burst's masks.
    FITS frames with a WCS may differ in size, and are padded. FITS weight maps among them are passed over.
    """
    listed = [
        each
        for path in paths
        for each in ([path] if isinstance(path, str) or not isinstance(path, Iterable) else path)
    ]
    return _read(_sources(listed, weight_maps=False), frames, memory, progress)


def read_masks(path: Path, memory: int | str | None) -> Burst:
    """If there are weight maps among the files, only those."""
    return _read(_sources([path], weight_maps=True), slice(None), memory, None)


def _sources(paths: list[PathLike], *, weight_maps: bool) -> dict[Path, Source]:
    files = frame_files(paths)
    sources = {file: _open(file, alone=len(files) == 1) for file in files}
    sources = {file: source for file, source in sources.items() if not source.is_result} or sources
    return {
        file: source for file, source in sources.items() if source.is_weight_map == weight_maps
    } or sources


def _read(
    sources: dict[Path, Source], selection: slice | None, memory: int | str | None, progress: Reporter | None
) -> Burst:
    chosen = _choose(sources, selection)
    total, shape = sum(map(len, chosen.values())), sources[next(iter(chosen))].shape
    if placed := all(sources[file].is_placed or sources[file].is_weight_map for file in chosen):
        shape = tuple(np.max([sources[file].shape for file in chosen], axis=0).tolist())
    check_size(str(next(iter(chosen))), total, shape)
    collector, steps = _Collector(total, SHARE_OF_MEMORY * budget_in_bytes(memory)), Progress(progress)
    for file, indices in chosen.items():
        for index, frame in zip(indices, _decoded(file, sources[file], indices), strict=True):
            name = file.name if sources[file].count == 1 else f"{file.name}[{index}]"
            collector.add(_padded(frame, shape) if placed else frame, file, name)
            steps.report("reading", len(collector.names), total)
    return collector.burst()


def _padded(frame: Frame, shape: tuple[int, ...]) -> Frame:
    """Masked beyond its own size, so that its pixels keep their coordinates."""
    height, width = frame.pixels.shape[:2]
    if (height, width) == shape:
        return frame
    room = [(0, shape[0] - height), (0, shape[1] - width), (0, 0)]
    mask = np.pad(np.ones((height, width), bool) if frame.mask is None else frame.mask, room[:2])
    pixels = np.pad(frame.pixels, room[: frame.pixels.ndim])
    return Frame(pixels, mask, frame.cfa, replace(frame.metadata, shape=(height, width)))


def is_result(path: Path) -> bool:
    """Whether gpusr wrote this file."""
    with suppress(ValueError, OSError):
        return family_of(path) is not None and _open(path, alone=False).is_result
    return False


def _open(path: Path, *, alone: bool) -> Source:
    family = family_of(path)
    module = import_module(f".{'pictures' if family in ('picture', 'heif') else family}", __package__)
    with _blaming(path):
        opener = getattr(module, f"open_{family}")
        source: Source = opener(path, alone=alone) if family == "fits" else opener(path)
    check_size(str(path), min(source.count, 1), source.shape)
    return source


def _decoded(path: Path, source: Source, indices: range) -> Iterator[Frame]:
    with _blaming(path):
        yield from source.decode(indices)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Each codec has its own exceptions; the user needs the file's name and what to do."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except UnusableError as error:
        raise ValueError(f"{path}: {error}") from None
    except (PermissionError, FileNotFoundError) as error:
        raise OSError(f"{path}: {error.strerror}; make it readable, or leave it out") from None
    except Exception as error:
        detail = " ".join(str(error).split()) or type(error).__name__
        raise ValueError(
            f"{path}: the file is truncated, damaged or not what its ending says ({detail}); "
            "copy it again, or leave it out"
        ) from error


def _choose(sources: dict[Path, Source], selection: slice | None) -> dict[Path, range]:
    total = sum(source.count for source in sources.values())
    path, first = next(iter(sources.items()))
    if selection is None and first.is_video:
        most = int(np.clip(VIDEO_PIXELS // (first.shape[0] * first.shape[1]), *VIDEO_FRAMES))
        if total > most:
            selection = slice(most)
            warnings.warn(
                f"{path.name}: taking the first {most} of {total} frames; "
                "choose others with --frames A:B[:STEP]",
                stacklevel=4,
            )
    if selection is not None and (
        not isinstance(selection, slice) or (selection.step is not None and selection.step < 1)
    ):
        raise ValueError("frames must be chosen as a slice A:B[:STEP], with a step of 1 or more")
    wanted, chosen, start = range(total)[selection or slice(None)], {}, 0
    if not wanted:
        raise ValueError(
            f"{path}: the choice of frames leaves none of the {total}; they count from 0 to {total - 1}"
        )
    for path, source in sources.items():
        first_own = wanted.start - start if wanted.start >= start else (wanted.start - start) % wanted.step
        if own := range(first_own, min(wanted.stop - start, source.count), wanted.step):
            chosen[path] = own
        start += source.count
    return chosen


class _Collector:
    """Gathers frames into one array, and refuses one that is unlike the first."""

    def __init__(self, count: int, limit: float) -> None:
        self._count, self._limit = count, limit
        self.names: list[str] = []
        self._metadata: list[Metadata] = []
        self._masks: HostArray | None = None

    def add(self, frame: Frame, path: Path, name: str) -> None:
        pixels, mask, index = frame.pixels, frame.mask, len(self.names)
        pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
        pixels = pixels * np.uint8(255) if pixels.dtype == bool else pixels
        kind = (
            describe(pixels)
            + (f" {frame.cfa} mosaic" if frame.cfa else "")
            + " raw" * bool(frame.metadata.camera)
        )
        if not index:
            self._kind, self._cfa = kind, frame.cfa
            self._frames = allocate((self._count, *pixels.shape), pixels.dtype.newbyteorder("="), self._limit)
        elif kind != self._kind:
            raise ValueError(
                f"{path}: {name} is {kind}, but {self.names[0]} is {self._kind}; "
                "give frames of one size and type, by name or with a glob"
            )
        if pixels.dtype.kind == "f" and not (finite := np.isfinite(pixels)).all():
            known = np.asarray(finite.reshape(*pixels.shape[:2], -1).all(axis=2))
            mask = known if mask is None else mask * known
        self._frames[index] = pixels
        evict(self._frames)
        if mask is not None:
            self._store_mask(index, mask)
        self.names.append(name)
        self._metadata.append(replace(frame.metadata, path=path.absolute()))

    def burst(self) -> Burst:
        burst = Burst(self._frames, self._masks, tuple(self.names), self._cfa, tuple(self._metadata))
        return as_burst(burst)

    def _store_mask(self, index: int, mask: HostArray) -> None:
        if self._masks is None or (self._masks.dtype == bool and mask.dtype != bool):
            before = self._masks
            self._masks = allocate(
                self._frames.shape[:3], bool if mask.dtype == bool else np.float32, self._limit / 2
            )
            for number in range(self._count):
                self._masks[number] = True if before is None else before[number]
                evict(self._masks)
                evict(before)
        self._masks[index] = mask
        evict(self._masks)
