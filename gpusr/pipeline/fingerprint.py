"""A digest of all that could change a result, by which a stored job knows its own request."""

import hashlib
import json
from collections.abc import Iterable, Iterator

import numpy as np

from ..runtime.spill import evict, strips
from .extent import REFERENCE
from .request import Request

# Jobs of version 1 digested the `repr` of classes with these names and fields. Nothing here may change.
OPTIONS_1 = (
    "zoom method damping operator solver tolerance iterations "
    "motion refine photometric encoding develop backend"
)
CAMERA_1 = "black white balance to_srgb"
VERDICT_1 = "name used reason motion score"
WINDOW_1 = "x y width height"


def fingerprint(request: Request, version: int) -> str:
    """As a job of that format version stores it."""
    return _digest(_parts_of_version_1(request) if version == 1 else _parts(request))


def _parts(request: Request) -> Iterator[object]:
    """Names and values. What is absent or at its default is left out, so a new option spoils no old job."""
    reader = request.reader
    burst = request.reader.burst
    supplied = request.supplied
    lens = request.lens
    cameras = [each.camera for each in burst.metadata if each.camera]
    parts = request.settings(defaults=False) | {
        "frames": burst.frames,
        "masks of the files": burst.masks,
        "cfa": burst.cfa,
        "cameras": [[each.black, each.white, each.balance, each.to_srgb] for each in cameras] or None,
        "gain maps": np.array(maps)
        if (maps := [each.gains for each in cameras if each.gains is not None])
        else None,
        "denoiser": request.denoiser_digest,
        "masks": reader.masks,
        "dark": reader.dark,
        "flat": reader.flat,
        "transforms": supplied and supplied.transforms,
        "headers": request.sky and [each.fits_header for each in burst.metadata],
        "models": supplied and [each.motion if each.used else None for each in supplied.verdicts],
        "reference of the transforms": supplied and supplied.reference,
        "reference": request.reference,
        "psf": request.kernel,
        "blur is off": True if request.psf is not None and request.kernel is None else None,
        "camera matrix": lens and lens.camera_matrix,
        "distortion": lens and lens.distortion,
        "region": list(request.region),
        "extent": request.target.header
        if request.target
        else None
        if request.extent == REFERENCE
        else request.extent,
        "stated noise": [each.noise for each in burst.metadata if each.noise] or None,
    }
    for name, value in sorted(parts.items()):
        if isinstance(value, np.ndarray):
            yield from (name, value)
        elif value is not None:
            text = json.dumps([name, value], default=lambda number: number.item())
            yield json.dumps(json.loads(text, parse_int=float))  # 3 and 3.0 are one zoom


def _parts_of_version_1(request: Request) -> Iterator[object]:
    def spelled(kind: str, names: str, thing: object) -> str:
        values = ", ".join(f"{name}={getattr(thing, name)!r}" for name in names.split())
        return f"{kind}({values})"

    reader = request.reader
    burst = request.reader.burst
    supplied = request.supplied
    lens = request.lens
    cameras = (spelled("Camera", CAMERA_1, each.camera) if each.camera else "None" for each in burst.metadata)
    yield from (burst.frames, burst.masks, repr(burst.cfa), f"[{', '.join(cameras)}]")
    yield from (reader.masks, reader.dark, reader.flat)
    if supplied:
        verdicts = [spelled("Verdict", VERDICT_1, each) for each in supplied.verdicts]
        yield supplied.transforms
        yield f"({', '.join(verdicts)}{',' * (len(verdicts) == 1)})"
        yield repr(supplied.reference)
    yield from (repr(request.reference), request.kernel)
    yield lens and f"Lens({lens.camera_matrix.tolist()}, {lens.distortion.tolist()})"
    yield from (spelled("Window", WINDOW_1, request.region), spelled("Options", OPTIONS_1, request))
    # No job of that version can have used a later option.
    yield from sorted(set(request.settings(defaults=False)) - set(OPTIONS_1.split()))
    yield from [request.extent] * (request.extent != REFERENCE) + ["denoiser"] * bool(request.own_prior)


def _digest(parts: Iterable[object]) -> str:
    """Of arrays by their contents, and of the rest as text."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(repr((part.shape, part.dtype.str)).encode())
            for frame in part if part.ndim > 2 else [np.atleast_1d(part)]:
                for strip in strips(frame):
                    digest.update(np.ascontiguousarray(strip).data)
            evict(part)
        else:
            digest.update(str(part).encode())
    return digest.hexdigest()
