"""Conjugate gradients, once for NumPy and CuPy. Knows nothing of images."""

from collections.abc import Callable

import numpy as np

from ..operators.projector import LinearMap
from ..runtime.arrays import Array, module_of, on_device, to_host

# Looking at a residual makes the host wait for the device.
DEVICE_STEPS_PER_LOOK = 5
TINY = 1e-30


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
    """Add M⁻¹ `residual` to `solution`, for a symmetric positive M. Both change in place.

    Stops when the residual's norm has fallen by `tolerance` and no entry of it is above `ceiling`. Returns
    that norm at the start and after each step. Vectors keep their type, sums are float64, and the loop
    allocates no vector.
    """
    xp = module_of(residual)
    direction, product, scratch = xp.zeros_like(residual), xp.empty_like(residual), xp.empty_like(residual)
    squares = xp.zeros(iterations + 1, np.float64)

    def dot(first: Array, second: Array) -> Array:
        # Not xp.dot, which would need cuBLAS.
        return xp.multiply(first, second, out=scratch).sum(dtype=np.float64)

    squares[0] = dot(residual, residual)
    look_every, steps, energy = DEVICE_STEPS_PER_LOOK if on_device(residual) else 1, 0, 1.0
    while steps < iterations:
        if precondition:
            precondition(residual, product)
        previous, energy = energy, dot(residual, product) if precondition else squares[steps]
        direction *= (energy / (previous + TINY)).astype(residual.dtype)
        direction += product if precondition else residual
        apply(direction, product)
        length = (energy / (dot(direction, product) + TINY)).astype(residual.dtype)
        solution += xp.multiply(direction, length, out=scratch)
        residual -= xp.multiply(product, length, out=scratch)
        steps += 1
        squares[steps] = dot(residual, residual)
        fraction = steps / iterations
        if tolerance and steps % look_every == 0:
            peak = xp.abs(residual, out=scratch).max() * (tolerance / ceiling)
            fallen = float(xp.maximum(xp.sqrt(squares[steps] / (squares[0] + TINY)), peak))
            if fallen <= tolerance:
                break
            fraction = max(fraction, np.log(fallen) / np.log(tolerance))
        if after_step and steps % look_every == 0:
            after_step(fraction)
    return list(map(float, np.sqrt(to_host(squares)[: steps + 1])))
