"""How gpusr compiles its CPU kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile with Numba: cached on disk, free of the interpreter lock, and with fused multiply-adds."""
    flags = {"contract", "nnan", "ninf", "nsz"}
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=flags)(function))


def strict_kernel(function: Function) -> Function:
    """Compile with Numba, keeping IEEE arithmetic to the letter."""
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
