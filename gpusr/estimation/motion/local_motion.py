"""Whether a scene moves beyond its homographies, and how: the first flow, which the solve then refines."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ...camera.colour import binomial_blur
from ...camera.reader import Reader
from ...geometry.flow import Flow
from ...geometry.grid import Grid
from ...geometry.homography import apply, grid_points
from ...geometry.window import Window
from ...model.model import Model
from ...operators.backend import Backend
from ...patterns.frames import Frames
from ...patterns.hot_pixels import with_hot_pixels_masked
from ...runtime.arrays import HostArray
from ...runtime.filters import blurred, greatest_nearby, least_nearby
from ...runtime.spill import allocate, evict
from ...solvers.cutout import Cutout
from ...solvers.paper import PAPER_DAMPING, solve_paper
from .optical_flow import Matcher, shifts_between
from .views import View, Views

NODE_STEP = 2  # in pixels of a view
# Meshes are made if this share of the picture moves. Noise and passers-by make less of a flat scene seem to.
LEAST_MOVING = 0.005
# In frame pixels: the side of a place that is tested for moiré.
PLACE_SIDE = 16
# In pixels of a view: the most that a hot pixel or a ray reaches from its middle, once it is resampled; and
# the σ of the neighbourhood whose flow it dominates.
SPIKE_RADIUS = 3
SPIKE_REACH = 4
# As a share of the squared differences. Noise and motion give spikes half of them.
SPIKE_SHARE = 0.75
# So many frames are matched side by side. In a longer batch, the errors of the flows between them add up.
BATCH = 5


def moves_locally(reader: Reader, model: Model, budget: int) -> bool:
    """Try a frame near the anchor, where flow is easy to find, and two far ones, where it is large."""
    anchor = model.anchor
    assert anchor is not None
    others = sorted(set(range(len(model.frames))) - {anchor}, key=lambda number: abs(number - anchor))
    if not others:
        return False
    probes = sorted({others[len(others) // 5], others[len(others) * 2 // 3], others[-1]})
    if not _probes_move(reader, model, probes, budget):
        return False
    # Few frames leave some hot pixels in doubt, and those look like motion. So the test is repeated under a
    # more eager mask, which never reaches the picture.
    some = model.of_frames([anchor, *probes])
    frames = Frames(reader, some.used, some.motion)
    pattern = with_hot_pixels_masked(frames, frames.area, budget, eager=True)
    return pattern is reader.pattern or _probes_move(reader.without(pattern), model, probes, budget)


def _probes_move(reader: Reader, model: Model, probes: list[int], budget: int) -> bool:
    """Whether enough of these frames moves against the anchor, and is neither a ray nor moiré."""
    assert model.anchor is not None
    views = Views(reader, model, budget)
    seen = views.map(views.__getitem__, [model.anchor, *probes])
    matcher = Matcher(seen[0])
    verdicts = views.map(lambda number: matcher.moving(seen[number]), range(1, len(seen)))
    moving: HostArray = np.asarray(np.mean(verdicts, axis=0, dtype=np.float32))
    if moving.mean() >= LEAST_MOVING:
        moving *= ~dominated_by_spikes(np.array([each.grey for each in seen]))
    for _ in range(4):
        if moving.mean() < LEAST_MOVING:
            break
        y, x = np.unravel_index(np.argmax(blurred(moving, PLACE_SIDE / 4)), moving.shape)
        place = np.array([x, y]) * views.factor + views.origin
        if not _is_moire(reader, model, place, probes):
            return True
        moving[Window(int(x), int(y), 0, 0).grown(PLACE_SIDE).clipped(Window.whole(moving.shape)).slices] = 0
    return False


def dominated_by_spikes(greys: HostArray) -> HostArray:
    """(h, w): where aligned pictures (k, h, w) differ by thin things that only add light.

    Those are hot pixels and rays, and a flow can always lead one of them onto another or onto a star. What
    really moves also leaves its place, and so takes as much light away as it adds.
    """
    residuals = greys - np.median(greys, axis=0)
    added = np.maximum(residuals, 0)
    spikes = added - greatest_nearby(least_nearby(added, SPIKE_RADIUS), SPIKE_RADIUS)
    theirs, whole = (blurred(np.square(each).sum(axis=0), SPIKE_REACH) for each in (spikes, residuals))
    return np.asarray(theirs > SPIKE_SHARE * whole)


def find_flows(
    reader: Reader, model: Model, budget: int, report: Callable[[float], None], *, chained: bool = True
) -> list[Flow]:
    """If `chained`, each frame also tries the flow through its neighbour, which can follow large motion."""
    views = Views(reader, model, budget)
    count = len(model.frames)
    assert model.anchor is not None
    rows, columns = (-(-side // NODE_STEP) for side in views.shape)
    shifts = allocate((count, 2, rows, columns), np.float32, budget / 16)
    for done, (number, found) in enumerate(_matched(views, model.anchor, count, chained), 2):
        shifts[number] = found
        evict(shifts)
        report(done / count)
    return [Flow(each, views.origin, NODE_STEP * views.factor) for each in shifts]


def followed_by(flow: Flow, onward: Flow) -> None:
    """Changes a flow in place, so that it goes on by another from where it has led."""
    x, y = np.moveaxis(grid_points(flow.shifts.shape[1:]) * flow.step + flow.origin, -1, 0)
    flow.shifts[...] += onward.at(x + flow.shifts[0], y + flow.shifts[1])
    evict(flow.shifts)


def is_seeing(flows: list[Flow]) -> bool:
    """Depth and moving things warp all frames in a few ways. The air finds a new way for each."""
    count = len(flows)
    if count < 10:  # Three patterns explain most of any few frames.
        return False
    stride = -(-max(flows[0].shifts.shape[1:]) // 64)
    # Neighbouring frames of a fast video share their seeing, so some are taken from all over.
    sample = np.array(
        [
            flows[number].shifts[:, ::stride, ::stride]
            for number in np.linspace(0, count - 1, min(count, 24)).astype(int)
        ]
    )
    evict(flows[0].shifts)
    sample = (sample - sample.mean(axis=0)).transpose(2, 3, 0, 1).reshape(-1, len(sample), 2)
    energies = np.sum(sample**2, axis=(1, 2))
    # The air moves all of a picture, and water only a part.
    if np.percentile(energies, 35) < np.mean(energies) / 10:
        return False
    # Each place has one vote, or a few places with wild flow would decide.
    sample = sample / np.sqrt(energies + np.median(energies) / 4 + 1e-9)[:, None, None]
    patterns = np.linalg.eigvalsh(np.einsum("pia,pja->ij", sample, sample))
    return bool(patterns[-3:].sum() < patterns.sum() / 2)


def to_mean_geometry(flows: list[Flow], transforms: HostArray) -> None:
    """Seeing averages out, so the frames' mean shift is the reference's own warp.

    It is taken off in place.
    """
    mean = np.zeros(flows[0].shifts.shape, np.float32)
    nodes = grid_points(mean.shape[1:]) * flows[0].step + flows[0].origin
    for flow, transform in zip(flows, transforms, strict=True):
        mean += (flow.shifts + _warp_in(transform, nodes)) / len(flows)
        evict(flow.shifts)
    for flow in flows:
        flow.shifts[...] -= mean
        evict(flow.shifts)


def _warp_in(transform: HostArray, points: HostArray) -> HostArray:
    """(2, h, w): how far a homography moves points beyond any shift, turn or zoom. That is seeing too."""
    ours, theirs = (each @ [1, 1j] for each in (points, apply(np.linalg.inv(transform), points)))
    ours = ours - ours.mean()
    theirs = theirs - theirs.mean()
    rest = ours - theirs * np.vdot(theirs, ours) / np.vdot(theirs, theirs)
    return np.stack([rest.real, rest.imag])


def _matched(views: Views, anchor: int, count: int, chained: bool) -> Iterator[tuple[int, HostArray]]:
    """Outward from the anchor, since each frame is most like its neighbour. Gives each frame's nodes."""
    matcher = Matcher(own := views[anchor])

    def batch(
        numbers: range, before: View, onward: list[HostArray]
    ) -> tuple[list[HostArray], View, list[HostArray]]:
        """`onward` is the flow from the view `before` to the anchor. Both come back, for the next batch."""
        seen = [before, *views.map(views.__getitem__, numbers)]
        steps = views.map(
            lambda number: shifts_between(seen[number + 1], seen[number]),
            range(len(numbers) * chained),
        )

        def match(number: int) -> tuple[HostArray, HostArray]:
            best = matcher.best(seen[number + 1], (steps[number::-1] + onward) * chained)
            nodes = binomial_blur(matcher.shrunk(best))[::NODE_STEP, ::NODE_STEP]
            return np.moveaxis(nodes, -1, 0) * views.factor, best.shifts

        found = views.map(match, range(len(numbers)))
        return [nodes for nodes, _ in found], seen[-1], [found[-1][1]]

    for side in (range(anchor + 1, count), range(anchor - 1, -1, -1)):
        before = own
        onward = list[HostArray]()
        for first in range(0, len(side), BATCH):
            found, before, onward = batch(side[first : first + BATCH], before, onward)
            yield from zip(side[first:], found, strict=False)


def _is_moire(reader: Reader, model: Model, point: HostArray, probes: list[int]) -> bool:
    """Stripes too fine for the sensor seem to move. Unlike motion, the other frames predict that."""
    if len(model.frames) < 2 * len(probes):
        return False
    model = replace(model.with_sensor(blur=0.0), grid=Grid.over(model.grid.region, 2), binning=1)
    whole = Window.whole(model.motion.output_shape)
    x, y = apply(model.motion.to_output, point[None])[0]
    place = Window(int(x), int(y), 0, 0).grown(PLACE_SIDE).moved_into(whole)
    part = place.grown(PLACE_SIDE).clipped(whole)
    with Cutout.of(reader, model, part).on(Backend("cpu")) as problem:
        unseen = problem.weights * np.isin(np.arange(len(model.frames)), probes)[:, None, None]
        seen = problem.with_weights(problem.weights - unseen)
        images = (
            solve_paper(seen, PAPER_DAMPING, "cg", 1e-2, 20, lambda *_: None)[0],
            seen.average(seen.weights),
        )
        squares = (((problem.data - problem.projector.project(each)) ** 2).mean(axis=0) for each in images)
        solved, averaged = (
            problem.density(unseen * each)[place.relative_to(part).slices].sum() for each in squares
        )
    return bool(solved < 0.25 * averaged)
