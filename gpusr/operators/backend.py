"""Chooses a back end, and builds its projectors."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np

from ..geometry.footprints import Footprints
from ..runtime.arrays import ArrayModule
from ..runtime.faults import in_one_line, is_device_fault
from ..runtime.threads import Item, parallel_map, thread_count
from ..version import __version__
from .projector import Projector
from .subdivided import SubdividedProjector
from .trial import (
    Workload,
    estimated_cpu_seconds,
    keep_verdict,
    kept_verdict,
    measured_seconds,
    trial_footprints,
)

if TYPE_CHECKING:
    from ..gpu.device import Device

GL_BACKENDS = ("gl", "gl-gather")
BACKENDS = ("auto", *GL_BACKENDS, "cpu", "reference")
OPERATORS = ("polygon", "bilinear")
# A trial times only the products, and CuPy speeds the rest of a solve too.
CUPY_FAVOUR = 3
Outcome = TypeVar("Outcome")
_kept: ContextVar[list["Device"] | None] = ContextVar("kept devices", default=None)


def check_choice(kind: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"there is no {kind} {value!r}: choose one of {', '.join(choices)}")


class Backend:
    """One asked for by name never falls back. Each is imported only when used. Close it when done."""

    def __init__(
        self,
        name: str = "auto",
        zoom: float = 2.0,
        operator: str = "polygon",
        workload: Workload | None = None,
    ) -> None:
        check_choice("back end", name, BACKENDS)
        check_choice("operator", operator, OPERATORS)
        self.name = name
        self.operator = operator
        self.reason = "as asked"
        self._asked = (name, zoom, operator)
        self.workload = workload or Workload()
        self._has_raced = False
        self.device: Device | None = None
        self._spares: list[str] = []
        if operator == "bilinear":
            if name in GL_BACKENDS:
                raise ValueError(f"the bilinear operator does not run on {name}: use the cpu back end")
            self.name = "cpu" if name == "auto" else name
            self.reason = "the bilinear operator is a stored matrix"
        elif name == "auto":
            self._choose(zoom)
        elif name in GL_BACKENDS:
            self.device = _open_device()
            self.reason = self.device.description
        if self.device and self.device.compiler_fault:
            warnings.warn(f"{self.device.compiler_fault}; until then vectors stay in NumPy", stacklevel=3)
        if self.device and self.device.interop_fault:
            fault = self.device.interop_fault
            warnings.warn(
                f"CUDA interop failed ({fault}), so vectors are copied through the host", stacklevel=3
            )

    @property
    def asked(self) -> tuple[str, float, str, Workload]:
        """The arguments with which a worker opens its own."""
        return *self._asked, self.workload

    def expect_local_motion(self) -> None:
        """Meshes cost the back ends unequally, so `auto` chooses again."""
        before = self.workload
        self.workload = self.workload._replace(local_motion=True)
        if self._has_raced and self.workload != before:
            self._choose(self._asked[1])

    @property
    def xp(self) -> ArrayModule:
        """The module of its projectors' arrays."""
        return self.device.xp if self.device else np

    def projector(self, footprints: Footprints) -> Projector:
        if self.operator == "bilinear":
            from .bilinear import bilinear_projector

            return bilinear_projector(footprints)
        if self.name == "reference":
            from .reference import reference_projector

            return reference_projector(footprints)
        if footprints.order > 1:
            return SubdividedProjector(footprints, self.projector(footprints.subdivided()))
        if self.device is None or self.name == "cpu":
            from .cpu.projector import CpuProjector

            return CpuProjector(footprints)
        from .gl.projector import GlProjector

        return GlProjector(footprints, self.device, gather=self.name == "gl-gather")

    def prepare(self, footprints: Footprints) -> None:
        """Do the host's part of building a projector. Any thread may call this."""
        if (device := self.device) and footprints.order == 1:
            from .gl.instances import lay_out

            footprints.derived(lay_out, device.context.largest_texture)

    def map(self, work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        """For problems too small to fill the cores: side by side on the CPU, and in turn on a GPU."""
        return list(map(work, items)) if self.device else parallel_map(work, items)

    def run(self, work: Callable[[], Outcome], *, divisible: bool = True) -> Outcome:
        """Do work that starts and ends on the host. If the device fails, `auto` tries the next back end.

        Work that is `divisible` passes a lack of memory on, to be tried in smaller parts.
        """
        while True:
            try:
                outcome = work()
                if self.device and self.device.cuda:
                    self.device.cuda.give_back()
                return outcome
            except Exception as error:
                exhausted = isinstance(error, MemoryError)
                if not self.device or (divisible if exhausted else not is_device_fault(error)):
                    raise
                self._give_way(error)

    def close(self) -> None:
        device = self.device
        self.device = None
        if device and device not in (_kept.get() or ()):
            device.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _choose(self, zoom: float) -> None:
        try:
            self.device = self.device or _open_device()
        except RuntimeError as error:
            self.name = "cpu"
            self.reason = _why_no_device(error)
            return
        if self.device.context.software:
            self.name = "cpu"
            self.reason = f"OpenGL has only {self.device.context.renderer}, which is a CPU"
            self.close()
            return
        self._has_raced = True
        faults = []
        key = repr(
            (
                __version__,
                self.device.description,
                self.device.context.version,
                thread_count(),
                round(zoom),
                self.workload,
            )
        )
        seconds = kept_verdict(key) or {}
        if set(seconds) != {*GL_BACKENDS, "cpu"}:
            seconds = {}
            for name in (*GL_BACKENDS, "cpu"):
                try:
                    seconds[name] = self._trial(name, zoom)
                except Exception as error:
                    if not is_device_fault(error) and not isinstance(error, MemoryError):
                        raise
                    faults.append(f"{name} failed ({in_one_line(error)})")
            if not faults:  # A fault may pass, so it is not remembered.
                keep_verdict(key, seconds)
        seconds["cpu"] *= CUPY_FAVOUR if self.device.cuda else 1
        self.name, *self._spares = sorted(seconds, key=seconds.__getitem__)
        ratios = [
            f"{seconds[each] / seconds[self.name]:.1f} times as fast as {each}" for each in self._spares
        ]
        self.reason = (
            f"{', '.join([*ratios, *faults])}, on {self.device.description}; cpu's time is an estimate"
        )
        if self.name == "cpu":
            self.close()

    def _give_way(self, error: BaseException) -> None:
        failure = f"the {self.name} back end failed ({in_one_line(error)})"
        if kept := _kept.get():  # The next job opens it afresh.
            kept.clear()
        if not self._spares:
            raise RuntimeError(f'{failure}: use backend="cpu", and see what `gpusr doctor` says') from error
        self.name = self._spares.pop(0)
        self.reason = failure
        warnings.warn(f"{failure}, so {self.name} goes on", stacklevel=3)
        if self.name == "cpu":
            with suppress(Exception):  # a device that has failed may not even close
                self.close()

    def _trial(self, name: str, zoom: float) -> float:
        if name == "cpu":
            return estimated_cpu_seconds(self.workload, zoom)
        self.name = name
        with self.projector(trial_footprints(self.workload, zoom)) as projector:
            return measured_seconds(projector, self.workload)


def _why_no_device(error: RuntimeError) -> str:
    text = in_one_line(error)
    return "no OpenGL context opens" if text.startswith("no OpenGL") else text


@contextmanager
def keeping_device() -> Iterator[None]:
    """Meanwhile this thread's back ends share one device, with its compiled shaders."""
    token = _kept.set(kept := list["Device"]())
    try:
        yield
    finally:
        _kept.reset(token)
        for device in kept:
            device.close()


def _open_device() -> "Device":
    from ..gpu.device import Device

    try:
        if (kept := _kept.get()) is None:
            return Device()
        kept[:] = kept or [Device()]
        return kept[0]
    except Exception as error:
        if is_device_fault(error):
            raise RuntimeError(f'the GPU does not open ({in_one_line(error)}): use backend="cpu"') from error
        raise
