"""Turns an elementwise NumPy formula into one compiled loop, by calling it with symbols for its arrays.

The loop is written as LLVM's instructions. From Python source, Numba takes several times as long to compile.
"""

import zlib
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core.cgutils import for_range, for_range_slice
from numba.extending import intrinsic
from numpy.lib.mixins import NDArrayOperatorsMixin

from .compiled import strict_kernel


class _Step(NamedTuple):
    ufunc: np.ufunc
    operands: tuple["_Symbol | float", ...]
    dtypes: tuple[np.dtype[Any], ...]  # that NumPy gives the operands, and last the result


class _Symbol(NDArrayOperatorsMixin):
    """Stands for one value of an array, and writes down what is done with it."""

    def __init__(self, dtype: np.dtype[Any], steps: list[_Step | None], step: _Step | None = None) -> None:
        """`steps` has None for each argument, and then all that is computed."""
        self.number = len(steps)
        self.dtype = dtype
        self._steps = steps
        steps.append(step)

    def __repr__(self) -> str:
        return f"value{self.number}"

    def __bool__(self) -> bool:
        raise TypeError("a fused formula cannot branch on its arguments: multiply by the condition instead")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> "_Symbol":
        # `total += x` passes its first input as `out`, and then rebinds the name to the result.
        if method != "__call__" or set(options) - {"out"} or options.get("out", inputs)[0] is not inputs[0]:
            raise TypeError(f"a fused formula can only call {ufunc.__name__} plainly, element by element")
        kinds = (each.dtype if isinstance(each, _Symbol | np.generic) else type(each) for each in inputs)
        dtypes = ufunc.resolve_dtypes((*kinds, None))
        return _Symbol(dtypes[-1], self._steps, _Step(ufunc, inputs, dtypes))


class _Trace(NamedTuple):
    kinds: tuple[tuple[np.dtype[Any], bool], ...]
    steps: list[_Step | None]
    results: tuple[_Symbol, ...]


@cache
def traced(
    formula: Callable[..., Any], kinds: tuple[tuple[np.dtype[Any], bool], ...]
) -> tuple[Callable[..., None], list[np.dtype[Any]]]:
    """The loop (first row, end row, *shape[1:], table), and the types of its results.

    Arrays are (a, b, rows, columns), and rows count through all of their planes. The table has the address
    and the first three strides of each argument and result. `kinds` gives each argument's type, and whether
    it varies along a row; then its rows must be contiguous. Values equal NumPy's to the bit.
    """
    steps: list[_Step | None] = []
    trace = _Trace(kinds, steps, formula(np, *[_Symbol(dtype, steps) for dtype, _ in kinds]))

    @intrinsic
    def rows(_: object, first: Any, end: Any, planes: Any, height: Any, width: Any, table: Any) -> Any:
        signature = numba.none(first, end, planes, height, width, table)
        return signature, lambda *arguments: _build_loop(trace, *arguments)

    # Numba caches by file and name, so each variant has a name of its own.
    name = f"{formula.__name__}_{zlib.crc32(repr(trace).encode()):x}"
    arguments = "(first, end, planes, height, width, table)"
    namespace = {"__name__": __name__, "rows": rows}
    exec(compile(f"def {name}{arguments}: rows{arguments}", __file__, "exec"), namespace)
    return strict_kernel(namespace[name]), [each.dtype for each in trace.results]


def _build_loop(trace: _Trace, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first, end, planes, height, width, table = values
    row_function = _build_row(trace, context, builder.module)
    table = context.make_array(signature.args[-1])(context, builder, table)
    with for_range_slice(builder, first, end, first.type(1)) as (line, _):
        plane = builder.udiv(line, height)
        indices = (
            first.type(1),
            builder.udiv(plane, planes),
            builder.urem(plane, planes),
            builder.urem(line, height),
        )
        pointers = []
        for number, argument in enumerate(row_function.args[1:]):
            address = first.type(0)
            for entry, index in enumerate(indices, 4 * number):
                stride = builder.load(builder.gep(table.data, [first.type(entry)]))
                address = builder.add(address, builder.mul(stride, index))
            pointers.append(builder.inttoptr(address, argument.type))
        builder.call(row_function, [width, *pointers])
    return context.get_dummy_value()


def _build_row(trace: _Trace, context: Any, module: Any) -> Any:
    """A function of the width and of each array's row. They count as apart, which lets its loop vectorise."""
    types = [
        numba.from_dtype(each)
        for each in (*(dtype for dtype, _ in trace.kinds), *(each.dtype for each in trace.results))
    ]
    pointers = [context.get_data_type(each).as_pointer() for each in types]
    function = ir.Function(
        module, ir.FunctionType(ir.VoidType(), [ir.IntType(64), *pointers]), module.get_unique_name("row")
    )
    function.linkage = "internal"
    width, *rows = function.args
    for row in rows:
        row.add_attribute("noalias")
    builder = ir.IRBuilder(function.append_basic_block())
    count = len(trace.kinds)
    with for_range(builder, width) as column:
        values = [
            context.unpack_value(builder, kind, builder.gep(row, [column.index]) if varies else row)
            for kind, row, (_, varies) in zip(types, rows, trace.kinds, strict=False)
        ]
        for step in filter(None, trace.steps):
            values.append(_build_step(step, values, context, builder))
        for kind, row, result in zip(types[count:], rows[count:], trace.results, strict=True):
            context.pack_value(builder, kind, values[result.number], builder.gep(row, [column.index]))
    builder.ret_void()
    return function


def _build_step(step: _Step, values: list[Any], context: Any, builder: Any) -> Any:
    """By Numba's own instructions for that ufunc."""
    *inputs, output = map(numba.from_dtype, step.dtypes)
    operands = [
        context.cast(builder, values[each.number], numba.from_dtype(each.dtype), kind)
        if isinstance(each, _Symbol)
        else context.get_constant(kind, dtype.type(each).item())
        for each, kind, dtype in zip(step.operands, inputs, step.dtypes, strict=False)
    ]
    letters = "".join(each.char for each in step.dtypes)
    lower = context.get_ufunc_info(step.ufunc)[f"{letters[:-1]}->{letters[-1]}"]
    return lower(context, builder, output(*inputs), operands)
