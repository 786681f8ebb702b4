"""The paper's estimate: x₀ + δ, where δ minimises ‖A δ − (b − A x₀)‖² + λ‖δ‖² and x₀ is the average."""

import numpy as np

from ..operators.projector import LinearMap
from ..runtime.arrays import Array, HostArray, to_host
from .linear.conjugate_gradients import conjugate_gradients
from .linear.preconditioner import preconditioner
from .problem import Problem, Watcher

PAPER_DAMPING = 0.05
# Of AᵀA, as a share of its strongest: what turns an entry of the residual into that pixel's error.
WEAKEST_RESPONSE = 0.0125
SOLVERS = ("cg", "lsqr", "lbfgs")


def solve_paper(
    problem: Problem, damping: float, solver: str, tolerance: float, iterations: int, watch: Watcher
) -> tuple[Array, list[float]]:
    """The image, and the norm of the objective's gradient on the way there."""
    projector = problem.projector
    xp = problem.projector.xp
    image = problem.average(problem.weights)
    residual = projector.project(image).astype(np.float32, copy=False)
    xp.subtract(problem.data, residual, out=residual)
    weighted = xp.multiply(residual, problem.weights, out=None if solver == "lsqr" else residual)
    descent = projector.back_project(weighted).astype(np.float32, copy=False)
    del weighted
    normal = projector.normal(problem.weights, iterations)
    scratch = xp.empty_like(image)

    def apply(vector: Array, out: Array) -> None:
        normal(vector, out)
        out += xp.multiply(vector, damping, out=scratch)

    if solver == "cg":
        del residual
        weakest = max(damping, WEAKEST_RESPONSE * problem.job.depth / problem.zoom**2)
        history = conjugate_gradients(
            apply,
            descent,
            image,
            iterations=iterations,
            tolerance=tolerance,
            # Bounding each pixel's error, not only their norm, makes tiles agree everywhere.
            ceiling=2 * tolerance * weakest,
            precondition=preconditioner(
                problem, problem.density(problem.weights), 1, [damping] * len(image), reach=2
            ),
            after_step=lambda fraction: watch(fraction, lambda: image),
        )
        return image, history
    start = float(xp.linalg.norm(descent.ravel()))
    if not start:
        return image, [0.0]
    if solver == "lsqr":
        change = _lsqr(problem, residual, image.shape, damping, tolerance, iterations)
    else:
        change = start * _lbfgs(problem, apply, descent / start, tolerance, iterations)
    change = xp.asarray(change.reshape(image.shape), np.float32)
    left = xp.empty_like(image)
    apply(change, left)
    return image + change, [start, float(xp.linalg.norm((descent - left).ravel()))]


def _lsqr(
    problem: Problem,
    residual: Array,
    shape: tuple[int, ...],
    damping: float,
    tolerance: float,
    iterations: int,
) -> HostArray:
    from scipy.sparse.linalg import LinearOperator, lsqr

    projector = problem.projector
    xp = problem.projector.xp
    root = xp.sqrt(problem.weights)
    matrix = LinearOperator(
        (residual.size, int(np.prod(shape))),
        matvec=lambda x: to_host(root * projector.project(xp.asarray(x.reshape(shape), np.float32))).ravel(),
        rmatvec=lambda y: to_host(
            projector.back_project(root * xp.asarray(y.reshape(residual.shape), np.float32))
        ).ravel(),
        dtype=np.float64,
    )
    # LSQR measures its gradient against ‖A‖‖r‖, which is larger than the first gradient.
    target = to_host(root * residual).ravel().astype(np.float64)
    return np.asarray(
        lsqr(matrix, target, damp=np.sqrt(damping), atol=tolerance / 30, btol=0, iter_lim=iterations)[0]
    )


def _lbfgs(
    problem: Problem, apply: LinearMap, descent: Array, tolerance: float, iterations: int
) -> HostArray:
    """For a `descent` of norm 1, so that the stopping rule does not depend on the data's scale."""
    from scipy.optimize import minimize

    xp = problem.projector.xp
    target = to_host(descent).ravel()
    product = descent.copy()

    def objective(change: HostArray) -> tuple[float, HostArray]:
        apply(xp.asarray(change.reshape(descent.shape), np.float32), product)
        gradient = to_host(product).ravel().astype(np.float64) - target
        return float(change @ (gradient - target)) / 2, gradient

    options = {"maxiter": iterations, "ftol": 0, "gtol": tolerance / np.sqrt(target.size)}
    return np.asarray(
        minimize(objective, np.zeros(target.size), jac=True, method="L-BFGS-B", options=options).x
    )
