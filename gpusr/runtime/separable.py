"""The host's kernel for a correlation with a separable kernel, which also applies the factors around it."""

import numpy as np

from .arrays import HostArray
from .compiled import kernel, part

# It stands for a factor that is left out.
NO_FACTOR = np.empty((0, 0, 0), np.float32)


@kernel
def correlate_rows(
    planes: HostArray,
    across: HostArray,
    down: HostArray,
    before: HostArray,
    after: HostArray,
    direct: HostArray,
    out: HostArray,
    top: int,
    bottom: int,
) -> None:
    """Some rows of a `Correlation` with a separable kernel. Each row stays in the cache until it is done."""
    (height, width), reach = planes.shape[1:], len(down) // 2
    padded = np.zeros(width + len(across) + 1, np.float32)
    line = padded[len(across) // 2 :][:width]
    # The rows that the kernel lies on, already filtered along their length, take turns in a ring.
    ring = np.empty((len(down) + 2, width), np.float32)
    for channel in range(len(planes)):
        ring[:] = 0
        for row in range(top - reach, bottom + reach):
            newest = ring[row % len(ring)]
            newest[:] = 0
            if 0 <= row < height:
                source = planes[channel, row]
                if len(before):
                    _multiply(source, before[channel % len(before), row], line)
                else:
                    for column in range(width):
                        line[column] = source[column]
                for tap in range(0, len(across), 3):
                    _add_three(across[tap:], padded[tap:], padded[tap + 1 :], padded[tap + 2 :], newest)
            done = row - reach
            if done >= top:
                target = out[channel, done]
                target[:] = 0
                for tap in range(0, len(down), 3):
                    first = done - reach + tap
                    rows = (
                        ring[first % len(ring)],
                        ring[(first + 1) % len(ring)],
                        ring[(first + 2) % len(ring)],
                    )
                    _add_three(down[tap:], *rows, target)
                if len(after):
                    factor = after[channel % len(after), done]
                    for column in range(width):
                        target[column] *= factor[column]
                if len(direct):
                    factor, source = direct[channel % len(direct), done], planes[channel, done]
                    for column in range(width):
                        target[column] += factor[column] * source[column]


@part
def _multiply(first: HostArray, second: HostArray, out: HostArray) -> None:
    for column in range(len(out)):
        out[column] = first[column] * second[column]


@part
def _add_three(
    taps: HostArray, first: HostArray, second: HostArray, third: HostArray, out: HostArray
) -> None:
    """Three rows times the first three taps. A tap that is missing is 0."""
    one = taps[0]
    two = taps[1] if len(taps) > 1 else np.float32(0)
    three = taps[2] if len(taps) > 2 else np.float32(0)
    for column in range(len(out)):
        out[column] += one * first[column] + two * second[column] + three * third[column]
