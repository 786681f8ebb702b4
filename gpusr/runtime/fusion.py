"""Work on whole arrays in one pass: as one kernel on a device, and as one compiled loop on the host."""

import sys
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial, wraps
from typing import Any

import numpy as np

from .arena import empty
from .arrays import Array, HostArray, module_of, on_device
from .compiled import IS_INTERPRETED
from .threads import in_bands
from .tracing import traced

# Fewer values stay in the cache, where NumPy is as quick.
LEAST_VALUES = 2**16
# A loop over more arguments takes too long to compile, so NumPy does the work then too.
MOST_ARGUMENTS = 18


def fused(formula: Callable[..., tuple[Array, ...]]) -> Callable[..., tuple[Array, ...]]:
    """One source for an elementwise formula(xp, first, ...), whose results have the shape of `first`.

    Call it without `xp`. `first` has up to four axes. The others are numbers, or arrays that broadcast to it.
    `spare` has an array like each result, which the host may write it into, to save memory or a copy. It may
    also not, so use what is returned. Only a lone result may be written over an argument.
    """

    @wraps(formula)
    def call(*arguments: Any, spare: Sequence[Array] = ()) -> tuple[Array, ...]:
        first = arguments[0]
        if on_device(first):
            typed = (
                np.float32(each) if isinstance(each, int | float | np.number) else each for each in arguments
            )
            return tuple(_on_device(formula)(*typed))

        if first.size < LEAST_VALUES or len(arguments) > MOST_ARGUMENTS or IS_INTERPRETED:
            # A float64 of NumPy's, unlike one of Python's, would widen the results.
            return formula(np, *(float(each) if isinstance(each, np.float64) else each for each in arguments))
        return _on_host(formula, arguments, spare)

    return call


def stacked(formula: Callable[..., tuple[Array, ...]], count: int, first: Array, *others: Any) -> Array:
    """The `count` float32 results of a fused formula as one array, so that one filter can do them all."""
    if on_device(first):
        return module_of(first).stack(formula(first, *others))
    planes = empty((count, *first.shape))
    for plane, result in zip(planes, formula(first, *others, spare=list(planes)), strict=True):
        plane[...] = result  # NumPy skips this where the formula wrote in place.
    return planes


def _on_host(
    formula: Callable[..., tuple[Array, ...]], arguments: tuple[Any, ...], spare: Sequence[HostArray]
) -> tuple[HostArray, ...]:
    first = arguments[0]
    shape = (1,) * (4 - first.ndim) + first.shape
    arrays = [_with_plain_rows(each) for each in arguments]
    strides = [_broadcast_strides(each.shape, each.strides, shape) for each in arrays]
    kinds = tuple((each.dtype, own[3] != 0) for each, own in zip(arrays, strides, strict=True))
    loop, dtypes = traced(formula, kinds)
    fits = [each.dtype for each in spare if each.flags.c_contiguous] == dtypes
    results = [each.reshape(shape) for each in spare] if fits else [empty(shape, dtype) for dtype in dtypes]
    strides += [each.strides for each in results]
    rows = zip((*arrays, *results), strides, strict=True)
    table = np.array([number for each, own in rows for number in (each.ctypes.data, *own[:3])], np.int64)
    in_bands(lambda top, bottom: loop(top, bottom, *shape[1:], table), first.size // shape[3], shape[3])
    return tuple(each.reshape(first.shape) for each in results)


@lru_cache(4096)
def _broadcast_strides(
    own: tuple[int, ...], strides: tuple[int, ...], shape: tuple[int, ...]
) -> tuple[int, ...]:
    """What np.broadcast_to would give an array of the shape `own`, but remembered, as that is slow."""
    if np.broadcast_shapes(own, shape) != shape:
        raise ValueError(f"an argument of shape {own} does not broadcast to {shape}")
    steps = (stride * (size > 1) for size, stride in zip(own, strides, strict=True))
    return (0,) * (len(shape) - len(own)) + tuple(steps)


def _with_plain_rows(argument: Any) -> HostArray:
    """Only rows that are contiguous vectorise. This copies none that is."""
    if not getattr(argument, "ndim", 0):
        return np.array(argument, np.float32)
    is_plain = argument.strides[-1] in (0, argument.itemsize) and argument.flags.aligned
    return np.asarray(argument if is_plain else argument.copy())


@cache
def _on_device(formula: Callable[..., tuple[Array, ...]]) -> Any:
    cupy = sys.modules["cupy"]
    return cupy.fuse(kernel_name=formula.__name__.strip("_"))(partial(formula, cupy))


@cache
def device_kernel(inputs: str, outputs: str, body: str) -> Any:
    """CUDA C++ that runs once for each `i`, as CuPy's ElementwiseKernel takes it."""
    return sys.modules["cupy"].ElementwiseKernel(inputs, outputs, body, "gpusr")


def device_constant(values: HostArray) -> Array:
    """A small float32 array, uploaded once."""
    device = sys.modules["cupy"].cuda.runtime.getDevice()
    return _uploaded(np.asarray(values, np.float32).tobytes(), values.shape, device)


@lru_cache(256)
def _uploaded(data: bytes, shape: tuple[int, ...], device: int) -> Array:
    return sys.modules["cupy"].asarray(np.frombuffer(data, np.float32).reshape(shape))


def per_plane(planes: Array, numbers: Sequence[float] | HostArray) -> Array:
    """(n, 1, 1), where the planes are."""
    column = np.array(numbers, np.float32)[:, None, None]
    return device_constant(column) if on_device(planes) else column
