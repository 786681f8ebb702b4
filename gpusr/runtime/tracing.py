"""Turns an elementwise NumPy formula into one compiled loop, by calling it with symbols for its arrays."""

import zlib
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.lib.mixins import NDArrayOperatorsMixin

from .compiled import strict_kernel

# Arrays are (a, b, rows, columns). The loop counts rows through all of their planes. It is given each array's
# address and first three strides in one table, as Numba takes four times as long to compile for arrays.
_LOOP = """
def {name}(first, end, planes, rows, columns, table):
    for line in range(first, end):
        a, b, row = line // rows // planes, line // rows % planes, line % rows
        {rows}
        for column in range(columns):
            {steps}
"""
_ROW = "pointer(table[{0}] + a * table[{0} + 1] + b * table[{0} + 2] + row * table[{0} + 3], {1})"


@intrinsic
def pointer(_: object, address: Any, kind: Any) -> Any:
    """To numbers of a NumPy scalar type."""
    target = numba.types.CPointer(kind.instance_type)
    return target(address, kind), lambda context, builder, _, values: builder.inttoptr(
        values[0], context.get_value_type(target)
    )


class _Symbol(NDArrayOperatorsMixin):
    """Stands for one value of an array, and writes down what is done with it."""

    def __init__(self, source: str, dtype: np.dtype[Any], steps: list[str]) -> None:
        self.name, self.dtype, self._steps = f"value{len(steps)}", dtype, steps
        steps.append(f"{self.name} = {source}")

    def __bool__(self) -> bool:
        raise TypeError("a fused formula cannot branch on its arguments: multiply by the condition instead")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> "_Symbol":
        # `total += x` passes its first input as `out`, and then rebinds the name to the result.
        if method != "__call__" or set(options) - {"out"} or options.get("out", inputs)[0] is not inputs[0]:
            raise TypeError(f"a fused formula can only call {ufunc.__name__} plainly, element by element")
        samples = (np.ones(1, each.dtype) if isinstance(each, _Symbol) else each for each in inputs)
        names = (each.name if isinstance(each, _Symbol) else f"np.float32({each})" for each in inputs)
        return _Symbol(f"np.{ufunc.__name__}({', '.join(names)})", ufunc(*samples).dtype, self._steps)


@cache
def traced(
    formula: Callable[..., Any], kinds: tuple[tuple[np.dtype[Any], bool], ...]
) -> tuple[Callable[..., None], list[np.dtype[Any]]]:
    """The loop (first row, end row, *shape[1:], table), and the types of its results.

    `kinds` gives each argument's type, and whether it varies along a row. Then its rows must be contiguous.
    Values equal NumPy's to the bit.
    """
    rows: list[str] = []
    steps: list[str] = []

    def entry(dtype: np.dtype[Any], place: str = "column") -> str:
        stored = "uint8" if dtype.kind == "b" else dtype.name
        rows.append(f"row{len(rows)} = " + _ROW.format(4 * len(rows), f"np.{stored}"))
        return f"row{len(rows) - 1}[{place}]"

    symbols = []
    for dtype, varies in kinds:
        source = entry(dtype, "column" if varies else "0") + " != 0" * (dtype.kind == "b")
        if not varies:  # It is read once a row, or the compiler would fear that a result overwrites it.
            rows[-1] += f"; number{len(rows)} = {source}"
        symbols.append(_Symbol(source if varies else f"number{len(rows)}", dtype, steps))
    results = formula(np, *symbols)
    steps += [f"{entry(each.dtype)} = {each.name}" for each in results]
    # Numba caches by file and name, so each variant has a name of its own.
    name = f"{formula.__name__}_{zlib.crc32(repr((kinds, steps)).encode()):x}"
    source = _LOOP.format(name=name, rows="; ".join(rows), steps="; ".join(steps))
    namespace: dict[str, Any] = {"__name__": __name__, "np": np, "pointer": pointer}
    exec(compile(source, __file__, "exec"), namespace)
    return strict_kernel(namespace[name]), [each.dtype for each in results]
