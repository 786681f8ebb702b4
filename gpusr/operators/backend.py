"""Chooses a back end, and builds its projectors."""

import time
import warnings
from typing import TYPE_CHECKING, Self

import numpy as np

from ..geometry.footprints import Footprints
from ..geometry.motion import Motion
from ..runtime.arrays import to_host
from .projector import Projector
from .subdivided import SubdividedProjector

if TYPE_CHECKING:
    from ..gpu.device import Device

GL_BACKENDS = ("gl", "gl-gather")
BACKENDS = ("auto", *GL_BACKENDS, "cpu", "reference")
OPERATORS = ("polygon", "bilinear")


def check_choice(kind: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"there is no {kind} {value!r}: choose one of {', '.join(choices)}")


class Backend:
    """One asked for by name never falls back. Each is imported only when used. Close it when done."""

    def __init__(self, name: str = "auto", zoom: float = 2.0, operator: str = "polygon") -> None:
        check_choice("back end", name, BACKENDS)
        check_choice("operator", operator, OPERATORS)
        self.name, self.operator, self.reason = name, operator, "as asked"
        self.asked = name, zoom, operator  # with which a worker opens its own
        self.device: Device | None = None
        if operator == "bilinear":
            if name in GL_BACKENDS:
                raise ValueError(f"the bilinear operator does not run on {name}: use the cpu back end")
            self.name, self.reason = (
                "cpu" if name == "auto" else name,
                "the bilinear operator is a stored matrix",
            )
        elif name == "auto":
            self._choose(zoom)
        elif name in GL_BACKENDS:
            self.device = _open_device()
            self.reason = self.device.description
        if self.device and self.device.interop_fault:
            fault = self.device.interop_fault
            warnings.warn(
                f"CUDA interop failed ({fault}), so vectors are copied through the host", stacklevel=3
            )

    def projector(self, footprints: Footprints) -> Projector:
        if self.operator == "bilinear":
            from .bilinear import bilinear_projector

            return bilinear_projector(footprints)
        if self.name == "reference":
            from .reference import reference_projector

            return reference_projector(footprints)
        if footprints.order > 1:
            return SubdividedProjector(footprints, self.projector(footprints.subdivided()))
        if self.device is None:
            from .cpu.projector import CpuProjector

            return CpuProjector(footprints)
        from .gl.projector import GlProjector

        return GlProjector(footprints, self.device, gather=self.name == "gl-gather")

    def close(self) -> None:
        device, self.device = self.device, None
        if device:
            device.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _choose(self, zoom: float) -> None:
        try:
            self.device = _open_device()
        except RuntimeError:
            self.name, self.reason = "cpu", "no OpenGL context opens"
            return
        if self.device.context.software:
            self.name, self.reason = "cpu", f"OpenGL has only {self.device.context.renderer}, which is a CPU"
            self.close()
            return
        seconds = {name: self._trial(name, zoom) for name in GL_BACKENDS}
        self.name, slower = sorted(seconds, key=seconds.__getitem__)
        ratio = seconds[slower] / seconds[self.name]
        self.reason = f"{ratio:.1f} times as fast as {slower} on {self.device.description}"

    def _trial(self, name: str, zoom: float) -> float:
        """The time of one AᵀA on a small, slightly turned burst."""
        self.name, side = name, round(512 / zoom)
        transforms = [[[1, -turn, 0], [turn, 1, 0], [0, 0, 1]] for turn in np.linspace(-0.03, 0.03, 4)]
        with self.projector(Motion.checked(transforms, (side, side), zoom).footprints()) as projector:
            image = projector.xp.ones((1, *projector.footprints.output_shape), np.float32)
            normal, out = projector.normal(projector.xp.ones((1, 4, side, side), np.float32)), image.copy()
            times = []
            for _ in range(3):  # the first compiles
                start = time.perf_counter()
                normal(image, out)
                to_host(out[0, 0, :1])  # waits for the device
                times.append(time.perf_counter() - start)
        return min(times)


def _open_device() -> "Device":
    from ..gpu.device import Device

    return Device()
