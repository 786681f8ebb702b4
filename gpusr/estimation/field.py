"""Tuning for a wide field. It is done where most frames overlap, and then holds for all of them."""

from dataclasses import replace

import numpy as np

from ..geometry.extent import shares_within
from ..geometry.grid import Grid
from ..geometry.homography import rebased
from ..geometry.window import Window
from .model import Model

# As a share of a frame. One that overlaps the hub by less takes no part in tuning.
LEAST_SHARE = 0.03
# So many frames, from all over the field, are tried as the hub.
MOST_CANDIDATES = 64


def around_hub(model: Model) -> Model:
    """The frame that the others overlap most, with those others, as if it were the reference of a burst."""
    candidates = [model.reference, *range(0, len(model.used), -(-len(model.used) // MOST_CANDIDATES))]
    shares = np.array([shares_within(model.edges, model.edges[each]) for each in candidates])
    best = int(np.argmax(shares.sum(axis=1).round(1)))
    hub, numbers = candidates[best], np.flatnonzero(shares[best] > LEAST_SHARE).tolist()
    local = replace(model, reference=hub, anchor=hub).of_frames(numbers)
    transforms = rebased(local.motion.transforms, local.reference)
    grid = Grid.over(Window.whole(model.reader.shape_of(model.used[hub])), model.motion.zoom)
    return replace(
        local, motion=replace(local.motion, transforms=transforms / transforms[:, 2:, 2:], grid=grid)
    )


def with_tuning_of(local: Model, model: Model) -> Model:
    """Frames that took no part are taken for typical ones."""
    assert local.tuning
    numbers = [local.used.index(index) if index in local.used else None for index in model.used]
    return replace(
        model.with_blur(local.blur) if local.blur else model,
        tuning=replace(local.tuning.of_frames(numbers), anchor=model.reference),
        widest_blur=local.widest_blur,
        benefit=local.benefit,
        resolution=local.resolution,
        artefacts=local.artefacts,
        scene="flat",
    )
