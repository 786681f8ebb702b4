"""Moves (channels, rows, width) arrays into and out of textures. All calls need a current context."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from OpenGL import GL

from ..runtime.arrays import Array, HostArray, on_device, to_host
from ..runtime.faults import DeviceError, in_one_line
from .cuda import Cuda
from .textures import Planes


class HostTransfer:
    """Through host memory, for NumPy arrays, or for CuPy arrays where interop fails."""

    def upload(self, texture: Planes, array: Array) -> None:
        for channel, plane in enumerate(array):
            host = np.ascontiguousarray(to_host(plane), np.float32)
            texture.write(channel, len(host), _address(host, texture))

    def download(self, texture: Planes, out: Array) -> None:
        """Each plane of `out` must be contiguous float32."""
        for channel, plane in enumerate(out):
            host = np.empty(plane.shape, np.float32) if on_device(plane) else plane
            texture.read(channel, len(host), _address(host, texture))
            if host is not plane:
                plane.set(host)

    def release(self) -> None:
        pass


def _address(plane: HostArray, texture: Planes) -> int:
    """OpenGL gets a bare address and copies whole rows, so a plane of another layout would be overrun."""
    if plane.dtype != np.float32 or not plane.flags.c_contiguous or plane.shape[1:] != (texture.width,):
        raise ValueError(
            f"a texture needs contiguous float32 rows of {texture.width}, not {plane.dtype} {plane.shape}"
        )
    return plane.ctypes.data


class InteropTransfer:
    """Through a GL buffer that CUDA maps, so that nothing leaves the device.

    Mapping and unmapping order GL's work and the stream's, so neither side needs to be waited for.
    """

    def __init__(self, cuda: Cuda) -> None:
        self._cuda = cuda
        self._capacity = 0
        self._buffer = 0
        self._resource: Any = None

    def upload(self, texture: Planes, array: Array) -> None:
        self._reserve(4 * array.size)
        with self._mapped(array.shape) as shared:
            shared[...] = array
        with self._bound(GL.GL_PIXEL_UNPACK_BUFFER):
            for channel in range(len(array)):
                texture.write(channel, array.shape[1], 4 * channel * array[0].size)

    def download(self, texture: Planes, out: Array) -> None:
        self._reserve(4 * out.size)
        with self._bound(GL.GL_PIXEL_PACK_BUFFER):
            for channel in range(len(out)):
                texture.read(channel, out.shape[1], 4 * channel * out[0].size)
        with self._mapped(out.shape) as shared:
            out[...] = shared

    def release(self) -> None:
        resource = self._resource
        self._resource = None
        self._capacity = 0
        if resource is not None:
            self._cuda.call("cudaGraphicsUnregisterResource", resource)
        if self._buffer:
            GL.glDeleteBuffers(1, [self._buffer])
            self._buffer = 0

    def _reserve(self, size: int) -> None:
        if size <= self._capacity:
            return
        self.release()
        self._buffer = int(GL.glGenBuffers(1))
        with self._bound(GL.GL_PIXEL_PACK_BUFFER):
            GL.glBufferData(GL.GL_PIXEL_PACK_BUFFER, size, None, GL.GL_DYNAMIC_COPY)
        flags = self._cuda.runtime.cudaGraphicsRegisterFlags.cudaGraphicsRegisterFlagsNone
        (resource,) = self._cuda.call("cudaGraphicsGLRegisterBuffer", self._buffer, flags)
        if not int(resource):
            raise DeviceError("cudaGraphicsGLRegisterBuffer returned no handle: upgrade cuda-bindings")
        self._resource = resource
        self._capacity = size

    @contextmanager
    def _bound(self, target: int) -> Iterator[None]:
        GL.glBindBuffer(target, self._buffer)
        try:
            yield
        finally:
            GL.glBindBuffer(target, 0)

    @contextmanager
    def _mapped(self, shape: tuple[int, ...]) -> Iterator[Array]:
        stream = self._cuda.stream()
        self._cuda.call("cudaGraphicsMapResources", 1, self._resource, stream)
        try:
            # The pointer may differ at each map.
            pointer, size = self._cuda.call("cudaGraphicsResourceGetMappedPointer", self._resource)
            if size < self._capacity:
                raise DeviceError(f"CUDA mapped {size} bytes of a buffer of {self._capacity}")
            yield self._cuda.view(int(pointer), size, shape)
        finally:
            self._cuda.call("cudaGraphicsUnmapResources", 1, self._resource, stream)


def interop_fault(cuda: Cuda) -> str | None:
    """Why buffers cannot be shared with CUDA, or None if a pattern survives the way there and back."""
    pattern = np.arange(2 * 3 * 5, dtype=np.float32).reshape(2, 3, 5)
    texture = Planes(*pattern.shape)
    shared = InteropTransfer(cuda)
    host = HostTransfer()
    try:
        every = cuda.runtime.cudaGLDeviceList.cudaGLDeviceListAll
        count, devices = cuda.call("cudaGLGetDevices", 16, every)
        if cuda.device not in devices[:count]:
            return f"OpenGL runs on another GPU than CUDA device {cuda.device}"
        arrived = np.zeros_like(pattern)
        returned = cuda.xp.zeros(pattern.shape, np.float32)
        shared.upload(texture, cuda.xp.asarray(pattern))
        host.download(texture, arrived)
        host.upload(texture, -pattern)
        shared.download(texture, returned)
        intact = np.array_equal(arrived, pattern) and np.array_equal(to_host(returned), -pattern)
        return None if intact else "a test pattern came back changed"
    except RuntimeError as error:
        return in_one_line(error)
    finally:
        shared.release()
        texture.release()
