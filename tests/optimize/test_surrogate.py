"""Gradients from a coarse variant, and gradients over the last beats alone."""

import numpy as np
import pytest
from chamber import assert_taylor_orders
from support import CASES, QUIET, load_case, make_problem, results, run, summary, thermoflow

from thermoflow.case.data.variants import check_variants
from thermoflow.core.errors import CaseError

# On any mesh the heat is a + b x times `gain`, which the variant has wrong.
ROD = """
mesh = { shape = "rectangle", cells = 3 }
time = { end = 4, step = 1, scheme = "coupled" }
parameters.gain = 1
scalars.heat = { diffusivity = 1e9, degree = 1 }
boundaries.left = { on = "left", heat = "gain * a" }
boundaries.right = { on = "right", heat = "gain * (a + b)" }
controls = { a = { time = "constant" }, b = { time = "constant" } }
objective.miss = { integrand = "(heat - 3 * x^2)^2", when = "end" }

[surrogate]
changes = { parameters.gain = 1.2, mesh.cells = 2, time.step = 2 }
tolerance = 1e-5
max_corrections = 25
"""
CAPPED = "constraints.cap={value='heat', at=[1, 0.5], upper=2, tolerance=1e-3}"
# Each step keeps 4/5 of the level, and adds a fifth of the feed.
TANK = """
mesh = { shape = "rectangle", cells = 2 }
time = { end = 1, step = 0.25, scheme = "coupled" }
cycle = { period = 1, beats = 6, gradient_beats = 1, tolerance = 1e-4 }
scalars.level = { diffusivity = 1, source = "feed - level", degree = 1 }
controls.feed = { time = "constant", initial = 1 }
objective.miss = { integrand = "(level - 2)^2 / 2", when = "end" }
"""


@pytest.fixture
def rod(tmp_path):
    (path := tmp_path / "rod.toml").write_text(ROD)
    return path


def optimum(folder):
    return [results(folder)[name].item() for name in "ab"]


@pytest.mark.parametrize(("sets", "expected"), [((), [-0.5, 3]), ((CAPPED,), [-0.25, 2.25])])
def test_it_finds_the_fine_optimum_and_not_the_variants(rod, tmp_path, sets, expected):
    found = run("optimize", rod, tmp_path / "run", *sets, "output.fields=false")
    assert found["status"] == "converged"
    assert optimum(tmp_path / "run") == pytest.approx(expected, abs=0.02)
    assert found["initial_objective"] == pytest.approx(9 / 5)
    assert len(found["corrections"]) == found["iterations"] + 1
    assert "Predicted" in (tmp_path / "run" / "report.html").read_text()


def test_it_resumes_on_other_ranks_and_after_its_limit(rod, tmp_path):
    sets = (*QUIET, CAPPED, "surrogate.max_corrections=4", "surrogate.radius=0.25")
    whole = run("optimize", rod, tmp_path / "whole", *sets)
    assert whole["status"] == "iteration_limit"
    command = ("optimize", rod, "--out", tmp_path / "parts", "--resume")
    thermoflow(*command, sets=sets, cue=("Gradients come from", "SIGTERM"), status=75)
    thermoflow(*command, sets=sets, cue=("coarse iteration   1", "SIGTERM"), status=75)
    thermoflow(*command, sets=(*sets, "surrogate.max_corrections=2"), ranks=2)
    thermoflow(*command, sets=sets)
    objectives = [[c["objective"] for c in s["corrections"]] for s in (summary(command[3]), whole)]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-5)


def test_a_variant_that_is_cut_short_is_not_taken_for_converged(rod, tmp_path):
    brief = ("optimizer.max_iterations=1", "continuation.max_solves=1", "surrogate.tolerance=0.99")
    found = run("optimize", rod, tmp_path / "run", *QUIET, *brief)
    assert found["status"] == "iteration_limit"
    assert "raise optimizer.max_iterations" in found["message"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("surrogate.changes={mesh.cels=2}", "surrogate.changes: mesh.cels: unknown key"),
        ("continuation.stages=[{mesh.cells=2}]", "surrogate: it does not go with"),
        ("constraints.c={integrand='heat', upper='start'}", '"start" needs when = "end"'),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(CaseError, match=message):
        check_variants(load_case(ROD, change))


@pytest.mark.mpi
@pytest.mark.parametrize("schedule", ["'all'", "'revolve', snapshots=2"])
def test_a_gradient_covers_the_last_beats_from_a_state_that_is_held(schedule):
    problem = make_problem(TANK, "cycle.gradient_beats=2", f"checkpointing={{schedule={schedule}}}")
    first, other = problem.controls.initial, 3 * problem.controls.initial
    assert problem.objective(first) == pytest.approx((1 - 0.8**24 - 2) ** 2 / 2)
    level = 0.8**8 * (1 - 0.8**16) + 3 * (1 - 0.8**8)
    assert problem.objective(other) == pytest.approx((level - 2) ** 2 / 2)
    slope = problem.controls.dot(problem.gradient(other), first)
    assert slope == pytest.approx((level - 2) * (1 - 0.8**8))


@pytest.mark.mpi
def test_derivatives_over_the_last_beat_of_a_pump_are_exact():
    sets = ("cycle.beats=2", "cycle.gradient_beats=1")
    assert_taylor_orders(make_problem(CASES / "valved.toml", *sets, second_order=True))


def test_an_optimisation_settles_anew_until_the_held_state_is_its_own(tmp_path):
    (case := tmp_path / "tank.toml").write_text(TANK)
    sets = (*QUIET, "objective.base={value=1}", "cycle.tolerance=1e-8")
    whole = run("optimize", case, tmp_path / "whole", *sets)
    assert results(tmp_path / "whole")["feed"].item() == pytest.approx(2 / (1 - 0.8**24), rel=1e-3)
    command = ("optimize", case, "--out", tmp_path / "parts", "--resume")
    thermoflow(*command, sets=sets, cue=("iteration   1", "SIGTERM"), status=75)
    thermoflow(*command, sets=sets)
    assert np.isclose(summary(tmp_path / "parts")["objective"], whole["objective"], rtol=1e-9)
