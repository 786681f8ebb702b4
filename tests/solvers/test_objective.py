"""The objective of `auto`, under either kind of prior."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from gpusr.camera.units import FrameUnits
from gpusr.geometry.homography import translation
from gpusr.model.noise import Noise
from gpusr.priors.denoiser import Denoiser, DenoiserPrior
from gpusr.priors.edge_preserving import EdgePreservingPrior
from gpusr.solvers.objective import DataTerm, objective
from gpusr.solvers.reweighted import Descent, solve_auto
from models import model_of, whole_problem
from shots import cluster, shoot

BLURRING = Denoiser(lambda image, _: cv2.GaussianBlur(image, None, 0.6), FrameUnits(0, 1), False)


@pytest.mark.parametrize(
    "prior",
    [EdgePreservingPrior(0.5, [[1]], [1]), DenoiserPrior(BLURRING, 1, 0.02, 1, 2)],
    ids=["edges", "denoiser"],
)
def test_the_objective_falls_round_by_round(prior):
    places = cluster(6)
    reader, model = model_of(shoot(places, noise=0.02), translation(*places.T))
    sigma = 0.02 / reader.span
    model = model.with_sensor(noise=Noise([0, 1], [sigma**2] * 2, sigma))
    with whole_problem(reader, replace(model, prior=EdgePreservingPrior(0.5, [[1]], [1]))) as problem:
        weights = solve_auto(problem).weights
        image = problem.average(problem.weights)
        data_term = DataTerm(problem, weights, prior, image, problem.predicted(image))
        descent = Descent(image, prior, -np.inf, momentum=0)
        values = [objective(problem, weights, prior, image)]
        for _ in range(5):
            descent.advance(data_term)
            values.append(objective(problem, weights, prior, descent.image))
    assert values[-1] < 0.95 * values[0]
    if isinstance(prior, EdgePreservingPrior):  # ADMM may overshoot on its way.
        assert (np.diff(values) < 0).all()


def test_the_form_has_the_gradient_of_the_penalty():
    """By central differences along the gradient itself. The form's links only approximate the potential."""
    image = cv2.resize(shoot(cluster(1), noise=0.01)[0], None, fx=2, fy=2, interpolation=cv2.INTER_CUBIC)[
        None
    ]
    scale = np.full(image.shape[1:], 0.03, np.float32)
    prior = EdgePreservingPrior(0.5, [[1]], [1])
    gradient = np.zeros_like(image)
    prior.around(image, scale).add_product(gradient, image)
    higher, lower = (prior.penalty(image + step * gradient, scale) for step in (0.01, -0.01))
    assert (higher - lower) / 0.02 == pytest.approx(2 * np.sum(gradient**2), rel=0.15)
