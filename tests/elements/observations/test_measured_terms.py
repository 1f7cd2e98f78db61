"""The terms of `[measurements]`: what the model predicts for each value, and the derivatives."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import quad
from support import make_problem, relative_error

from thermoflow.case.sections.time import Time
from thermoflow.case.timing.exposure import step_weights
from thermoflow.elements.observations.measured.loss import Loss
from thermoflow.problem.taylor import random_direction, run_taylor_test

# The flow is u = 6 Q y (1 - y), which its elements hold exactly.
CHANNEL = """
mesh = { shape = "rectangle", size = [2, 1], cells = [8, 4] }
time = { scheme = "steady" }
flow = { viscosity = 0.1, elements = "taylor_hood" }
controls.rate = { initial = 1 }
solver.tolerance = 1e-12

[boundaries]
inlet = { on = "left", velocity = ["6 * rate * y * (1 - y)", 0] }
wall = { on = ["top", "bottom"], velocity = [0, 0] }
outlet = { on = "right", velocity = ["6 * rate * y * (1 - y)", 0] }
"""
# The level is t feed (x^2 + x y), likewise.
RAMP = """
mesh = { shape = "rectangle", cells = 4 }
time = { end = 1, step = 0.25, scheme = "coupled" }
scalars.level = { diffusivity = 0, source = "feed * (x^2 + x * y)" }
controls.feed = { time = "constant", initial = 2 }
quantities.held = { integrand = "level" }
solver.tolerance = 1e-13
"""
PULSING = """
mesh = { shape = "rectangle", size = [2, 1], cells = [4, 3] }
time = { end = 0.5, step = 0.1, scheme = "coupled" }
flow = { viscosity = 0.05, force = "push" }
controls.rate = { initial = "1 + t" }
controls.push = { on = "domain", time = "constant", initial = ["y", "x * y"] }
quantities.energy = { integrand = "dot(velocity, velocity)" }
quantities.speed = { value = "sqrt(1 + energy)" }
averages.mean_velocity = { value = "velocity" }
solver.tolerance = 1e-13
truth.changes = { controls.rate.initial = "1.5 - t" }

[boundaries]
inlet = { on = "left", velocity.flow_rate = "rate" }
wall = { on = ["top", "bottom"], velocity = [0, 0] }
outlet = { on = "right", velocity = { resistance = 2, compliance = 0.1, distal_resistance = 3 } }

[measurements.scan]
venc = 1.6
snr = 5
correlation = 0.5
exposure = 0.15
period = 0.4
synthetic = { lower = [0, -0.1], upper = [2, 1.1], spacing = 0.4, interval = 0.13, missing = 0.2 }

[measurements.gauge]
field = "pressure"
noise = 0.5
synthetic = { points = [[0.3, 0.4], [1.5, 0.5]], times = [0, 0.25, 0.33] }

[measurements.meter]
field = "speed"
noise = 0.02
synthetic = { interval = 0.07 }

[measurements.cuff]
field = "outlet_pressure"
noise = 0.3
exposure = 0.2
synthetic = { interval = 0.1 }

[measurements.mean]
field = "mean_velocity"
noise = 0.02
synthetic = { points = [[1, 0.5]] }
"""


def write_table(folder, heading, rows):
    path = folder / "values.csv"
    if MPI.COMM_WORLD.rank == 0:
        np.savetxt(path, rows, delimiter=",", header=heading, comments="")
    MPI.COMM_WORLD.barrier()
    return path


def measured(case, path, keys, *overrides):
    return make_problem(case, f"measurements.seen={{file='{path}', {keys}}}", *overrides)


def recorded(problem):
    """The summary's entry and the arrays of the first table, whole."""
    extra, *_ = problem.extras()
    kept = extra.blank()
    for step, _ in problem.simulate(problem.controls.initial):
        extra.record(step, kept)
    entry, arrays = extra.conclude(kept, None)
    return entry, {
        name.removeprefix("measured_seen"): np.concatenate(problem.comm.allgather(array.values))
        for name, array in arrays.items()
        if array.shared
    }


def profile(y):
    return 6 * y * (1 - y)


@pytest.mark.mpi
def test_points_count_once_and_invalid_values_not_at_all(shared_folder):
    rows = [
        [0.5, 0.25, 1.0, 0.1],  # a vertex
        [1.0, 0.6, np.nan, np.nan],
        [1.3, 0.5, 1.2, -0.2],
        [2.0, 0.9, 0.4, 0.0],  # on the outlet
        [2.5, 0.5, 9.0, 9.0],  # outside
    ]
    path = write_table(shared_folder, "x,y,u,v", rows)
    problem = measured(CHANNEL, path, "noise=[0.1, 0.2], model_error=0.05")
    _, y, u, v = np.array(rows)[[0, 2, 3]].T
    expected = np.sum((profile(y) - u) ** 2 / 0.0125 + v**2 / 0.0425) / 2
    assert problem.terms(problem.controls.initial) == pytest.approx({"seen": expected})
    entry, arrays = recorded(problem)
    assert entry == pytest.approx({"values": 6, "misfit_ratio": expected / 3})
    assert arrays["_position"] == pytest.approx(np.array(rows)[[0, 2, 3], :2])
    assert ["2 of its 8 valid values lie outside" in note.message for note in problem.notes] == [
        True
    ]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("weighting", "weight", "reach"),
    [
        ("box", lambda s: 1, 0.5),
        ("gaussian", lambda s: np.exp(-4 * np.log(2) * s**2), 1.5),
        ("sinc", np.sinc, 2),
    ],
)
def test_a_window_gives_the_weighted_mean(shared_folder, weighting, weight, reach):
    path = write_table(shared_folder, "x,y,u,v", [[0.9, 0.45, 0, 0], [1.2, 0.55, 0, 0]])
    _, arrays = recorded(measured(CHANNEL, path, f"noise=1, window=0.2, weighting='{weighting}'"))
    total, _ = quad(weight, -reach, reach)
    mean = quad(lambda s: weight(s) * profile(0.45 + 0.2 * s), -reach, reach)[0] / total
    assert arrays["_fit"] == pytest.approx(np.array([[mean, 0], [mean, 0]]), abs=1e-4)


@pytest.mark.mpi
@pytest.mark.parametrize(("outside", "width"), [("still", 0.8), ("ignored", 0.6)])
def test_a_window_may_reach_beyond_a_wall_but_not_an_opening(shared_folder, outside, width):
    rows = [[1, 0.2, 0, 0], [0.05, 0.5, 0, 0], [1, -0.1, 0, 0]]
    path = write_table(shared_folder, "x,y,u,v", rows)
    keys = f"noise=1, window=[0.2, 0.8], outside='{outside}'"
    _, arrays = recorded(measured(CHANNEL, path, keys))
    assert arrays["_position"] == pytest.approx(np.array([[1, 0.2]]))
    assert arrays["_fit"][0, 0] == pytest.approx(quad(profile, 0, 0.6)[0] / width, rel=2e-3)


@pytest.mark.mpi
def test_a_thick_tilted_sheet_sees_the_components_in_its_plane(shared_folder):
    box = """
    mesh = { shape = "box", cells = 2 }
    time = { end = 1, step = 1, scheme = "coupled" }
    flow = { model = "vector_diffusion", viscosity = 1, initial = ["z^2", "x", "y * z"] }
    boundaries.all = { on = ["left", "right", "top", "bottom", "front", "back"], velocity = [
        "z^2", "x", "y * z"] }
    """
    path = write_table(shared_folder, "x,y,t,u,v", [[0.1, 0.2, 0, 0, 0]])
    keys = "noise=1, thickness=0.3, origin=[0.4, 0.3, 0.2], axes=[[1, 0, 0], [0, 0.6, 0.8]]"
    _, arrays = recorded(measured(box, path, keys))
    x, y, z = 0.5, 0.3 + 0.2 * 0.6, 0.2 + 0.2 * 0.8
    spread = 0.3**2 / 12  # The variance along the normal, which is (0, -0.8, 0.6).
    expected = [z**2 + 0.36 * spread, 0.6 * x + 0.8 * (y * z - 0.48 * spread)]
    assert arrays["_fit"][0] == pytest.approx(expected)


@pytest.mark.mpi
def test_tracked_particles_are_each_compared_at_their_own_time(shared_folder):
    x, y, t = np.random.default_rng(0).random((3, 200))
    path = write_table(shared_folder, "x,y,t,value", np.c_[x, y, t, 3 * t * (x * x + x * y)])
    problem = measured(RAMP, path, "field='level', noise=0.1")
    size = np.sum((t * (x * x + x * y) / 0.1) ** 2)
    control = problem.controls.initial
    assert problem.objective(control) == pytest.approx(size / 2)
    assert problem.comm.allreduce(problem.gradient(control).sum()) == pytest.approx(-size)
    assert problem.gauss_newton_curvature(control, control) == pytest.approx(4 * size)


@pytest.mark.mpi
def test_a_gated_curve_is_compared_with_the_last_period(shared_folder):
    path = write_table(shared_folder, "t,value", [[0.1, 0], [0.45, 0], [1.3, 0]])
    _, arrays = recorded(measured(RAMP, path, "field='held', noise=1, period=0.5, exposure=0.2"))
    # The second exposure runs from 0.85 to 1, and on from 0.5 to 0.55.
    mean_times = [0.6, (0.15 * 0.925 + 0.05 * 0.525) / 0.2, 0.8]
    assert arrays["_fit"][:, 0] == pytest.approx(2 * (1 / 3 + 1 / 4) * np.array(mean_times))


def test_a_measured_pressure_is_doubted_unless_a_boundary_sets_its_level(shared_folder):
    path = write_table(shared_folder, "x,y,value", [[1, 0.5, 3]])
    keys = "field='pressure', noise=1"
    (note,) = measured(CHANNEL, path, keys).notes
    assert "no boundary sets the level" in note.message
    assert not measured(CHANNEL, path, keys, "boundaries.outlet.velocity={traction=0}").notes


@pytest.mark.parametrize("exposure", [0, 0.03, 0.37])
def test_the_weights_in_time_are_those_of_straight_lines_between_steps(exposure):
    random, times = np.random.default_rng(1), np.linspace(0, 1, 11)
    levels, moments = random.normal(size=11), np.array([0.2, 0.5, 0.777, 1 - exposure / 2])
    weights = step_weights(Time(end=1, step=0.1), moments, exposure, None)
    instants = moments[:, None] + exposure * (np.arange(20_000) + 0.5 - 10_000) / 20_000
    assert weights @ levels == pytest.approx(np.interp(instants, times, levels).mean(axis=1), 1e-6)


def test_the_losses_are_those_of_the_textbooks():
    residuals, sigma = np.array([[0.3, -0.9, 2.6], [0.5, np.nan, -0.1]]), 0.2
    valid = residuals[np.isfinite(residuals)]

    def value(**options):
        return Loss(-residuals, np.full((2, 3), sigma), **options).value(np.zeros((2, 3)))

    periodic = (1 - np.cos(np.pi * valid / 1.5)) * (1.5 / (np.pi * sigma)) ** 2
    assert value(venc=np.full(3, 1.5)) == pytest.approx(periodic.sum())
    assert value(huber=2) == pytest.approx(1.5**2 / 2 + 7 + 24 + 3 + 0.5**2 / 2)
    correlated = 0
    for row in (residuals[0], residuals[1, [0, 2]]):
        covariance = sigma**2 * (0.5 + 0.5 * np.eye(len(row)))
        correlated += row @ np.linalg.solve(covariance, row) / 2
    assert value(correlation=0.5) == pytest.approx(correlated)


def test_the_derivatives_of_a_robust_periodic_loss_agree_with_differences():
    measured, predicted, change = np.random.default_rng(2).normal(size=(3, 40, 3))
    measured[::7, 1] = np.nan
    loss = Loss(measured, np.full((40, 3), 0.3), np.array([1.5, 2, 1]), 0.4, huber=2)
    ahead, behind = predicted + 1e-6 * change, predicted - 1e-6 * change
    slope = (loss.value(ahead) - loss.value(behind)) / 2e-6
    assert np.vdot(loss.gradient(predicted), change) == pytest.approx(slope, rel=1e-6)
    bend = (loss.gradient(ahead) - loss.gradient(behind)) / 2e-6
    assert loss.hessian_product(predicted, change, False) == pytest.approx(bend, abs=1e-6)
    assert np.vdot(loss.hessian_product(predicted, change, True), change) > 0


@pytest.mark.mpi
@pytest.mark.parametrize(
    "sets",
    [
        (),
        ("time.scheme=projection", "cycle={period=0.5, beats=2}"),
    ],
)
def test_every_kind_of_measurement_has_exact_derivatives(sets):
    problem = make_problem(PULSING, *sets, second_order=True)
    control = problem.controls.initial
    assert min(problem.terms(control).values()) > 0.5
    test = run_taylor_test(problem, control, random_direction(problem, control))
    assert test.order(1) >= 1.9 and test.order(2) >= 2.8


@pytest.mark.mpi
def test_replayed_steps_count_once_and_gauss_newton_is_its_own_curvature():
    problem = make_problem(PULSING, second_order=True)
    control = problem.controls.initial
    direction = random_direction(problem, control)

    def derivatives():
        exact, plain = (problem.hessian_product(control, direction, flag) for flag in (False, True))
        return problem.gradient(control), exact, plain

    stored = derivatives()
    curvature = problem.gauss_newton_curvature(control, direction)
    assert problem.controls.dot(stored[2], direction) == pytest.approx(curvature, rel=1e-8)

    problem.sweeps.plan = type(problem.plan)("revolve", steps=5, snapshots=2)
    problem.objective(2 * control)
    for found, expected in zip(derivatives(), stored, strict=True):
        assert relative_error(problem, found, expected) < 1e-8
