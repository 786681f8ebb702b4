"""CUDA's graphics calls on real OpenGL buffers. It asserts the rules that NVIDIA documents for them."""

import ctypes
from collections import Counter

import numpy as np
from cuda.bindings import runtime
from OpenGL import GL

SUCCESS, NO_DRIVER = runtime.cudaError_t.cudaSuccess, runtime.cudaError_t.cudaErrorInsufficientDriver
TARGET = GL.GL_COPY_WRITE_BUFFER


class Runtime:
    """On a real GPU it only counts the calls, and fails those that it is told to."""

    def __init__(self, *, real):
        self.failing, self.calls, self._real = {}, Counter(), real
        self.registered, self.mapped, self._retired = {}, {}, []
        self._driverless = runtime.cudaGetDeviceCount()[0] == NO_DRIVER

    def __getattr__(self, name):
        if not hasattr(type(self), f"_{name}"):
            return getattr(runtime, name)

        def call(*arguments):
            assert GL.glGetString(GL.GL_VERSION), f"{name} needs a current context"
            self.calls[name] += 1
            if name in self.failing:
                return (self.failing[name],)
            if self._real:
                return getattr(runtime, name)(*arguments)
            outcome = SUCCESS, *getattr(self, f"_{name}")(*arguments)
            if self._driverless:  # the real binding converts its arguments, and only then misses the driver
                real = getattr(runtime, name)(*arguments)
                assert (real[0], len(real)) == (NO_DRIVER, len(outcome))
            return outcome

        return call

    def _cudaGLGetDevices(self, most, which):
        return 1, [0] + [-1] * (most - 1)

    def _cudaGraphicsGLRegisterBuffer(self, buffer, flags):
        handle = 0x1000 + self.calls["cudaGraphicsGLRegisterBuffer"]
        self.registered[handle] = buffer, self._bind(buffer)
        assert self.registered[handle][1] > 0, "a buffer needs storage before it is registered"
        return (runtime.cudaGraphicsResource_t(handle),)

    def _cudaGraphicsMapResources(self, count, resource, stream):
        assert count == 1 and int(resource) not in self.mapped, "mapped twice"
        buffer, size = self.registered[int(resource)]
        assert self._bind(buffer) == size, "the storage changed after registration"
        # While OpenGL has it mapped, any other use of the buffer is a GL error.
        address = GL.glMapBuffer(TARGET, GL.GL_READ_WRITE)
        memory = np.empty(size, np.uint8)
        ctypes.memmove(memory.ctypes.data, address, size)
        self.mapped[int(resource)] = address, memory, stream
        return ()

    def _cudaGraphicsResourceGetMappedPointer(self, resource):
        memory = self.mapped[int(resource)][1]
        return memory.ctypes.data, memory.size

    def _cudaGraphicsUnmapResources(self, count, resource, stream):
        address, memory, mapped_on = self.mapped.pop(int(resource))
        assert count == 1 and stream == mapped_on
        ctypes.memmove(address, memory.ctypes.data, memory.size)
        self._bind(self.registered[int(resource)][0])
        GL.glUnmapBuffer(TARGET)
        # Keeping it makes the next pointer differ, and a stale one reads NaN.
        memory[:] = 255
        self._retired = [*self._retired[-8:], memory]
        return ()

    def _cudaGraphicsUnregisterResource(self, resource):
        assert int(resource) not in self.mapped, "unregistered while mapped"
        assert GL.glIsBuffer(self.registered.pop(int(resource))[0]), "deleted before it was unregistered"
        return ()

    def _bind(self, buffer):
        GL.glBindBuffer(TARGET, buffer)
        size = ctypes.c_int()
        GL.glGetBufferParameteriv(TARGET, GL.GL_BUFFER_SIZE, ctypes.byref(size))
        return size.value
