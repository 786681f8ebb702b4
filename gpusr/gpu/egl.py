"""Headless OpenGL contexts through EGL's device platform.

This uses ctypes, because PyOpenGL cannot call eglQueryDeviceAttribEXT.
"""

import ctypes
import ctypes.util
import os
import sys
from ctypes import byref, c_char_p, c_int, c_ssize_t, c_uint, c_void_p
from dataclasses import dataclass
from functools import cache
from typing import Any

from ..runtime.faults import DeviceError

EXTENSIONS = 0x3055
NONE = 0x3038
OPENGL_API = 0x30A2
PLATFORM_DEVICE = 0x313F
CUDA_DEVICE = 0x323A
SURFACE_TYPE = 0x3033
PBUFFER_BIT = 0x1
RENDERABLE_TYPE = 0x3040
OPENGL_BIT = 0x8
MAJOR_VERSION = 0x3098
MINOR_VERSION = 0x30FB
PROFILE_MASK = 0x30FD
CORE_PROFILE_BIT = 0x1

# The result's type, then the arguments'.
SIGNATURES: dict[str, tuple[Any, ...]] = {
    "eglQueryDevicesEXT": (c_uint, c_int, c_void_p, c_void_p),
    "eglQueryDeviceStringEXT": (c_char_p, c_void_p, c_int),
    "eglQueryDeviceAttribEXT": (c_uint, c_void_p, c_int, c_void_p),
    "eglGetPlatformDisplayEXT": (c_void_p, c_uint, c_void_p, c_void_p),
    "eglInitialize": (c_uint, c_void_p, c_void_p, c_void_p),
    "eglBindAPI": (c_uint, c_uint),
    "eglChooseConfig": (c_uint, c_void_p, c_void_p, c_void_p, c_int, c_void_p),
    "eglCreateContext": (c_void_p, c_void_p, c_void_p, c_void_p, c_void_p),
    "eglMakeCurrent": (c_uint, c_void_p, c_void_p, c_void_p, c_void_p),
    "eglDestroyContext": (c_uint, c_void_p, c_void_p),
    "eglGetError": (c_int,),
}


@dataclass(frozen=True)
class Device:
    handle: int | None
    software: bool
    cuda_device: int | None


def devices() -> list[Device]:
    handles = (c_void_p * 64)()
    count = c_int()
    _call("eglQueryDevicesEXT", len(handles), handles, byref(count))
    found = []
    for handle in handles[: count.value]:
        extensions = _function("eglQueryDeviceStringEXT")(handle, EXTENSIONS) or b""
        ordinal = c_ssize_t()
        has_cuda = _function("eglQueryDeviceAttribEXT")(handle, CUDA_DEVICE, byref(ordinal))
        found.append(
            Device(handle, b"EGL_MESA_device_software" in extensions, ordinal.value if has_cuda else None)
        )
    return found


def chosen_device() -> Device | None:
    """The one that GPUSR_GPU names, by its number in `gpusr doctor`."""
    if not (number := os.environ.get("GPUSR_GPU")):
        return None
    try:
        found = devices()
    except RuntimeError as error:
        raise ValueError(
            f"GPUSR_GPU needs EGL, and {error}: unset it, and choose the GPU in the system's settings"
        ) from None
    if number not in map(str, range(len(found))):
        raise ValueError(
            f"GPUSR_GPU is {number!r}: give an EGL device's number, from 0 to {len(found) - 1}, or unset it"
        )
    return found[int(number)]


def by_preference(found: list[Device], cuda_device: int | None) -> list[Device]:
    """The GPU that CUDA uses, then other hardware, then software. EGL's order is not CUDA's."""
    return sorted(
        found, key=lambda device: (cuda_device is None or device.cuda_device != cuda_device, device.software)
    )


class EglSurface:
    """A core 3.3 context with no window."""

    api = "EGL"

    def __init__(self, cuda_device: int | None) -> None:
        failures = []
        chosen = chosen_device()
        for device in [chosen] if chosen else by_preference(devices(), cuda_device):
            try:
                self._open(device)
                return
            except RuntimeError as error:
                failures.append(str(error))
        raise DeviceError("; ".join(failures) or "it lists no device")

    def _open(self, device: Device) -> None:
        self._display = _call("eglGetPlatformDisplayEXT", PLATFORM_DEVICE, device.handle, None)
        _call("eglInitialize", self._display, None, None)
        _call("eglBindAPI", OPENGL_API)
        config = c_void_p()
        count = c_int()
        wanted = _attributes(SURFACE_TYPE, PBUFFER_BIT, RENDERABLE_TYPE, OPENGL_BIT)
        _call("eglChooseConfig", self._display, wanted, byref(config), 1, byref(count))
        version = _attributes(MAJOR_VERSION, 3, MINOR_VERSION, 3, PROFILE_MASK, CORE_PROFILE_BIT)
        self._context = _call("eglCreateContext", self._display, config, None, version)

    def make_current(self) -> None:
        _call("eglBindAPI", OPENGL_API)  # it is set per thread
        _call("eglMakeCurrent", self._display, None, None, self._context)

    def release_current(self) -> None:
        _call("eglMakeCurrent", self._display, None, None, None)

    def destroy(self) -> None:
        # No eglTerminate: it would end the contexts that other libraries have on this display.
        _call("eglDestroyContext", self._display, self._context)


def _attributes(*values: int) -> Any:
    return (c_int * (len(values) + 1))(*values, NONE)


def _call(name: str, *arguments: object) -> Any:
    last_error = _function("eglGetError")  # looking it up afterwards would clear the error
    if not (result := _function(name)(*arguments)):
        raise DeviceError(f"{name} failed with error {last_error():#x}")
    return result


@cache
def _function(name: str) -> Any:
    try:
        library = ctypes.CDLL(
            "libEGL.so.1" if sys.platform == "linux" else ctypes.util.find_library("EGL") or "EGL"
        )
    except OSError:
        raise DeviceError("the EGL library is not installed") from None
    library.eglGetProcAddress.restype = c_void_p
    if not (address := library.eglGetProcAddress(name.encode())):
        raise DeviceError(f"no installed driver provides {name}")
    return ctypes.CFUNCTYPE(*SIGNATURES[name])(address)
