"""Error bars against dense inverses and closed forms."""

import math
from itertools import product

import numpy as np
import pytest
from fits import INFLOW, bars_at_start, kinds, velocity_reader
from mpi4py import MPI
from scipy.linalg import block_diag
from support import make_problem, series, whole

from thermoflow.uncertainty import posterior
from thermoflow.uncertainty.error_bars import error_bars
from thermoflow.uncertainty.laplace import Laplace
from thermoflow.uncertainty.patterns import PartialFactor

POINTS = [[x, y] for x, y in product([0.05, 0.3, 0.8], [0.15, 0.3, 0.45, 0.6, 0.85])]
SMALL = (f"measurements.piv.synthetic={{points={POINTS}}}", "solver.tolerance=1e-13")
SEARCHED = ("uncertainty.whole_up_to=0", "uncertainty.cutoff=1e-9")
POISEUILLE = """
mesh = { shape = "rectangle", size = [2, 1], cells = [4, 4] }
time = { scheme = "steady" }
flow = { model = "stokes", viscosity = 1 }
controls.rate = { initial = 1 }
truth = {}
uncertainty = {}

[boundaries]
ends = { on = ["left", "right"], velocity = ["6 * rate * y * (1 - y)", 0] }
walls = { on = ["top", "bottom"], velocity = [0, 0] }

[measurements.profile]
noise = 0.05
synthetic = { lower = [1, 0], upper = [1, 1], spacing = 0.1 }
"""
# The level is uniform, and rises by a step times the feed at each.
TANK = """
mesh = { shape = "rectangle", cells = 2 }
time = { end = 1.2, step = 0.1, scheme = "coupled" }
scalars.level = { diffusivity = 1, source = "feed" }
controls.feed = { initial = 1, deviation = 0.5, correlation_time = 0.3 }
quantities.held = { integrand = "level" }
totals.mean = "integral(held) / 1.2"
measurements.gauge = { field = "held", noise = 0.02, synthetic = { times = [0.3, 0.7] } }
solver.tolerance = 1e-13
truth = {}
uncertainty = {}
"""


def line_precision(cells, deviation, length):
    """That of a Matérn field on a unit line of quadratic elements, which is zero at both ends."""
    width, kappa = 1 / cells, math.sqrt(12) / length
    gamma = 1 / (deviation * kappa**1.5 * math.sqrt(math.sqrt(4 * math.pi) / math.gamma(1.5)))
    stiffness = np.array([[7, -8, 1], [-8, 16, -8], [1, -8, 7]]) / (3 * width)
    mass = np.array([[4, 2, -1], [2, 16, 2], [-1, 2, 4]]) * width / 30
    operator, lumped = np.zeros((2 * cells + 1,) * 2), np.zeros(2 * cells + 1)
    for nodes in (slice(2 * cell, 2 * cell + 3) for cell in range(cells)):
        operator[nodes, nodes] += gamma * (stiffness + kappa**2 * mass)
        lumped[nodes] += mass.sum(axis=1)
    inner = operator[1:-1, 1:-1]
    return inner / lumped[1:-1] @ inner


@pytest.fixture(scope="module")
def dense():
    """The deviations of the channel's controls, flow rate and power, from forward runs alone."""
    problem = make_problem(INFLOW, *SMALL)
    ordering, read = problem.controls.ordering, velocity_reader(problem, POINTS)
    start = whole(ordering, problem.controls.initial)
    free = np.flatnonzero(whole(ordering, problem.controls.upper) > 0)

    def outputs(vector):
        control = ordering.unsort(vector[ordering.stretch])
        found = series(problem, control)
        return np.concatenate([read(control).ravel(), found["flow_rate"], found["inlet_pressure"]])

    base = outputs(start)
    slopes = np.array([outputs(start + np.eye(len(start))[index]) - base for index in free]).T
    inflow = sum(
        np.kron(line_precision(4, deviation, 0.7), np.diag(component))
        for deviation, component in zip([0.5, 0.2], np.eye(2), strict=True)
    )
    measured, rate, pressure = slopes[:-2] / 0.02, slopes[-2], slopes[-1]
    covariance = np.linalg.inv(measured.T @ measured + block_diag(inflow, 1 / 2**2, 0))
    deviations, power = np.zeros(len(start)), base[-1] * rate + base[-2] * pressure
    deviations[free] = np.sqrt(np.diag(covariance))
    return deviations, np.sqrt(rate @ covariance @ rate), np.sqrt(power @ covariance @ power)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("method", "sets"),
    [("whole", ()), ("low_rank", SEARCHED), ("low_rank", (*SEARCHED, "uncertainty.samples=0"))],
    ids=["whole", "low rank by tangents", "low rank by adjoints"],
)
def test_linear_stokes_flow_matches_the_dense_inverse(dense, method, sets):
    problem, found = bars_at_start(INFLOW, *SMALL, *sets)
    (deviations, rate, power), entry = dense, found.entries["uncertainty"]
    assert entry["method"] == method
    assert whole(problem.controls.ordering, found.deviations) == pytest.approx(deviations, rel=1e-6)
    assert found.entries["deviations"]["suction"] == pytest.approx(deviations[-1:], rel=1e-6)
    assert entry["quantities"]["flow_rate"]["deviation"] == pytest.approx(rate, rel=1e-6)
    assert entry["totals"]["power"]["deviation"] == pytest.approx(power, rel=1e-6)


@pytest.mark.mpi
def test_a_search_that_is_cut_short_overstates_and_warns(dense):
    problem, found = bars_at_start(INFLOW, *SMALL, *SEARCHED, "uncertainty.max_rank=4")
    excess = whole(problem.controls.ordering, found.deviations) - dense[0]
    assert excess.min() > -1e-9
    assert excess.max() > 0.01
    assert "truncated" in kinds(found)


@pytest.mark.mpi
def test_the_map_of_a_large_field_comes_from_draws(monkeypatch):
    sets = ("mesh.cells=[4, 16]", "uncertainty.samples=0")
    problem, exact = bars_at_start(INFLOW, *SMALL, *sets, "uncertainty.whole_up_to=100")
    expected = whole(problem.controls.ordering, exact.deviations)
    monkeypatch.setattr(posterior.Posterior, "_has_cheap_variances", lambda *_: False)
    problem, drawn = bars_at_start(INFLOW, *SMALL, *sets)
    assert drawn.entries["uncertainty"]["products"] < 40
    assert "truncated" not in kinds(drawn)
    assert whole(problem.controls.ordering, drawn.deviations) == pytest.approx(expected, rel=0.12)


def test_the_search_finds_repeated_eigenvalues():
    random, comm = np.random.default_rng(0), MPI.COMM_SELF
    values = np.concatenate([[1e6] * 3, [5.0] * 9, 0.01 / np.arange(1, 189) ** 2])
    vectors, _ = np.linalg.qr(random.normal(size=(200, 200)))
    factor = PartialFactor()
    while factor.remainder > 0.1:
        direction = factor.next_direction(comm, lambda _: random.normal(size=200))
        factor = factor.extended(comm, direction, vectors @ (values * (direction @ vectors)))
    assert len(factor.rows) < 2 * (12 + 10)  # That is the cost of two randomised passes.
    assert factor.eigenpairs(comm)[0][:12] == pytest.approx(values[:12], rel=0.01)


@pytest.mark.mpi
@pytest.mark.parametrize(("window", "expected"), [("0", 0.28866), ("[0, 0.1]", 0.28988)])
def test_the_flow_rate_of_a_parabola_has_its_closed_form(window, expected):
    """It is 1 / sqrt(sum of (6 y (1 - y))^2), over ten midpoints or ten means."""
    _, found = bars_at_start(POISEUILLE, f"measurements.profile.window={window}")
    assert found.entries["deviations"]["rate"][0] / 0.05 == pytest.approx(expected, abs=5e-6)
    assert kinds(found) == []


@pytest.mark.parametrize("sets", [(), SEARCHED], ids=["whole", "low rank"])
def test_a_prior_that_is_lost_in_round_off_is_doubted(sets):
    few = "measurements.piv.synthetic={points=[[0.3, 0.4], [0.6, 0.8]]}"
    _, found = bars_at_start(INFLOW, few, "measurements.piv.noise=1e-11", *sets)
    assert "inexact_curvature" in kinds(found)


def test_a_control_that_no_measurement_sees_is_left_open():
    """The pressure takes up a uniform force, so the velocity does not show it."""
    _, found = bars_at_start(INFLOW, *SMALL, "controls.push={initial=1}")
    assert found.entries["deviations"]["push"] == [math.inf]
    assert found.bands.quantities["inlet_pressure"][1] == math.inf
    assert found.bands.quantities["flow_rate"][1] < 0.02
    assert kinds(found) == ["unidentifiable"]


@pytest.mark.mpi
def test_two_controls_with_one_effect_cannot_be_told_apart():
    inflow = "boundaries.ends.velocity=['6 * (rate + extra) * y * (1 - y)', 0]"
    quantities = "quantities={flow={integrand='outflow', on='right'}, share={value='extra'}}"
    _, found = bars_at_start(POISEUILLE, inflow, "controls.extra={initial=1}", quantities)
    entry = found.entries["uncertainty"]
    assert found.entries["deviations"] == {"extra": [math.inf], "rate": [math.inf]}
    (weak,) = entry["weak_combinations"]
    assert weak["weights"] == pytest.approx({"extra": 0.5**0.5, "rate": -(0.5**0.5)})
    assert entry["correlations"]["rate"]["extra"] == pytest.approx(-1)
    assert entry["quantities"]["flow"]["deviation"] == pytest.approx(0.28866 * 0.05, rel=1e-4)
    assert entry["quantities"]["share"]["deviation"] == math.inf
    assert kinds(found) == ["unidentifiable"]


@pytest.mark.mpi
def test_a_logarithmic_prior_gives_a_skewed_interval():
    prior = "controls.rate={initial=2, deviation=0.3, logarithmic=true}"
    _, found = bars_at_start(POISEUILLE, prior, "measurements.profile.noise=2")
    rate = found.entries["uncertainty"]["parameters"]["rate"]
    of_logarithm = (1 / 0.3**2 + 1 / 0.28866**2) ** -0.5
    assert rate["deviation"] == pytest.approx(2 * of_logarithm, rel=1e-4)
    ends = 2 * np.exp([-1.96 * of_logarithm, 1.96 * of_logarithm])
    assert [rate["lower"], rate["upper"]] == pytest.approx(ends, rel=1e-4)


@pytest.mark.mpi
def test_a_value_on_a_bound_is_doubted_and_a_held_one_is_certain():
    _, found = bars_at_start(POISEUILLE, "controls.rate.upper=1")
    assert kinds(found) == ["active_bound"]
    _, found = bars_at_start(POISEUILLE, "controls.rate.upper=1", "controls.rate.lower=1")
    assert found.entries["deviations"] == {"rate": [0]}
    assert kinds(found) == []


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("sets", "tolerance"),
    [
        ((), 1e-6),
        ((*SEARCHED, "checkpointing={schedule='revolve', snapshots=2}"), 1e-6),
        ((*SEARCHED, "uncertainty.samples=11"), 3 / math.sqrt(2 * 11)),
    ],
    ids=["whole", "low rank under revolve", "draws"],
)
def test_bands_in_time_are_those_of_conditioning_a_gaussian(sets, tolerance):
    _, found = bars_at_start(TANK, *sets)
    times, sums = 0.1 * np.arange(1, 13), 0.1 * np.tri(13, 12, k=-1)
    prior, gauges = 0.5**2 * np.exp(-np.abs(times - times[:, None]) / 0.3), sums[[3, 7]]
    gain = prior @ gauges.T @ np.linalg.inv(gauges @ prior @ gauges.T + 0.02**2 * np.eye(2))
    covariance = prior - gain @ gauges @ prior
    band, mean = np.sqrt(np.diag(sums @ covariance @ sums.T)), sums[1:].mean(axis=0)
    assert found.entries["deviations"]["feed"] == pytest.approx(np.sqrt(np.diag(covariance)))
    assert found.bands.series["held"] == pytest.approx(band, rel=tolerance)
    assert found.bands.quantities["held"][1] == pytest.approx(band[-1])
    assert found.bands.totals["mean"][1] == pytest.approx(np.sqrt(mean @ covariance @ mean))
    assert found.bands.state.max() == pytest.approx(band[-1], rel=tolerance)


def test_a_combination_counts_values_by_their_size_and_not_by_the_first_guess():
    """The level is t first + t (t + 0.1) second / 2, so the two are fitted by least squares."""
    sets = ("scalars.level.source=first + t * second", "measurements.gauge.noise=1e-3")
    controls = "controls={first={time='constant', initial=7}, second={time='constant', initial=3}}"
    problem = make_problem(TANK, *sets, controls, second_order=True)
    (weak,) = error_bars(Laplace(problem, np.array([2.0, 3.0]))).entries["uncertainty"][
        "weak_combinations"
    ]
    slopes = np.array([[t, t * (t + 0.1) / 2] for t in (0.3, 0.7)]) * [2, 3] / 1e-3
    variances, directions = np.linalg.eigh(np.linalg.inv(slopes.T @ slopes))
    assert weak["deviation"] == pytest.approx(variances[-1] ** 0.5, rel=1e-5)
    assert np.abs([*weak["weights"].values()]) == pytest.approx(np.abs(directions[:, -1]))
