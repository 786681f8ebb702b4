"""How gpusr compiles its CPU kernels."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from .kernel_cache import KernelCache
from .notices import compiling

Function = TypeVar("Function", bound=Callable[..., Any])
FAST = {"contract", "nnan", "ninf", "nsz"}
# NUMBA_DISABLE_JIT leaves kernels as plain functions, for a debugger.
IS_INTERPRETED = bool(numba.config.DISABLE_JIT)
OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile with Numba: cached on disk, free of the interpreter lock, and with fused multiply-adds."""
    return _compiled(function, fastmath=FAST)


def part(function: Function) -> Function:
    """A function that only kernels call. It needs no way in from Python, which would be slow to compile."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, fastmath=FAST, **OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A part of a kernel, compiled into it, so that its loops unroll and vectorise there."""
    return cast(Function, numba.njit(inline="always", error_model="numpy", fastmath=FAST)(function))


def lean_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so need not count references to arrays.

    That counting is atomic, and takes longer than the work on a row of a few hundred pixels.
    """
    return _compiled(function, fastmath=FAST, _nrt=False)


def lean_part(function: Function) -> Function:
    """A part that only lean kernels call."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, fastmath=FAST, _nrt=False, **OPTIONS)(function))


def summing_kernel(function: Function) -> Function:
    """A kernel that may add in any order, which lets its sums vectorise."""
    return _compiled(function, fastmath=FAST | {"reassoc"})


def strict_kernel(function: Function) -> Function:
    """Compile with Numba, keeping IEEE arithmetic to the letter."""
    return _compiled(function, fastmath=False)


def lacks_cache(function: Callable[..., Any]) -> bool:
    """Whether a kernel could be kept on disk, and is not yet."""
    return bool(getattr(getattr(function, "_cache", None), "is_empty", False))


def _compiled(function: Function, *, fastmath: set[str] | bool, **more: bool) -> Function:
    dispatcher = numba.njit(nogil=True, fastmath=fastmath, **OPTIONS, **more)(function)
    try:
        if not IS_INTERPRETED:
            KernelCache(function).serve(dispatcher)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        _warn_of_no_cache()
    return cast(Function, dispatcher)


@cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "no folder can keep the compiled kernels, so every run compiles them anew: "
        "set NUMBA_CACHE_DIR to a writable folder",
        stacklevel=2,
    )


class _CompileListener(event.Listener):  # type: ignore[misc]
    """Numba sends this event only for what its cache lacks."""

    def on_start(self, _: object) -> None:
        compiling("CPU")

    def on_end(self, _: object) -> None:
        pass


event.register("numba:compile", _CompileListener())
