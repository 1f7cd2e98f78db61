"""A run that starts from another's fields, against one run that goes on."""

import numpy as np
import pytest
from chamber import CHAMBER, ELASTIC, assert_taylor_orders, history
from support import CASES, CRANK_NICOLSON, make_problem, orders

pytestmark = pytest.mark.xdist_group("beats")

PRIMED = "boundaries.outlet_open.velocity.initial_pressure=3"
WARM = (
    "scalars.heat={diffusivity=0.1, initial='x * y'}",
    "quantities.warmth={integrand='heat^2'}",
)
COOLING = (
    "controls={}",
    "scalars.c.source=-leak * c",
    "parameters.leak=1",
    "scalars.c.initial=1",
    "time.order=2",
)


def restarted(*changes, first="", initial="flowing"):
    """The chamber's second beat, from the end of a run of its first that has other changes."""
    data = f"data.flowing={{field='velocity', at=1, changes={{flow.initial=0{first}}}}}"
    return make_problem(CHAMBER, *changes, data, f"flow.initial={initial}")


def continued(*changes):
    return history(make_problem(CHAMBER, *changes, "time.end=2"))


def warnings(problem):
    next(problem.simulate(problem.controls.initial))
    return [doubt.message for doubt in (*problem.notes, *problem.rough_start())]


@pytest.mark.parametrize(
    "changes",
    [
        (),
        ("time.order=2",),
        ("time.order=2", "cycle.phases={out=0.25, back=0.5, again=0.25}"),
        (*CRANK_NICOLSON, "time.convection=linearly_implicit"),
        pytest.param((*ELASTIC, PRIMED), marks=pytest.mark.mpi),
    ],
    ids=["splitting", "second order", "no switch", "midway", "walls and outlets"],
)
def test_a_restart_is_the_run_continued(changes):
    if "again" in "".join(changes):
        valves = ("outlet_open", "inlet_shut")
        changes += tuple(f"boundaries.{name}.during=['out', 'again']" for name in valves)
    changes += ("quantities.phase.value=0",)
    problem, expected = restarted(*changes), continued(*changes)
    assert history(problem) == pytest.approx(expected[len(expected) // 2 :], rel=1e-8)
    assert not warnings(problem)


def test_a_scalar_goes_on_with_the_flow_and_a_new_one_starts_at_first_order():
    """The age rises by one in each unit of time, which a second-order start would miss."""
    changes = ("time.order=2", "quantities.phase.value=0", *WARM)
    earlier = "flow.initial=0, scalars.heat.initial='x * y'"
    problem = restarted(
        *changes,
        f"data.warm={{field='heat', at=1, changes={{{earlier}}}}}",
        "scalars.heat.initial=warm",
        "scalars.age={diffusivity=0.1, source=1}",
        "quantities.aged={integrand='age'}",
        first=", scalars.heat.initial='x * y'",
    )
    found = history(problem)
    assert found[:, :-1] == pytest.approx(continued(*changes)[4:], rel=1e-8)
    assert found[:, -1] == pytest.approx([0, 0.25, 0.5, 0.75, 1])


def test_a_restart_with_another_coefficient_keeps_second_order():
    """The level falls to 1 / e, and then at three times the rate."""
    data = "data.old={field='c', at=1, changes={scalars.c.initial=1, parameters.leak=1}}"
    changes = (*COOLING, data, "scalars.c.initial=old", "parameters.leak=3")
    levels = [
        history(make_problem(CASES / "vat.toml", *changes, f"time.step=1/{steps}"))[steps // 4, 0]
        for steps in (32, 64, 128)
    ]
    assert orders(np.abs(np.subtract(levels, np.exp(-1.75)))) == pytest.approx(2, abs=0.15)


CHANNEL = """
mesh = { shape = "rectangle", size = [2, 1], cells = [4, 2] }
time = { end = 0.02, step = 0.01, order = 2 }
flow = { viscosity = 1, initial = "settled" }
data.settled = { field = "velocity", changes = { flow.initial = 0, time.scheme = "steady" } }
quantities.push = { integrand = "pressure", on = "left" }
solver.tolerance = 1e-13

[boundaries]
inlet = { on = "left", velocity = ["6 * y * (1 - y)", 0] }
wall = { on = ["top", "bottom"], velocity = 0 }
outlet = { on = "right", velocity.traction = 0 }
"""
WINDKESSEL = "boundaries.outlet.velocity={resistance=1, compliance=1, distal_resistance=5}"


@pytest.mark.parametrize(
    ("changes", "pressure"),
    [
        ((), 24),
        pytest.param(("data.settled.changes.mesh.cells=[3, 3]",), 24, marks=pytest.mark.mpi),
        (("time.scheme=coupled", WINDKESSEL), 30),
    ],
    ids=["same mesh", "another mesh", "Windkessel"],
)
def test_poiseuille_flow_from_a_steady_run_keeps_its_pressure(changes, pressure):
    assert history(make_problem(CHANNEL, *changes)) == pytest.approx(pressure, rel=1e-4)


@pytest.mark.mpi
def test_nodes_outside_the_other_mesh_take_the_pressure_of_their_neighbours():
    """The fluid rests under a pressure of 7, and the other mesh is only half as high as ours."""
    at_rest = ("boundaries.inlet.velocity=0", "boundaries.outlet.velocity={traction='-7 * n'}")
    lower = ("mesh.cells=[4, 8]", "data.settled.changes.mesh.size=[2, 0.5]")
    pressure = make_problem(CHANNEL, *at_rest, *lower).start.values["pressure"]
    assert pressure.dat.data_ro == pytest.approx(7)


@pytest.mark.mpi
def test_a_flow_from_another_mesh_has_no_spike_however_short_the_step():
    """A divergence that the first step had to remove would show as a pressure over that step."""
    swirling = ("flow.force=['30 * sin(5 * x * y)', 0]", "data.settled.changes.mesh.cells=[7, 5]")
    short = ("time.step=1e-7", "time.end=3e-7", "mesh.cells=[8, 4]")
    push = history(make_problem(CHANNEL, *swirling, *short))
    assert push == pytest.approx(push[0, 0], rel=0.05)


def test_a_disturbed_flow_keeps_the_pressure_and_a_distant_one_warns():
    disturbed = make_problem(CHANNEL, "flow.initial=settled + [1e-6 * y, 0]")
    assert history(disturbed) == pytest.approx(24, rel=1e-4)
    distant = make_problem(CHANNEL, "flow.initial=0.1 * settled")
    assert history(distant)[0] == 0
    assert "pressure is not carried over" in warnings(distant)[0]


@pytest.mark.parametrize(
    ("changes", "initial"),
    [
        (("time.order=2",), "flowing + push^2 * [y * (1 - y), 0]"),
        pytest.param((*ELASTIC, "time.end=0.5"), "flowing", marks=pytest.mark.validation),
    ],
    ids=["disturbed", "walls and outlets"],
)
def test_taylor_orders_from_another_run(changes, initial):
    problem = restarted(*changes, first=", time.end=1", initial=initial)
    assert "pressure" in problem.start.values
    assert_taylor_orders(problem)


def test_walls_that_start_elsewhere_and_a_new_initial_pressure_are_named():
    """The other run's stroke is twice ours, which is 0.2 sin(0.2 pi) 2 / 9 at its deepest node."""
    first = ", controls.push.initial=2, boundaries.outlet_open.velocity.initial_pressure=1"
    pressure, walls = warnings(restarted(*ELASTIC, PRIMED, first=first))
    assert "initial_pressure takes the place" in pressure
    assert "the walls start up to 0.0261 from" in walls


def test_a_windkessel_that_the_other_run_lacks_is_named(tmp_path):
    (tmp_path / "open.toml").write_text(CHANNEL)
    plain = f"data.settled.case='{tmp_path / 'open.toml'}'"
    (message,) = warnings(make_problem(CHANNEL, "time.scheme=coupled", WINDKESSEL, plain))
    assert "only one of the two runs has a Windkessel in [boundaries.outlet]" in message
