"""Common sums of whole arrays, each in one pass."""

from .arrays import Array, ArrayModule
from .fusion import fused


def stepped(start: Array, step: Array, length: float) -> Array:
    """start + length · step."""
    return _stepped(start, step, length)[0]


@fused
def _stepped(xp: ArrayModule, start: Array, step: Array, length: float) -> tuple[Array]:
    return (start + length * step,)


def difference_quotient(end: Array, start: Array, length: float) -> Array:
    """(end − start) / length."""
    return _difference_quotient(end, start, 1 / length)[0]


@fused
def _difference_quotient(xp: ArrayModule, end: Array, start: Array, inverse_length: float) -> tuple[Array]:
    return ((end - start) * inverse_length,)


@fused
def quotient(xp: ArrayModule, total: Array, weight: Array, least: float) -> tuple[Array]:
    """total / weight, where a weight counts as no less than `least`."""
    return (total / xp.maximum(weight, least),)


def plane_mean(planes: Array) -> Array:
    """Over the first axis. A lone plane is not copied."""
    return _plane_mean(*planes)[0] if len(planes) > 1 else planes[0]


@fused
def _plane_mean(xp: ArrayModule, first: Array, *others: Array) -> tuple[Array]:
    return (sum(others, first) * (1 / (1 + len(others))),)


def mean_product(first: Array, second: Array) -> Array:
    """Over the first axis."""
    return _mean_product(*first, *second)[0]


@fused
def _mean_product(xp: ArrayModule, *planes: Array) -> tuple[Array]:
    count = len(planes) // 2
    total = planes[0] * planes[count]
    for index in range(1, count):
        total += planes[index] * planes[count + index]
    return (total * (1 / count) if count > 1 else total,)
