"""Reads files into a burst: headers first, so that nothing is allocated for what will be refused."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from ..camera.burst import NO_MOSAIC, Burst, check_size
from ..runtime.memory import budget_in_bytes
from ..runtime.progress import Progress, Reporter
from ..runtime.threads import map_ahead
from .collector import Collector
from .disk.kinds import true_kind
from .disk.paths import PathLike, family_of, frame_files, without_companions
from .source import Context, Frame, Source, UnusableError
from .video.fields import fields_of

# Unless told otherwise, a video gives this many pixels, but no fewer or more frames than these.
VIDEO_PIXELS = 2**26
VIDEO_FRAMES = (16, 100)
SHARE_OF_MEMORY = 1 / 8
# For each pixel of a file that is being decoded: three floats, and a copy of them.
DECODING_BYTES = 24
# These come from a program that misuses a library, and not from a file.
OWN_FAULTS = (AttributeError, NameError, TypeError, NotImplementedError)
# For each family of formats, the module that has its `open_` function. It is imported only when it is needed.
READERS = {
    "picture": ".pictures.reading",
    "heif": ".pictures.reading",
    "tiff": ".pictures.tiff",
    "netpbm": ".pictures.netpbm",
    "npy": ".pictures.npy",
    "raw": ".raw.reading",
    "fits": ".fits.reading",
    "video": ".video.reading",
    "ser": ".video.ser",
}


def read_frames(
    *paths: PathLike | Iterable[PathLike],
    frames: slice | None = None,
    memory: int | str | None = None,
    progress: Reporter | None = None,
) -> Burst:
    """Read the frames of a burst, in natural order, upright and at full bit depth.

    Parameters
    ----------
    *paths : path, or list of paths
        Folders, files, globs or a video. FITS weight maps and gpusr's own results among them are passed over.
    frames : slice, optional
        Which of all the frames to take. By default a video gives only its first 16 to 100.
    memory : int or str, optional
        In bytes, or a size such as "4GB". Frames that take more than an eighth of it go to a temporary file.
    progress : callable, optional
        Called with "reading" and the fraction that is done.

    Returns
    -------
    Burst
        Alpha, NaN, no-data values, flags and a raw file's clipped pixels are in its masks. Each field of an
        interlaced video is a frame. FITS frames with a WCS may differ in size, and are padded.

    Raises
    ------
    ValueError
        If a file is damaged, holds no frames, or is unlike the others.
    OSError
        If a path does not exist, or cannot be read.
    ImportError
        If the format needs an extra that is not installed.

    Examples
    --------
    >>> np.save("stack.npy", np.zeros((5, 20, 30), np.uint16))
    >>> gpusr.read_frames("stack.npy", frames=slice(1, 4)).frames.shape
    (3, 20, 30)
    """
    listed = [
        each
        for path in paths
        for each in ([path] if isinstance(path, str) or not isinstance(path, Iterable) else path)
    ]
    return read_lights(listed, frames, memory, progress)


def read_lights(
    paths: Sequence[PathLike],
    selection: slice | None,
    memory: int | str | None,
    progress: Reporter | None,
    cfa: str | None = None,
    check: Callable[[int, Source], None] = lambda *_: None,
) -> Burst:
    """`cfa` overrides the files' own. `check` gets the count and the first file before any is decoded."""
    mosaic = cfa is not None and cfa.upper() not in NO_MOSAIC
    sources = _sources(paths, False if mosaic else None, weight_maps=False)
    chosen = _choose(sources, selection)
    check(sum(map(len, chosen.values())), sources[next(iter(chosen))])
    return _read(sources, chosen, memory, progress, ignore_cfa=cfa is not None)


def read_companions(
    path: Path, memory: int | str | None, *, colour: bool, weight_maps: bool = False
) -> Burst:
    """Darks, flats or masks, for frames that have `colour` or not. Weight maps go before other masks."""
    sources = _sources([path], colour, weight_maps=weight_maps)
    return _read(sources, _choose(sources, slice(None)), memory, None, ignore_cfa=True)


def _sources(paths: Sequence[PathLike], colour: bool | None, *, weight_maps: bool) -> dict[Path, Source]:
    files = without_companions(frame_files(paths))
    sources = {file: _open(file, Context(len(files) == 1, colour)) for file in files}
    sources = {file: source for file, source in sources.items() if not source.is_result} or sources
    return {
        file: source for file, source in sources.items() if source.is_weight_map == weight_maps
    } or sources


def _read(
    sources: dict[Path, Source],
    chosen: dict[Path, range],
    memory: int | str | None,
    progress: Reporter | None,
    *,
    ignore_cfa: bool,
) -> Burst:
    total = sum(len(indices) * (1 + sources[file].is_interlaced) for file, indices in chosen.items())
    shape = sources[next(iter(chosen))].shape
    if placed := all(sources[file].is_placed or sources[file].is_weight_map for file in chosen):
        shape = tuple(np.max([sources[file].shape for file in chosen], axis=0).tolist())
    check_size(str(next(iter(chosen))), total, shape)
    collector = Collector(total, SHARE_OF_MEMORY * budget_in_bytes(memory))
    steps = Progress(progress)

    def decoded(file: Path) -> Iterable[Frame]:
        """A file of many frames is decoded as they are collected."""
        frames = _decoded(file, sources[file], chosen[file])
        return list(frames) if len(chosen[file]) == 1 else frames

    room = budget_in_bytes(memory) / 2 / (DECODING_BYTES * shape[0] * shape[1])
    # The readers of these two set Python's warning filters, which threads share. TIFF's has its own threads.
    room *= not {"fits", "tiff"} & set(map(family_of, chosen))
    for (file, indices), frames in zip(chosen.items(), map_ahead(decoded, chosen, room), strict=True):
        source = sources[file]
        # The frames come first, so that the reader runs to its end, where it may find damage.
        for frame, index in zip(frames, indices, strict=False):
            name = file.name if source.count == 1 and not source.is_interlaced else f"{file.name}[{index}]"
            frame = frame._replace(cfa=None) if ignore_cfa else frame
            if source.is_interlaced:
                for field, own in fields_of(frame):
                    collector.add(own, file, f"{name} {field}")
            else:
                collector.add(_padded(frame, shape) if placed else frame, file, name, filmed=source.is_video)
            steps.report("reading", len(collector.names), total)
    if not collector.names:
        raise ValueError(f"{file}: none of the chosen frames decodes; choose earlier ones with frames=")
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


def source_of(path: Path) -> Source:
    """As one of several files."""
    return _open(path, Context(alone=False))


def is_result(path: Path) -> bool:
    """Whether gpusr wrote this file."""
    with suppress(ValueError, OSError):
        return family_of(path) is not None and source_of(path).is_result
    return False


def _open(path: Path, context: Context) -> Source:
    family = family_of(path)
    module = import_module(READERS[str(family)], __package__)
    with _blaming(path):
        source: Source = getattr(module, f"open_{family}")(path, context)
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
        if kind := true_kind(path):
            raise ValueError(f"{path}: {kind}") from error
        if isinstance(error, OWN_FAULTS):
            raise RuntimeError(
                f"{path}: gpusr failed while reading it ({type(error).__name__}: "
                f"{detail}). The file may well be sound: "
                "upgrade gpusr and its libraries, or report this"
            ) from error
        raise ValueError(
            f"{path}: the file is truncated, damaged or not what its ending says ({detail}); "
            "copy it again, or leave it out"
        ) from error


def _choose(sources: dict[Path, Source], selection: slice | None) -> dict[Path, range]:
    total = sum(source.count for source in sources.values())
    path, first = next(iter(sources.items()))
    if selection is None and first.is_video:
        most = int(np.clip(VIDEO_PIXELS // (first.shape[0] * first.shape[1]), *VIDEO_FRAMES))
        most //= 1 + first.is_interlaced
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
    wanted = range(total)[selection or slice(None)]
    chosen = {}
    start = 0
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
