"""CuPy and the CUDA runtime, where a GPU can run them."""

import os
import sys
import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ..runtime.arrays import Array
from ..runtime.faults import DeviceError, in_one_line
from ..runtime.notices import compiling

INSTALL_HINT = (
    "on an NVIDIA GPU, install the cuda13 extra (cuda12 for Pascal and Volta): pip install '.[cuda13]'"
)


class CompilerError(DeviceError):
    """There is a GPU, but as a rule no CUDA compiler."""


class Cuda:
    """A CUDA device, by default the current one. Raises RuntimeError where there is none."""

    def __init__(self, device: int | None = None) -> None:
        cached = _prepare_cache()
        try:
            import cupy
            from cuda.bindings import runtime
        except ImportError as error:
            raise RuntimeError(f"{error.name or 'CuPy'} is not installed: {INSTALL_HINT}") from None
        try:
            cupy.cuda.runtime.getDeviceCount()
            if device is not None:
                cupy.cuda.runtime.setDevice(device)
            self.device: int = cupy.cuda.runtime.getDevice()
        except RuntimeError as error:
            raise RuntimeError(
                f"CUDA finds no usable GPU ({error}): install or update the NVIDIA driver"
            ) from None
        self.xp = cupy
        self.runtime = runtime
        if cached is None:
            warnings.warn(
                "no folder can keep the compiled GPU kernels, so every run compiles them anew: "
                "set CUPY_CACHE_DIR to a writable folder",
                stacklevel=2,
            )
        if not cached:
            compiling("GPU")
        try:
            cupy.arange(2)
        except Exception as error:  # Each library that looks for the compiler has an exception of its own.
            raise CompilerError(f"CuPy cannot run a kernel ({in_one_line(error)}): {INSTALL_HINT}") from error

    @property
    def description(self) -> str:
        runtime = self.xp.cuda.runtime
        name = runtime.getDeviceProperties(self.device)["name"].decode()
        driver = runtime.driverGetVersion()
        return (
            f"device {self.device}, {name}, {self.free_memory() / 2**30:.1f} GB free; "
            f"a driver for CUDA {driver // 1000}.{driver % 1000 // 10}"
        )

    def call(self, name: str, *arguments: object) -> list[Any]:
        """Call the runtime, which returns its status instead of raising."""
        status, *results = getattr(self.runtime, name)(*arguments)
        if status == self.runtime.cudaError_t.cudaErrorMemoryAllocation:
            raise MemoryError(f"the GPU is out of memory in {name}")
        if int(status):
            raise DeviceError(f"{name} failed with {status.name}")
        return list(results)

    def stream(self) -> int:
        return int(self.xp.cuda.get_current_stream().ptr)

    def view(self, pointer: int, size: int, shape: tuple[int, ...]) -> Array:
        """A float32 array on `size` bytes of device memory that it does not own."""
        memory = self.xp.cuda.UnownedMemory(pointer, size, self, self.device)
        return self.xp.ndarray(shape, self.xp.float32, self.xp.cuda.MemoryPointer(memory, 0))

    def free_memory(self) -> int:
        """Bytes, once CuPy has given back what it keeps in reserve."""
        self.give_back()
        return int(self.xp.cuda.runtime.memGetInfo()[0])

    def give_back(self) -> None:
        """OpenGL cannot use the blocks that CuPy keeps in reserve, and the next tile's sizes differ."""
        self.xp.get_default_memory_pool().free_all_blocks()


def _prepare_cache() -> bool | None:
    """Whether CuPy has kernels on disk. None if it cannot keep any, which would fail its very import."""
    if "cupy" in sys.modules or not find_spec("cupy"):
        return True
    try:
        folder = Path(os.environ.get("CUPY_CACHE_DIR", "~/.cupy/kernel_cache")).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return any(folder.iterdir())
    except (OSError, RuntimeError):
        pass
    os.environ |= {"CUPY_CACHE_DIR": tempfile.gettempdir(), "CUPY_CACHE_IN_MEMORY": "1"}
    return None
