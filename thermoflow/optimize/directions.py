"""Search directions of the first-order methods, in TAO's variables and within the free ones."""

from collections.abc import Callable, Sequence

import numpy as np
from firedrake.petsc import PETSc

from thermoflow.adjoint.stepper import Array
from thermoflow.optimize.local_problem import LocalProblem
from thermoflow.schemes.options import temporary_options
from thermoflow.schemes.variables import wrap

Pairs = Sequence[tuple[Array, Array]]


def search_direction(local: LocalProblem) -> Array:
    settings, slope = local.problem.case.optimizer, local.slope * local.free
    pairs = [
        (local.to_step(change) * local.free, local.to_slope(gradient_change) * local.free)
        for change, gradient_change in local.state.pairs[-settings.pairs :]
    ]
    dot = local.dot
    pairs = [(s, y) for s, y in pairs if dot(s, y) > 1e-8 * (dot(s, s) * dot(y, y)) ** 0.5]
    direction = _METHODS[settings.method](local, pairs, slope) if pairs else -slope
    blocked = np.where(direction > 0, local.upper <= 0, local.lower >= 0)
    direction = np.where(blocked, 0, direction)
    if not dot(direction, slope) < 0:
        direction = -slope
    if settings.step_rule == "gauss_newton":
        # Formula (4.1) of Song, Yuan and Yue: the minimum along the direction, the flow linearised.
        curvature = local.gauss_newton_curvature(direction)
        direction *= -dot(direction, slope) / curvature if curvature > 0 else 1
    return direction


def feed(matrix: PETSc.Mat, points: Pairs) -> None:
    """Show a limited-memory matrix a sequence of points and their gradients."""
    for point in points:
        vecs = [wrap(each.copy(), matrix.comm) for each in point]
        matrix.updateLMVM(*vecs)
        for vec in vecs:
            vec.destroy()


def _lbfgs(local: LocalProblem, pairs: Pairs, slope: Array) -> Array:
    """TAO's limited-memory matrix, rebuilt from the pairs since it cannot be saved."""
    comm, direction = local.problem.comm, np.zeros_like(slope)
    vecs = wrap(-slope, comm), wrap(direction, comm)
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes([vecs[0].getSizes()] * 2)
    matrix.setType("lmvmbfgs")
    options = {"mat_lmvm_hist_size": len(pairs), "mat_lmvm_scale_type": "scalar", "mat_lmvm_eps": 0}
    with temporary_options(options) as prefix:
        matrix.setOptionsPrefix(prefix)
        matrix.setFromOptions()
    matrix.setUp()
    # Walking back from the origin keeps the latest, smallest steps free of cancellation.
    points = [(np.zeros_like(slope), np.zeros_like(slope))]
    for step, change in reversed(pairs):
        points.insert(0, (points[0][0] - step, points[0][1] - change))
    feed(matrix, points)
    matrix.solve(*vecs)
    for each in (matrix, *vecs):
        each.destroy()
    return direction


def _steepest_descent(local: LocalProblem, pairs: Pairs, slope: Array) -> Array:
    """The first trial has Barzilai and Borwein's length."""
    step, change = pairs[-1]
    return -slope * local.dot(step, change) / local.dot(change, change)


def _nonlinear_cg(local: LocalProblem, pairs: Pairs, slope: Array) -> Array:
    """Hestenes and Stiefel's formula, restarting where its coefficient is negative."""
    step, change = pairs[-1]
    curvature = local.dot(step, change)
    direction = max(0, local.dot(slope, change) / curvature) * step - slope
    return direction * curvature / local.dot(change, change)


_METHODS: dict[str, Callable[[LocalProblem, Pairs, Array], Array]] = {
    "lbfgs": _lbfgs,
    "nonlinear_cg": _nonlinear_cg,
    "steepest_descent": _steepest_descent,
}
