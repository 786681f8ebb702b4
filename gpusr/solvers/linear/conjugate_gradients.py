"""Conjugate gradients, once for NumPy and CuPy. Knows nothing of images."""

from collections.abc import Callable

import numpy as np

from ...operators.projector import LinearMap
from ...runtime.arena import empty_like
from ...runtime.arrays import Array, module_of, on_device, to_host
from . import vectors
from .vectors import TINY

# Looking at a residual makes the host wait for the device.
DEVICE_STEPS_PER_LOOK = 5


def conjugate_gradients(
    apply: LinearMap,
    residual: Array,
    solution: Array,
    *,
    iterations: int,
    tolerance: float = 0.0,
    ceiling: float = np.inf,
    precondition: LinearMap | None = None,
    after_step: Callable[[float], None] | None = None,
) -> list[float]:
    """Add M⁻¹ `residual` to `solution`, for the symmetric positive M that `apply` applies.

    Both are contiguous, and change in place.
    Stops when the residual's norm has fallen by `tolerance` and no entry of it is above `ceiling`. Returns
    that norm at the start and after each step. Vectors keep their type, sums are float64, and the loop
    allocates no vector.
    """
    xp = module_of(residual)
    direction = empty_like(residual)
    product = empty_like(residual)
    totals = xp.zeros((3 * iterations + 1, 1))
    squares = totals[: iterations + 1]
    sums = iter(totals[iterations + 1 :])

    def dot(first: Array, second: Array) -> Array:
        vectors.dot(first, second, total := next(sums))
        return total[0]

    vectors.dot(residual, residual, squares[0])
    look_every = DEVICE_STEPS_PER_LOOK if on_device(residual) else 1
    steps = 0
    energy = None
    while steps < iterations:
        descent = residual
        if precondition:
            descent = product if steps else direction
            precondition(residual, descent)
        previous = energy
        energy = dot(residual, descent) if precondition else squares[steps, 0]
        if previous is not None:
            vectors.turn(direction, descent, energy, previous)
        elif not precondition:
            direction[...] = residual
        apply(direction, product)
        steps += 1
        vectors.advance(
            solution, residual, direction, product, energy, dot(direction, product), squares[steps]
        )
        fraction = steps / iterations
        if tolerance and steps % look_every == 0:
            peak = xp.abs(residual, out=product).max() * (tolerance / ceiling)
            fallen = float(xp.maximum(xp.sqrt(squares[steps, 0] / (squares[0, 0] + TINY)), peak))
            if fallen <= tolerance:
                break
            fraction = max(fraction, np.log(fallen) / np.log(tolerance))
        if after_step and steps % look_every == 0:
            after_step(fraction)
    return list(map(float, np.sqrt(to_host(squares[: steps + 1, 0]))))
