"""Each formula that is written for both Numba and CuPy gives the same numbers, and a GPU is kept busy."""

import threading

import numpy as np
import pytest

import counts
import gpusr
from gpusr.diagnostics.simulation import shaky_motion
from gpusr.geometry.blocks import shift_ranges
from gpusr.geometry.motion import Motion
from gpusr.operators.backend import Backend
from gpusr.operators.upright.projector import UprightProjector
from gpusr.priors import links
from gpusr.priors.edge_preserving import EdgePreservingPrior
from gpusr.runtime.arrays import module_of
from gpusr.runtime.correlation import Correlation
from gpusr.runtime.filters import central_differences
from gpusr.solvers.gradients import gradient_energy
from gpusr.solvers.linear import vectors
from gpusr.solvers.meshes import relaxation
from gpusr.tiling import canvas, plan
from needs import relative_error

pytestmark = pytest.mark.usefixtures("cuda")


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def assert_twins(work, *arrays):
    import cupy

    ours, theirs = work(*map(cupy.asarray, arrays)), work(*(each.copy() for each in arrays))
    assert np.abs(theirs).max() > 0
    assert relative_error(ours.get(), theirs) < 2e-5


@pytest.mark.parametrize("shape", [(3, 9, 14), (1, 2, 2)])
def test_the_prior(shape):
    def gradient(image, planes, out, maps):
        prior = EdgePreservingPrior(0.5, [], [1, 4, 14][: len(image)])
        prior.around(image, prior.sigma(abs(maps[0]) + 0.1, 5 * abs(maps[0]), 2)).add_product(out, planes)
        return out

    assert_twins(gradient, *noise(4, *shape))


def test_mixing():
    assert_twins(lambda planes: links.mix(noise(3, 3), planes), noise(3, 5, 6))


@pytest.mark.parametrize("kernel", [noise(3, 5), np.outer([1, 2, 4], [3, 1, 2])], ids=["full", "separable"])
def test_scaled_correlation(kernel):
    assert_twins(
        lambda planes, before, after, direct: Correlation(kernel, before[:1], after, direct)(planes),
        *noise(4, 2, 7, 9),
    )


def test_the_updates_of_conjugate_gradients():
    def step(every):
        solution, residual, direction, product = every
        shares = module_of(residual).zeros((3, 1))
        vectors.dot(residual, residual, shares[0])
        vectors.dot(product, product, shares[1])
        vectors.advance(solution, residual, direction, product, shares[0].sum(), shares[1].sum(), shares[2])
        vectors.turn(direction, residual, shares[2].sum(), shares[0].sum())
        return every

    assert_twins(step, noise(4, 2, 31, 17))


@pytest.mark.parametrize("shape", [(10, 14), (9, 7)])
def test_relaxing_a_mesh(shape):
    def relaxed(nodes, samples):
        relaxation.relax(nodes, 0.2 * samples[0], samples[1], samples[2], 30 * abs(samples[3]))
        return nodes

    assert_twins(
        relaxed, 0.2 * noise(2, 2, *((side + 1) // 2 + 1 for side in shape)), noise(4, 2, *shape, seed=1)
    )


@pytest.mark.parametrize("local_motion", [False, True])
def test_few_launches_and_the_frames_go_up_once_as_bytes(host_cuda, local_motion):
    found = counts.count(host_cuda, local_motion=local_motion)
    assert found.step <= 8 and found.tile <= (700 if local_motion else 533) and found.tuning <= 3100
    # Besides the frames there are the areas, or the first shifts, and constants.
    geometry, frames, *rest = sorted(found.uploads, reverse=True)
    assert frames == 3 * found.samples and geometry < (9 if local_motion else 5) * found.samples
    assert sum(rest) < found.samples / 4


@pytest.mark.parametrize("side", [2, 5, 16])
def test_the_ranges_of_shifts(side):
    shifts = noise(2, 2, 11, 14)
    assert_twins(lambda each: shift_ranges(each, side), shifts)
    block = shifts[1, :, : side + 1, : side + 1]
    assert shift_ranges(shifts, side)[1, 0, 0].tolist() == [*block.min(axis=(1, 2)), *block.max(axis=(1, 2))]


@pytest.mark.parametrize(("zoom", "cfa"), [(1, None), (2, None), (3, "GRBG")])
def test_the_upright_squares(zoom, cfa):
    turned = shaky_motion(3, (9, 14), np.random.default_rng(0))
    footprints = Motion.checked(turned, (9, 14), zoom).footprints()

    def products(image, weights):
        exact = Backend("reference").projector(footprints)
        exact.xp = xp = module_of(image)
        squares = UprightProjector(exact, zoom)
        squares = squares.on_mosaic(cfa) if cfa else squares
        squares.normal(weights)(image, out := xp.empty_like(image))
        return xp.stack([out, squares.back_project(squares.project(image))])

    assert_twins(products, noise(3, *footprints.output_shape), abs(noise(1, 3, 9, 14)))


def test_gradients():
    assert_twins(lambda planes: gradient_energy(planes, 2), noise(3, 9, 14))
    assert_twins(lambda planes: module_of(planes).stack(central_differences(planes, 1.5)), noise(3, 9, 14))


def test_the_next_tile_is_prepared_while_one_is_solved(small, monkeypatch):
    read, solve, ahead, waited = canvas.Canvas._cutout, canvas.solve_tile, threading.Semaphore(0), []

    def reading(*arguments):
        if threading.current_thread() is not threading.main_thread():
            ahead.release()
        return read(*arguments)

    def solving(core, problem, *rest):
        assert problem.footprints is not None
        waited.append(len(waited) == 3 or ahead.acquire(timeout=30))
        return solve(core, problem, *rest)

    monkeypatch.setattr(plan, "LARGEST_SIDE", 48)
    monkeypatch.setattr(canvas.Canvas, "_cutout", reading)
    monkeypatch.setattr(canvas, "solve_tile", solving)
    gpusr.reconstruct(*small[:2], method="stack", backend="gl-gather")
    assert waited == [True] * 4
