"""The three updates of conjugate gradients, each in one pass. On a device their numbers stay there."""

from collections.abc import Callable

import numpy as np

from ...runtime.arrays import Array, HostArray, on_device
from ...runtime.compiled import kernel, summing_kernel
from ...runtime.fusion import device_kernel
from ...runtime.threads import in_bands

TINY = 1e-30
# Each thread of a device sums every so-manyth value, and adds that to the total. The order of those additions
# varies from run to run, but in float64.
MOST_THREADS = 65_536
# A thread sums at least so many values, or its start would cost more than its work.
LEAST_PER_THREAD = 16
_STRIDING = """
    double sum = 0;
    for (ptrdiff_t j = i; j < first.size(); j += _ind.size()) {{ {} }}
    atomicAdd(&total[0], sum);
"""


def dot(first: Array, second: Array, total: Array) -> None:
    """Add the product to `total`, which holds one float64. Not xp.dot, which would need cuBLAS."""
    if on_device(first):
        body = _STRIDING.format("sum += first[j] * second[j];")
        device_kernel("raw T first, raw T second", "raw float64 total", body)(
            first, second, total, size=_threads(first)
        )
    else:
        total += sum(_in_parts(_dot, first, second))


def turn(direction: Array, descent: Array, energy: Array, previous: Array) -> None:
    """direction ← descent + direction · energy / previous."""
    if on_device(direction):
        body = f"direction = descent + direction * (T)(energy / (previous + {TINY}));"
        device_kernel("T descent, float64 energy, float64 previous", "T direction", body)(
            descent, energy, previous, direction
        )
    else:
        _in_parts(_turn, direction, descent, factor=energy / (previous + TINY))


def advance(
    solution: Array,
    residual: Array,
    direction: Array,
    product: Array,
    energy: Array,
    curvature: Array,
    total: Array,
) -> None:
    """Step by energy / curvature, and add the residual's new square to `total`."""
    if on_device(solution):
        body = f"T length = energy[0] / (curvature[0] + {TINY});" + _STRIDING.format(
            "solution[j] += length * first[j]; residual[j] -= length * product[j];"
            "sum += residual[j] * residual[j];"
        )
        device_kernel(
            "raw T first, raw T product, raw float64 energy, raw float64 curvature",
            "raw T solution, raw T residual, raw float64 total",
            body,
        )(
            direction,
            product,
            energy[None],
            curvature[None],
            solution,
            residual,
            total,
            size=_threads(solution),
        )
    else:
        total += sum(
            _in_parts(_advance, solution, residual, direction, product, factor=energy / (curvature + TINY))
        )


def _threads(vector: Array) -> int:
    return int(np.clip(vector.size // LEAST_PER_THREAD, 1, MOST_THREADS))


def _in_parts(work: Callable[..., float], *vectors: HostArray, factor: float | None = None) -> list[float]:
    flat = [each.reshape(-1) for each in vectors]
    more = () if factor is None else (vectors[0].dtype.type(factor),)
    return in_bands(
        lambda first, end: work(*(each[4 * first : 4 * end] for each in flat), *more),
        -(-flat[0].size // 4),
        1,
    )


@summing_kernel
def _dot(first: HostArray, second: HostArray) -> float:
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total


@kernel
def _turn(direction: HostArray, descent: HostArray, factor: float) -> float:
    for index in range(len(direction)):
        direction[index] = descent[index] + factor * direction[index]
    return 0.0


@summing_kernel
def _advance(
    solution: HostArray, residual: HostArray, direction: HostArray, product: HostArray, length: float
) -> float:
    total = 0.0
    for index in range(len(solution)):
        solution[index] += length * direction[index]
        residual[index] -= length * product[index]
        total += residual[index] * residual[index]
    return total
