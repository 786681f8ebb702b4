"""Turns an elementwise NumPy formula into one compiled loop, by calling it with symbols for its arrays."""

import zlib
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .compiled import strict_kernel

# Arrays are (a, b, rows, columns). The loop counts rows through all of their planes.
_LOOP = """
def {name}(first, end, {arguments}):
    for line in range(first, end):
        plane, row = divmod(line, result0.shape[2])
        at = plane // result0.shape[1], plane % result0.shape[1], row
        {rows}
        for column in range(result0.shape[3]):
            {steps}
"""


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
    """The loop (first row, end row, *arguments, *results), and the types of its results.

    `kinds` gives each argument's type, and whether it varies along a row. Values equal NumPy's to the bit.
    """
    rows: list[str] = []
    steps: list[str] = []
    symbols = []
    for index, (dtype, varies) in enumerate(kinds):
        # Only rows that are known to be contiguous vectorise. This copies none that is.
        row = f"np.ascontiguousarray(argument{index}[at])" if varies else f"argument{index}[at][0]"
        rows.append(f"row{index} = {row}")
        symbols.append(_Symbol(f"row{index}" + "[column]" * varies, dtype, steps))
    results = formula(np, *symbols)
    rows += [f"out{index} = result{index}[at]" for index in range(len(results))]
    steps += [f"out{index}[column] = {each.name}" for index, each in enumerate(results)]
    types = {
        f"argument{index}": numba.types.Array(numba.from_dtype(dtype), 4, "A", readonly=True)
        for index, (dtype, _) in enumerate(kinds)
    } | {
        f"result{index}": numba.types.Array(numba.from_dtype(each.dtype), 4, "C")
        for index, each in enumerate(results)
    }
    # Numba caches by file and name, so each variant has a name of its own.
    name = f"{formula.__name__}_{zlib.crc32(repr((kinds, steps)).encode()):x}"
    source = _LOOP.format(name=name, arguments=", ".join(types), rows="; ".join(rows), steps="; ".join(steps))
    namespace: dict[str, Any] = {"__name__": __name__, "np": np}
    exec(compile(source, __file__, "exec"), namespace)
    loop = strict_kernel(namespace[name])
    if hasattr(loop, "compile"):  # NUMBA_DISABLE_JIT gives a plain function
        loop.compile((numba.int64, numba.int64, *types.values()))
        loop.disable_compile()
    return loop, [each.dtype for each in results]
