"""How gpusr compiles its CPU kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
FAST = {"contract", "nnan", "ninf", "nsz"}


def kernel(function: Function) -> Function:
    """Compile with Numba: cached on disk, free of the interpreter lock, and with fused multiply-adds."""
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=FAST)(function))


def inlined(function: Function) -> Function:
    """A part of a kernel, compiled into it, so that its loops unroll and vectorise there."""
    return cast(Function, numba.njit(inline="always", error_model="numpy", fastmath=FAST)(function))


def summing_kernel(function: Function) -> Function:
    """A kernel that may add in any order, which lets its sums vectorise."""
    return cast(
        Function,
        numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=FAST | {"reassoc"})(function),
    )


def strict_kernel(function: Function) -> Function:
    """Compile with Numba, keeping IEEE arithmetic to the letter."""
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
