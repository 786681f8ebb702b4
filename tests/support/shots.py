"""Frames of one wide scene from any places, with the faults that estimation must find.

No operator makes them.
"""

from functools import cache

import cv2
import numpy as np

from fields import FINE, collage
from gpusr.diagnostics.simulation import psnr
from sky import fine_points

SIDE = 96
# In frame pixels: the scene's rim around the first frame, and its whole size.
RIM = 24
SCENE_SHAPE = 160, 320


@cache
def _scene(seed):
    return collage(tuple(FINE * side for side in SCENE_SHAPE), seed)


def cluster(count, x=0, seed=0):
    """(count, 2): the places of a burst. The first is at (x, 0)."""
    places = np.random.default_rng(seed).uniform(-3, 3, (count, 2))
    places[0] = 0
    return places + np.array([x, 0])


def shoot(places, *, parallax=0.0, blurs=None, fringe=None, noise=0.005, seed=0):
    """Parallax moves each frame but the first by up to so many pixels, in proportion to a map of depth.

    `blurs` gives some frames' σ along x, and `fringe` makes colour frames whose red and blue lie so far
    apart.
    """
    random = np.random.default_rng(seed)
    frames = []
    for index, place in enumerate(places):
        x, y = fine_points((SIDE, SIDE), FINE) + np.reshape(place, (2, 1, 1))
        depth = np.sin(x / 17) * np.cos(y / 21)
        dx, dy = parallax * random.uniform(-1, 1, 2) * bool(index)
        planes = []
        for shift in (0,) if fringe is None else (-fringe / 2, 0, fringe / 2):
            maps = (
                np.float32((each + RIM + 0.5) * FINE - 0.5)
                for each in (x + dx * depth + shift, y + dy * depth)
            )
            view = cv2.remap(_scene(seed), *maps, cv2.INTER_CUBIC)
            if sigma := (blurs or {}).get(index):
                view = cv2.GaussianBlur(view, None, sigma * FINE, sigmaY=0.01)
            planes.append(cv2.resize(view, (SIDE, SIDE), interpolation=cv2.INTER_AREA))
        frames.append(np.dstack(planes).squeeze())
    return np.float32(frames + random.normal(0, noise, np.shape(frames)))


def score(result, x=0, seed=0):
    """In dB, of a result at zoom 2, over the frame whose corner is at (x, 0)."""
    left, top = result.facts["settings"]["roi"][:2]
    part = _scene(seed)[RIM * FINE :, (RIM + x) * FINE :][: SIDE * FINE, : SIDE * FINE]
    truth = cv2.resize(part, None, fx=2 / FINE, fy=2 / FINE, interpolation=cv2.INTER_AREA)
    image = np.atleast_3d(result.image).mean(axis=2)[-2 * top :, 2 * (x - left) :][: 2 * SIDE, : 2 * SIDE]
    return psnr(image, truth, 12)
