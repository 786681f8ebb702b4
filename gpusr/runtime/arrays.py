"""The little that code needs in order to run on NumPy and CuPy arrays alike."""

import sys
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

HostArray: TypeAlias = NDArray[Any]
# A NumPy or a CuPy array, and the module that makes it. CuPy ships no types.
Array: TypeAlias = Any
ArrayModule: TypeAlias = Any


def on_device(array: object) -> bool:
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(array, cupy.ndarray)


def module_of(array: Array) -> ArrayModule:
    return sys.modules["cupy"] if on_device(array) else np


def to_host(array: Array) -> HostArray:
    return np.asarray(array.get() if on_device(array) else array)


def plain(array: HostArray) -> HostArray:
    """As contiguous float32, and copied only if it must be. One array type means one compiled kernel."""
    array = np.ascontiguousarray(array, np.float32)
    return array if array.flags.behaved else array.copy()


def to_planes(array: Array, *, colour: bool) -> Array:
    """Put the channel axis first, where the solvers want it, adding one for grey data."""
    return module_of(array).moveaxis(array, -1, 0) if colour else array[None]


def binned(planes: Array, factor: int) -> Array:
    """The means of blocks of factor × factor pixels."""
    *leading, height, width = planes.shape
    blocks = (*leading, height // factor, factor, width // factor, factor)
    return planes if factor == 1 else planes.reshape(blocks).mean(axis=(-3, -1))


def from_planes(planes: Array, *, colour: bool) -> Array:
    xp = module_of(planes)
    return xp.ascontiguousarray(xp.moveaxis(planes, 0, -1)) if colour else planes[0]
