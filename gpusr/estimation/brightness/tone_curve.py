"""The curve that a camera puts on its pictures, from a bracket, as Debevec and Malik find it.

Equal quantiles of two exposures show equal light, as Grossberg and Nayar note, even where things have moved.
"""

import numpy as np

from ...camera.colour import decode_srgb
from ...camera.reader import Reader
from ...camera.readout import ToneCurve
from ...geometry.homography import apply, grid_points
from ...geometry.window import Window
from ...model.model import Model
from ...runtime.arrays import HostArray
from ...runtime.interpolation import interpolation_matrix
from ...runtime.spill import evict
from .exposures import stated_stops

# The logarithm of the curve differs from sRGB's by a function that is linear between so many knots.
KNOTS = 18
# About so many pixels of each frame are compared.
SAMPLES = 2**17
# As shares of white: the range in which a camera neither crushes nor clips.
TRUSTED = 0.015, 0.98
# The weight of the curve's bends, over that of all the quantiles of one pair.
SMOOTHNESS = 0.3
# As shares of white. Any power of a curve fits a bracket as well, so without EXIF it has sRGB's contrast
# here.
MIDTONES = 0.2, 0.7


def measure_tone_curve(
    reader: Reader, model: Model, chain: list[tuple[int, int]], white: float
) -> tuple[float, ...]:
    """The table of a `ToneCurve`."""
    count = len(model.frames)
    rows = []
    targets = []

    def hats(values: HostArray) -> HostArray:
        return interpolation_matrix(values, np.linspace(0, 1, KNOTS))

    def add(
        weight: HostArray | float, curve: HostArray, exposures: HostArray, target: HostArray | float
    ) -> None:
        block = np.hstack([curve, np.broadcast_to(exposures, (len(curve), count))])
        rows.append(block * np.reshape(weight, (-1, 1)))
        targets.append(np.broadcast_to(np.multiply(weight, target), len(curve)))

    for pair in chain:
        first, second = _matching_values(reader, model, pair, white)
        # A step of one level is a large one in a dark value's logarithm.
        weights = np.minimum(np.minimum(first, second) * 5, 1) / np.sqrt(len(first) + 1)
        steps = np.eye(count)[pair[0]] - np.eye(count)[pair[1]]
        add(weights, hats(second) - hats(first), steps, np.log(decode_srgb(first) / decode_srgb(second)))
    add(SMOOTHNESS, np.diff(np.eye(KNOTS), 2, axis=0), np.zeros(count), 0)
    add(1e-3, np.eye(KNOTS), np.zeros(count), 0)
    stated = stated_stops(reader, model.used)
    if stated is not None and np.ptp(stated) > 1:
        add(1, np.zeros((count, KNOTS)), np.eye(count), np.log(2) * (stated - stated.mean()))
    else:
        add(10, np.diff(hats(np.array(MIDTONES)), axis=0), np.zeros(count), 0)
    change = np.linalg.lstsq(np.vstack(rows), np.concatenate(targets))[0][:KNOTS]
    levels = np.linspace(0, 1, 256)
    # The midtones keep their brightness. The curve's top end is its least certain part.
    change -= (hats(np.linspace(*MIDTONES)) @ change).mean()
    light = np.maximum.accumulate(decode_srgb(levels) * np.exp(hats(levels) @ change))
    return tuple((light ** (1 / ToneCurve.power)).tolist())


def paired_samples(reader: Reader, model: Model, pair: tuple[int, int]) -> HostArray:
    """(2, n) or (2, n, c): stored values of two frames, at about the same places of the scene."""
    whole = Window.whole(reader.shape)
    frames = reader.burst.frames
    # An odd step meets every site of a mosaic.
    step = max(1, int(np.sqrt(np.prod(whole.shape) / SAMPLES))) | 1
    points = grid_points((whole.height // step, whole.width // step)).reshape(-1, 2) * step
    motion = model.motion
    in_output = motion.reference_points(pair[0], points.astype(float))
    others = np.rint(motion.frame_points(pair[1], apply(motion.to_output, in_output))).astype(int)
    inside = ((others >= 0) & (others < whole[2:])).all(axis=1)
    values = [
        frames[model.used[number]][*own[inside].T[::-1]]
        for number, own in zip(pair, (points, others), strict=True)
    ]
    evict(frames)
    return np.array(values)


def _matching_values(reader: Reader, model: Model, pair: tuple[int, int], white: float) -> HostArray:
    """(2, n), in shares of white: equal quantiles of what two frames both show."""
    values = paired_samples(reader, model, pair)
    if not values.size:
        return np.empty((2, 0))
    # Whole levels are spread evenly over their steps, or the quantiles would be stairs.
    spread = np.random.default_rng(0).uniform(-0.5, 0.5, values[0].shape) * white / 255
    tables = np.array([np.nanquantile(each + spread, np.linspace(0, 1, 1000)) for each in values]) / white
    return np.asarray(tables[:, ((tables > TRUSTED[0]) & (tables < TRUSTED[1])).all(axis=0)])
