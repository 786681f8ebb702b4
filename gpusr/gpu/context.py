"""An OpenGL context that is current only while it is in use."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ..runtime.faults import DeviceError
from .egl import EglSurface
from .window import WindowSurface

if TYPE_CHECKING:
    from .program import Program

INSTALL_HINT = (
    "install a graphics driver, or Mesa (on Debian: apt-get install libegl1 libopengl0 libgl1-mesa-dri)"
)
SOFTWARE_RENDERERS = ("llvmpipe", "softpipe", "swiftshader", "software", "basic render")
# The process that has started the driver. A forked child inherits that driver without its threads.
_users: set[int] = set()


def refuse_fork() -> None:
    if _users - {os.getpid()}:
        raise RuntimeError("OpenGL does not survive a fork: start processes with the 'spawn' method")


class Context:
    """Usable from any thread, one at a time, and beside other contexts. Close it when done."""

    def __init__(self, surface: EglSurface | WindowSurface) -> None:
        self.surface = surface
        self._lock = threading.RLock()
        self._depth = 0
        _users.add(os.getpid())
        self._programs: dict[object, Program] = {}
        try:
            from OpenGL import GL

            with self.current():
                self.renderer: str = GL.glGetString(GL.GL_RENDERER).decode()
                self.version: str = GL.glGetString(GL.GL_VERSION).decode()
                viewport = GL.glGetIntegerv(GL.GL_MAX_VIEWPORT_DIMS)
                self.largest_texture = int(min(GL.glGetIntegerv(GL.GL_MAX_TEXTURE_SIZE), *viewport))
        except (ImportError, AttributeError) as error:  # how PyOpenGL reports a missing library
            surface.destroy()
            raise RuntimeError(f"the OpenGL library does not load ({error})") from None

    @property
    def software(self) -> bool:
        return any(name in self.renderer.lower() for name in SOFTWARE_RENDERERS)

    @contextmanager
    def current(self) -> Iterator[None]:
        from OpenGL import GL

        refuse_fork()
        with self._lock:
            if not self._depth:
                self.surface.make_current()
            self._depth += 1
            try:
                yield
            except GL.GLError as error:
                if error.err == GL.GL_OUT_OF_MEMORY:
                    raise MemoryError("the GPU is out of memory") from error
                call = getattr(error.baseOperation, "__name__", "a call")
                raise DeviceError(f"OpenGL's {call} failed with error {error.err}") from error
            finally:
                self._depth -= 1
                if not self._depth:
                    self.surface.release_current()

    def program(self, vertex: str, fragment: str, **definitions: int) -> "Program":
        """A linked program, compiled once for each context."""
        from .program import Program

        key = vertex, fragment, *sorted(definitions.items())
        if key not in self._programs:
            self._programs[key] = Program(vertex, fragment, definitions)
        return self._programs[key]

    def close(self) -> None:
        with self.current():
            while self._programs:
                self._programs.popitem()[1].release()
        self.surface.destroy()


def open_context(cuda_device: int | None = None) -> Context:
    """Headless EGL if it works, else a hidden window. GPUSR_GL=egl or glfw allows only that one."""
    refuse_fork()
    openers: dict[str, Callable[[], EglSurface | WindowSurface]] = {
        "egl": lambda: EglSurface(cuda_device),
        "glfw": WindowSurface,
    }
    only = os.environ.get("GPUSR_GL", "").lower()
    if only and only not in openers:
        raise ValueError(f"GPUSR_GL is {only!r}: set it to egl or glfw, or unset it")
    only = "egl" if os.environ.get("GPUSR_GPU") else only
    failures = []
    for name in [only] if only else openers:
        try:
            return Context(openers[name]())
        except RuntimeError as error:
            failures.append(f"{name.upper()}: {error}")
    raise RuntimeError(
        f"no OpenGL 3.3 context ({'; '.join(failures)}): {INSTALL_HINT}, or use the cpu back end"
    )
