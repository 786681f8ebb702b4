"""Several numbers that a kernel treats as one, so that they cost about as much as one: SIMD vectors.

Numba vectorises simple loops, but not scattered look-ups, nor sums of many rows. A kernel that reads float64
arrays through `in_lanes` is compiled from one source for both `ONE_LANE` and `FOUR_LANES`. `load` and `store`
take any run of an array's entries. Vectors can be added, subtracted and multiplied, also with a number.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.core.imputils import lower_builtin, lower_cast
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, models, register_model, type_callable
from numba.np.arrayobj import populate_array

from .arrays import HostArray

# Only its length matters. That is part of a tuple's type, and so is known when compiling.
Lanes: TypeAlias = tuple[int, ...]
ONE_LANE = (0,)
FOUR_LANES = (0, 1, 2, 3)
CACHE_LINE = 64  # in bytes


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, number: Any, count: int) -> None:
        super().__init__(f"{count}_lanes_of_{number}")
        self.number = number
        self.count = count

    def can_convert_from(self, _: object, other: object) -> Any:
        return Conversion.safe if isinstance(other, types.Number) else None


_VECTOR = _Vector(types.float64, 4)
_STORED = ir.VectorType(ir.DoubleType(), 4)


@register_model(_Vector)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Vector) -> None:
        number = manager.lookup(kind.number).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, kind.count))


@lower_cast(types.Number, _Vector)
def _repeated(context: Any, builder: Any, kind: Any, vector: _Vector, number: Any) -> Any:
    number = context.cast(builder, number, kind, vector.number)
    first = builder.insert_element(context.get_value_type(vector)(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @type_callable(operation)
    def result_type(_: object) -> Callable[[Any, Any], Any]:
        return lambda left, right: next((each for each in (left, right) if isinstance(each, _Vector)), None)

    @lower_builtin(operation, _Vector, _Vector)
    @lower_builtin(operation, _Vector, types.Number)
    @lower_builtin(operation, types.Number, _Vector)
    def lowered(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        vectors = (context.cast(builder, *each, signature.return_type) for each in pairs)
        return getattr(builder, instruction)(*vectors, flags=["contract"])


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")


def load(array: HostArray, first: Any, lanes: Lanes) -> Any:
    """The vector that starts at this entry of a contiguous array, taken as flat. No bounds are checked."""
    return array.reshape(-1)[first : first + len(lanes)].copy()


def store(array: HostArray, first: Any, vector: Any) -> None:
    """The reverse of `load`."""
    array.reshape(-1)[first : first + len(vector)] = vector


def prefetch(array: HostArray, entry: Any) -> None:
    """Ask the processor to fetch this entry into its cache meanwhile. It may lie outside the array."""


@type_callable(prefetch)
def _type_of_prefetch(_: object) -> Callable[[Any, Any], Any]:
    return lambda array, entry: types.none


@lower_builtin(prefetch, types.Array, types.Integer)
def _prefetch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = _address(context, builder, signature, values, types.uint8)
    whole = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [address.type, whole, whole, whole])
    # LLVM's three numbers say: for reading, into the second level of the cache, and as data.
    builder.call(
        get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), [address, *map(whole, (0, 2, 1))]
    )
    return context.get_dummy_value()


@type_callable(load)
def _type_of_load(_: object) -> Callable[[Any, Any, Any], Any]:
    return lambda array, first, lanes: _Vector(array.dtype, len(lanes)) if array.layout == "C" else None


@type_callable(store)
def _type_of_store(_: object) -> Callable[[Any, Any, Any], Any]:
    return lambda array, first, vector: (
        types.none if (array.layout, array.dtype) == ("C", vector.number) else None
    )


@lower_builtin(load, types.Array, types.Integer, types.UniTuple)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values, signature.return_type), align=1)


@lower_builtin(store, types.Array, types.Integer, _Vector)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _address(context, builder, signature, values, signature.args[2]), align=1)
    return context.get_dummy_value()


def _address(context: Any, builder: Any, signature: Any, values: Any, kind: Any) -> Any:
    entries = context.make_array(signature.args[0])(context, builder, values[0]).data
    first = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(entries, [first]), context.get_value_type(kind).as_pointer())


@intrinsic
def in_lanes(_: object, array: Any, lanes: Any) -> Any:
    """A view of a contiguous float64 array, in which each entry is len(lanes) numbers."""
    if len(lanes) == 1:
        return array(array, lanes), lambda context, builder, _, values: _kept(context, builder, array, values)
    view = types.Array(_VECTOR, 1, "C", aligned=False)

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        target = context.make_array(view)(context, builder)
        size = source.nitems.type(8 * len(lanes))
        data = builder.bitcast(source.data, _STORED.as_pointer())
        count = builder.udiv(source.nitems, source.nitems.type(len(lanes)))
        return populate_array(target, data, [count], [size], size, meminfo=None)._getvalue()

    return view(array, lanes), build


@intrinsic
def of_lane(_: object, entry: Any, lane: Any) -> Any:
    """One of an entry's numbers."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.extract_element(*values) if entry == _VECTOR else values[0]

    return types.float64(entry, lane), build


@intrinsic
def with_lane(_: object, entry: Any, lane: Any, number: Any) -> Any:
    """The entry, with one of its numbers replaced."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        old, index, new = values
        return builder.insert_element(old, new, index) if entry == _VECTOR else new

    return entry(entry, lane, types.float64), build


def _kept(context: Any, builder: Any, kind: Any, values: Any) -> Any:
    context.nrt.incref(builder, kind, values[0])
    return values[0]


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> HostArray:
    """They start on a cache line, so that no four lanes straddle two."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % CACHE_LINE :][:size].view(dtype).reshape(shape)
