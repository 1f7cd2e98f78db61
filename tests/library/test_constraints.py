"""Constraints and repeated beats, against closed forms."""

import numpy as np
import pytest
from support import (
    CASES,
    PUMP_2D,
    SMALL_PUMP,
    continued,
    load_case,
    make_problem,
    series,
    whole,
)

from thermoflow.errors import CaseError
from thermoflow.problem.limits import Pull
from thermoflow.problem.taylor import random_direction, run_taylor_test

pytestmark = [pytest.mark.mpi, pytest.mark.xdist_group("constraints")]

VAT = CASES / "vat.toml"
BEATING = ("parameters.leak=1", "controls.feed.initial=2 + sin(2 * pi * t)")
DELIVERED = ("constraints.flow={value='flow_rate - wanted', equals=0}", "parameters.a_d=0")


@pytest.mark.parametrize("method", ["lbfgs", "newton_cg"])
@pytest.mark.parametrize(
    ("limit", "feed", "eliminated"),
    [
        ("value='level', when='end', equals=2", [2, 2, 2, 2], False),
        ("value='level^2', when=[0.5], lower=1", [2, 2, 0, 0], False),
        ("value='level - min(4 * t, 1)', lower=0, upper=5", [4, 0, 0, 0], False),
        ("integrand='c', when='total', equals=1.875", [4, 3, 2, 1], False),
        ("value='level', when='end', upper='start'", [0, 0, 0, 0], False),
        ("value='t * feed', when='total', equals=1.875", [1, 2, 3, 4], True),
    ],
    ids=["end", "nonlinear", "each_step", "total", "idle", "linear"],
)
def test_the_cheapest_feed_that_meets_a_constraint(limit, feed, eliminated, method):
    problem = make_problem(
        VAT, f"constraints.goal={{{limit}, tolerance=1e-7}}", f"optimizer.method={method}"
    )
    search = continued(problem)
    assert search.settled and bool(problem.eliminated) == eliminated
    assert whole(problem.controls.ordering, search.state.control) == pytest.approx(feed, abs=1e-4)


def test_every_stage_of_a_continuation_keeps_the_constraint():
    limit = "constraints.goal={value='level', when='end', lower=2}"
    search = continued(make_problem(VAT, limit, "continuation.stages=[{time.step=0.5}]"))
    ends = {each.task.stage: each.outcome.constraints["goal"] for each in search.finished}
    assert [*ends[0], *search.problem.constraints[0].values] == pytest.approx([2, 2], rel=1e-3)


def test_a_constraint_that_bounds_forbid_is_given_up():
    limit = "constraints.goal={value='level', when='end', equals=5}"
    assert not continued(make_problem(VAT, limit, "controls.feed.upper=3")).settled


def test_linear_constraints_that_contradict_are_refused():
    with pytest.raises(CaseError, match="no values of the controls meet"):
        make_problem(VAT, "controls.feed.time=2", "constraints.a={value='feed - t^2', equals=0}")


@pytest.mark.parametrize("when", ["steps", "total"])
def test_taylor_orders_of_a_pulled_constraint_over_beats(when):
    problem = make_problem(
        *(VAT, *BEATING, "cycle={period=1, beats=2}", "controls.feed.time=3"),
        f"constraints.goal={{value='level^3', when='{when}', equals=1}}",
        "checkpointing={schedule='revolve', snapshots=2}",
    )
    (goal,), control = problem.constraints, problem.controls.initial
    ones = [1.0] * len(goal.values)
    goal.pull = Pull(ones, ones, ones, 3.0)
    test = run_taylor_test(problem, control, random_direction(problem, control))
    assert test.order(1) >= 1.9
    assert test.order(2) >= 2.8


def test_the_pump_delivers_its_flow_with_less_shear_than_the_flat_profile():
    flat = "controls.drive.initial=['waveform', 0]"
    problem = make_problem(PUMP_2D, *SMALL_PUMP, *DELIVERED, flat, "optimizer.max_iterations=5")
    before, after = series(problem), series(problem, continued(problem).state.control)
    assert problem.eliminated == ["flow"]
    assert after["flow_rate"] == pytest.approx(after["wanted"], abs=1e-9)
    assert after["squared_shear"].sum() < 0.9 * before["squared_shear"].sum()


def test_beats_are_taken_until_they_repeat():
    problem = make_problem(VAT, *BEATING, "cycle={period=1, beats='auto', tolerance=1e-5}")
    problem.count_beats(problem.controls.initial)
    # Implicit Euler on a circle of four steps.
    matrix = 5 * np.eye(4) - 4 * np.roll(np.eye(4), 1, axis=0)
    periodic = np.linalg.solve(matrix, 2 + np.sin(np.pi * np.arange(1, 5) / 2))
    assert series(problem)["level"] == pytest.approx(periodic, rel=3e-5)
    # What is left of the start shrinks by 0.8^4 a beat.
    changes = periodic[-1] * 0.8 ** (4 * np.arange(20)) * (1 - 0.8**4) / periodic.max()
    assert problem.beats == 1 + np.argmax(changes <= 1e-5)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ("constraints.a={value='level'}", "constraints.a: give either `equals`"),
        ("constraints.a={value='level', lower=2, upper=1}", "constraints.a.lower: it exceeds"),
        ("constraints.a={value='levle', equals=1}", "did you mean 'level'"),
        ("constraints.a={value='level', equals=1, when=[0.3]}", "constraints.a.when"),
        ("cycle={period=0.5, beats=2}", "time.end: with cycle.beats"),
        ("blood={}", "blood: it belongs to a flow"),
    ],
)
def test_mistakes_name_their_key(change, complaint):
    with pytest.raises(CaseError, match=complaint):
        load_case(VAT, change)
