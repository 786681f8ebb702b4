"""A graphics device: an OpenGL context, and CUDA on the same GPU where there is one."""

from typing import TYPE_CHECKING

import numpy as np

from ..runtime.arrays import ArrayModule
from .context import open_context, refuse_fork
from .cuda import CompilerError, Cuda
from .egl import chosen_device

if TYPE_CHECKING:
    from .transfer import HostTransfer, InteropTransfer


class Device:
    def __init__(self) -> None:
        self.cuda: Cuda | None = None
        self.cuda_fault: str | None = None
        self.interop_fault: str | None = None
        self.compiler_fault: str | None = None
        refuse_fork()
        chosen = chosen_device()
        try:
            if chosen and chosen.cuda_device is None:
                raise RuntimeError("GPUSR_GPU names a device without CUDA")
            self.cuda = Cuda(chosen.cuda_device if chosen else None)
        except RuntimeError as error:
            self.cuda_fault = str(error)
            self.compiler_fault = self.cuda_fault if isinstance(error, CompilerError) else None
        self.context = open_context(self.cuda.device if self.cuda else None)
        if self.cuda:
            from .transfer import interop_fault

            with self.context.current():
                self.interop_fault = interop_fault(self.cuda)

    @property
    def xp(self) -> ArrayModule:
        return self.cuda.xp if self.cuda else np

    @property
    def description(self) -> str:
        renderer = self.context.renderer + (", which is a CPU" if self.context.software else "")
        if self.cuda is None:
            return f"{renderer}; vectors in NumPy"
        if self.interop_fault:
            return f"{renderer}; vectors in CuPy, copied through the host"
        return f"{renderer}; vectors in CuPy, shared by interop"

    def new_transfer(self) -> "HostTransfer | InteropTransfer":
        # Importing PyOpenGL fails without its library, so it waits until a context exists.
        from .transfer import HostTransfer, InteropTransfer

        return InteropTransfer(self.cuda) if self.cuda and not self.interop_fault else HostTransfer()

    def close(self) -> None:
        self.context.close()
