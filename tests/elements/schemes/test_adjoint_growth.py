"""The warning for an adjoint that grows backward in time."""

import numpy as np
import pytest
from support import QUIET, make_problem, run

from thermoflow.optimize.local_problem import LocalProblem
from thermoflow.optimize.state import Iteration, OptimizerState

# Kolmogorov's flow, which is chaotic at this viscosity and steady at 20 times as much.
KOLMOGOROV = """
mesh = { shape = "rectangle", size = "2 * pi", cells = 16, periodic = ["x", "y"] }
time = { end = 120, step = 0.2, scheme = "projection" }
controls.push = { time = "constant", initial = 0.5 }
objective.energy.integrand = "dot(velocity, velocity)"
optimizer.max_iterations = 0
[flow]
viscosity = 0.005
elements = "equal_order"
force = ["push * sin(2 * y)", 0]
initial = ["sin(y + 1)", "cos(x) + sin(2 * x)"]
"""


def kinds(*overrides):
    problem = make_problem(KOLMOGOROV, *overrides)
    problem.gradient(problem.controls.initial)
    return [doubt.kind for doubt in problem.iterations.doubts.take_new()]


def test_a_chaotic_flow_gets_a_warning_with_remedies(tmp_path):
    (case := tmp_path / "case.toml").write_text(KOLMOGOROV)
    warnings = run("optimize", case, tmp_path / "run", *QUIET)["warnings"]
    (message,) = [
        warning["message"] for warning in warnings if warning["kind"] == "unstable_adjoint"
    ]
    assert "settled flow" in message and "coarser mesh" in message


@pytest.mark.mpi
def test_the_ranks_agree_on_it():
    assert kinds() == ["unstable_adjoint"]


@pytest.mark.parametrize(
    "settings",
    [
        ("flow.viscosity=0.5",),
        ("time.end=4",),
        # The source grows backward by far more than a thousandfold, and the adjoint with it.
        (
            "flow.viscosity=0.5",
            "time.end=20",
            "objective.energy.integrand='exp(-t) * velocity[0]^2'",
        ),
        # A pressure reaches the velocity's adjoint divided by the step.
        (
            "time.end=2e-4",
            "time.step=1e-5",
            "objective.energy={value='pressure', at=[1, 2], when='end'}",
        ),
    ],
)
def test_a_flow_that_is_stable_or_a_run_that_is_short_gets_none(settings):
    assert kinds(*settings) == []


@pytest.mark.parametrize(("before", "expected"), [(0, []), (1e30, ["unstable_adjoint"])])
def test_a_trial_that_is_rejected_gets_none(before, expected):
    problem = make_problem(KOLMOGOROV)
    start = 0.9 * problem.controls.initial
    state = OptimizerState(start, -np.ones(1), [Iteration(before, 1.0, {})])
    local = LocalProblem(problem, state)
    local.evaluate(local.here.position / 0.9, with_slope=True)
    assert [doubt.kind for doubt in problem.iterations.doubts.take_new()] == expected
