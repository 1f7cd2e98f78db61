"""Gaussian priors on controls: their statistics, their derivatives, and fits in their metric."""

import numpy as np
import pytest
from scipy.special import kv
from support import CASES, SOD_TUBE, load_case, make_problem, optimise, orders

from thermoflow.core.errors import CaseError
from thermoflow.problem.priors.correlations import TimeCorrelation
from thermoflow.problem.taylor import random_direction, run_taylor_test

INFLOW = CASES / "unknown_inflow.toml"
HEATING = """
mesh = { shape = "rectangle", cells = 3 }
time = { end = 1, step = 0.25, scheme = "coupled" }
scalars.heat = { diffusivity = "conduction", source = "heating" }
objective.miss = { integrand = "(heat - x)^2" }
solver.tolerance = 1e-13

[controls.heating]
on = "domain"
initial = "1 + x * t"
prior = "y"
deviation = 2
correlation_length = 0.5
correlation_time = 0.4

[controls.conduction]
time = "constant"
initial = 0.5
prior = 0.3
deviation = 0.7
logarithmic = true
"""
STEADY_HEATING = """
mesh = { shape = "rectangle", cells = "count" }
time = { scheme = "steady" }
scalars.heat = { diffusivity = 1, source = "heating" }
boundaries.cold = { on = "left", heat = 0 }
controls.heating = { on = "domain", deviation = 3, correlation_length = 0.3 }
"""
WALL_HEATING = """
mesh = { shape = "box", cells = ["count", "count", 1] }
time = { scheme = "steady" }
scalars.heat = { diffusivity = 1 }
boundaries.hot = { on = "front", heat = "heating" }
controls.heating = { on = "front", deviation = 3, correlation_length = 0.3 }
"""


def covariances_with(problem, point):
    """The prior covariance of `heating` at the node nearest a point with all nodes; and where."""
    control, prior = problem.controls["heating"], problem.controls.priors["heating"]
    points = np.concatenate(problem.comm.allgather(control.coordinates[:, :2]))
    nearest = points[np.linalg.norm(points - point, axis=1).argmin()]
    unit = 1.0 * (control.coordinates[:, :2] == nearest).all(axis=1).reshape(control.shape)
    column = prior.root_product(unit, prior.transposed_root_product(unit, unit))
    distances = np.linalg.norm(points - nearest, axis=1)
    return np.concatenate(problem.comm.allgather(column.ravel())), distances


@pytest.mark.parametrize(
    "case",
    [pytest.param(STEADY_HEATING, marks=pytest.mark.mpi), WALL_HEATING],
    ids=["domain", "boundary"],
)
def test_a_field_has_the_covariance_of_matern(case):
    errors = []
    for count in (8, 16, 32):
        problem = make_problem(case, f"parameters.count={count}")
        found, distances = covariances_with(problem, [0.5, 0.5])
        scaled = np.sqrt(8) / 0.3 * distances.clip(min=1e-12)
        errors.append(np.abs(found / 9 - scaled * kv(1, scaled))[distances < 0.31].max())
    assert errors[-1] < 0.04
    assert (orders(errors) > 1.3).all()  # The variance converges as h^2 log(h).
    # Without the Robin term, the variance would double at an edge.
    found, distances = covariances_with(problem, [0.5, 0.0])
    assert np.sqrt(found[distances.argmin()]) == pytest.approx(3, rel=0.1)


@pytest.mark.mpi
def test_a_bend_in_a_boundary_is_no_edge():
    sides = "['bottom', 'right']"
    mesh = "mesh={shape='rectangle', cells=16}"
    problem = make_problem(
        WALL_HEATING, mesh, f"boundaries.hot.on={sides}", f"controls.heating.on={sides}"
    )
    for point in ([0.5, 0], [1, 0]):
        found, distances = covariances_with(problem, point)
        assert np.sqrt(found[distances.argmin()]) == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize("periodic", [False, True])
def test_the_correlation_in_time_is_exponential(periodic):
    times = np.arange(6) / 4 if periodic else np.array([0, 0.1, 0.5, 0.6, 1.3, 1.5])
    gaps = np.abs(times - times[:, None])
    expected = np.exp(-gaps / 0.7)
    if periodic:
        expected = (expected + np.exp((gaps - 1.5) / 0.7)) / (1 + np.exp(-1.5 / 0.7))
    correlation, identity = TimeCorrelation(times, 0.7, periodic), np.eye(6)
    covariance = correlation.colour(correlation.colour(identity, transpose=True))
    assert covariance == pytest.approx(expected, abs=1e-12)
    precision = correlation.whiten(correlation.whiten(identity), transpose=True)
    assert precision @ expected == pytest.approx(identity, abs=1e-12)


@pytest.mark.mpi
def test_the_terms_of_priors_have_exact_derivatives():
    problem = make_problem(HEATING, second_order=True)
    control = problem.controls.initial
    expected = (np.log(0.5 / 0.3) / 0.7) ** 2 / 2
    assert problem.terms(control)["conduction_prior"] == pytest.approx(expected)
    for names in (["heating_prior"], ["conduction_prior", "miss"]):  # The first hides the others.
        factors = {name: float(name in names) for name in problem.cost.names}
        problem.restate(problem.source, factors, None)
        direction = random_direction(problem, control)
        test = run_taylor_test(problem, control, direction)
        assert test.order(1) >= 1.9
        assert test.passes(1) and test.passes(2)
        product = problem.hessian_product(control, direction, gauss_newton=True)
        curvature = problem.gauss_newton_curvature(control, direction)
        assert curvature == pytest.approx(problem.controls.dot(direction, product))


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["lbfgs", "newton_cg"])
def test_a_fit_takes_few_passes_on_any_mesh(method):
    """There are 40 measured values, however many the inflow has."""
    for cells in (4, 32):
        sets = (f"mesh.cells=[4, {cells}]", f"optimizer.method={method}")
        problem = make_problem(INFLOW, *sets, second_order=True)
        history = optimise(problem).history
        assert history[-1].gradient_norm <= 1e-6 * history[0].gradient_norm
        assert problem.sweeps.counts["adjoint"] + problem.sweeps.counts["second_adjoint"] < 80


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("controls.heating={on='domain', time='constant', deviation=1}", "length: missing"),
        ("controls.conduction.time=steps", "conduction.correlation_time: missing"),
        ("controls.conduction.correlation_time=1", "correlation_time: the control is constant"),
        ("controls.conduction.correlation_length=1", "correlation_length: the control is uniform"),
        ("controls.conduction={logarithmic=true}", "logarithmic: it belongs to a prior"),
        ("controls.conduction.deviation=0", "conduction.deviation"),
        ("controls.conduction.deviation=[1, 2]", "deviation: the control has 1 component"),
        ("controls.conduction.initial=0", "initial: a `logarithmic` control is positive"),
        ("objective.heating_prior={integrand='heat'}", "it adds the term heating_prior"),
    ],
)
def test_a_prior_that_makes_no_sense_is_refused(change, message):
    with pytest.raises(CaseError, match=message):
        make_problem(HEATING, change)


@pytest.mark.parametrize(
    ("case", "change", "message"),
    [
        (INFLOW, "controls.inflow={on='left', initial=[1, 0]}", "inflow.deviation: missing"),
        (INFLOW, "constraints.rate={value='flow_rate', equals=1}", "cannot allow for"),
        (INFLOW, "quantities.push_deviation={integrand=1}", "needs the name 'push_deviation'"),
        (SOD_TUBE, "uncertainty={}", "error bars need finite elements"),
    ],
)
def test_error_bars_that_cannot_be_had_are_refused(case, change, message):
    with pytest.raises(CaseError, match=message):
        load_case(case, change)
