"""What this machine offers, whether it computes correctly, and how to get what it lacks."""

import platform
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..camera.burst import as_burst
from ..gpu import egl
from ..gpu.device import Device
from ..operators.backend import Backend
from ..registration.outcome import Registration
from ..runtime.extras import require
from ..runtime.faults import in_one_line
from ..runtime.memory import budget_in_bytes
from ..runtime.threads import thread_count
from ..version import __version__
from .comparison import CANDIDATES, compare_backends
from .simulation import photograph, shaky_motion

EXTRAS = (
    ("camera raw", "rawpy", "raw"),
    ("HEIC", "pillow_heif", "raw"),
    ("FITS", "astropy.io.fits", "fits"),
    ("clusters", "distributed", "cluster"),
)
INTEROP_HINT = (
    "run OpenGL on the NVIDIA GPU (see docs/gpu.md); until then vectors are copied through the host"
)


class Finding(NamedTuple):
    subject: str
    state: str  # "ok", "missing" for what gpusr works without, or "FAILED"
    detail: str


def examine() -> list[Finding]:
    machine = f"{thread_count()} threads, a memory budget of {budget_in_bytes(None) / 2**30:.1f} GB"
    findings = [
        Finding("gpusr", "ok", f"{__version__}, Python {platform.python_version()}, {platform.system()}"),
        Finding("CPU", "ok", machine),
        *_egl_devices(),
        *_graphics(),
        *_extras(),
    ]
    has_gl = any(finding[:2] == ("OpenGL", "ok") for finding in findings)
    findings += [_self_test(name) for name in (CANDIDATES if has_gl else ["cpu"])]
    try:
        with Backend("auto") as backend:
            return [*findings, Finding("--backend auto", "ok", f"{backend.name}: {backend.reason}")]
    except ValueError as error:  # a setting in the environment
        return [*findings, Finding("--backend auto", "FAILED", str(error))]


def _egl_devices() -> Iterator[Finding]:
    try:
        devices = egl.devices()
    except RuntimeError as error:
        yield Finding("EGL", "missing", str(error))
        return
    for number, device in enumerate(devices):
        kind = "software" if device.software else "hardware"
        match = "" if device.cuda_device is None else f", CUDA device {device.cuda_device}"
        yield Finding(f"EGL device {number}", "ok", kind + match)


def _graphics() -> Iterator[Finding]:
    try:
        device = Device()
    except Exception as error:  # whatever a driver raises, the report goes on
        yield Finding(
            "OpenGL", "missing", str(error) if isinstance(error, RuntimeError) else in_one_line(error)
        )
        return
    context = device.context
    device.close()
    detail = f"{context.version}, through {context.surface.api}; textures up to {context.largest_texture} px"
    yield Finding("OpenGL", "ok", detail)
    if context.software:
        yield Finding("GPU", "missing", f"{context.renderer} is a CPU: if there is a GPU, install its driver")
    else:
        yield Finding("GPU", "ok", context.renderer)
    if device.cuda is None:
        yield Finding("CUDA", "missing", str(device.cuda_fault))
        yield Finding("interop", "missing", "it needs CUDA; vectors stay in NumPy")
        return
    yield Finding("CUDA", "ok", device.cuda.description)
    if device.interop_fault:
        yield Finding("interop", "missing", f"{device.interop_fault}: {INTEROP_HINT}")
    else:
        yield Finding("interop", "ok", "a pattern went from CUDA to OpenGL and back")


def _extras() -> Iterator[Finding]:
    for subject, module, extra in EXTRAS:
        try:
            require(module, extra, "it")
            yield Finding(subject, "ok", module.partition(".")[0])
        except ImportError as error:
            yield Finding(subject, "missing", str(error))


def _self_test(name: str) -> Finding:
    random = np.random.default_rng(0)
    shape = (40, 56)
    transforms = shaky_motion(6, shape, random)
    burst = as_burst(photograph(random.random((100, 132)), transforms, shape, 2, 10))
    try:
        outcome = compare_backends(burst, Registration.given(transforms), zoom=2, backends=[name])[1]
    except (RuntimeError, MemoryError) as error:
        return Finding(f"self-test {name}", "FAILED", str(error))
    errors = ", ".join(f"{subject} {error:.0e}" for subject, error in outcome.errors.items())
    if outcome.mismatch:
        return Finding(f"self-test {name}", "FAILED", f"{errors}: update the driver, or use another back end")
    return Finding(f"self-test {name}", "ok", f"off the reference by: {errors}")
