"""Valves that the pressure opens and shuts."""

import numpy as np
import pytest
from chamber import assert_taylor_orders
from scipy.integrate import solve_ivp
from support import CASES, QUIET, last_quantities, load_case, make_problem, series, thermoflow

from thermoflow.core.errors import CaseError

VALVED = CASES / "valved.toml"
# It has no walls, so only the valve costs any pressure.
DUCT = """
mesh = { shape = "rectangle", size = [3, 0.5], cells = [24, 3], periodic = "y" }
time = { end = 4, step = 0.1, scheme = "projection", order = 2 }
flow = { viscosity = 1e-3, elements = "equal_order", model = "stokes" }
parameters.speed = 2
solver.tolerance = 1e-11

[valves.gate]
at = [1.5, 0.25]
normal = [1, 0]
thickness = 1
open_resistance = 30
shut_resistance = 3e5
opening_rate = 1
closing_rate = 1
rounding = 1e-3

[boundaries]
feed = { on = "left", velocity = ["speed", 0] }
outlet = { on = "right", velocity.traction = 0 }

[quantities]
before = { value = "pressure", at = [0.5, 0.25] }
behind = { value = "pressure", at = [2.5, 0.25] }
drop = { value = "before - behind" }
"""
PIPE = """
time = { end = 0.02, step = 1e-3, scheme = "projection" }
flow = { density = 1056, viscosity = 0.0035, elements = "equal_order", backflow = 1 }
valves.gate = { at = [0, 0.02, 0], normal = [0, 1, 0] }
quantities.leak = { integrand = "outflow", on = "inlet" }

[mesh]
shape = "parts"
spacing = 0.003
parts.pipe = { cylinder = [[0, 0, 0], [0, 0.04, 0]], radius = 0.008 }
boundaries = { inlet = "y == 0", outlet = "y == 0.04" }

[boundaries]
wall = { on = "wall", velocity = 0 }
inlet = { on = "inlet", velocity.traction = 0 }
outlet = { on = "outlet", velocity.traction = "-12000 * n" }
"""
SCHEMES = pytest.mark.parametrize(
    ("scheme", "elements"),
    [(s, e) for s in ("projection", "coupled") for e in ("equal_order", "taylor_hood")],
)


@SCHEMES
def test_an_open_valve_costs_its_resistance_times_the_flow(scheme, elements):
    found = last_quantities(DUCT, f"time.scheme={scheme}", f"flow.elements={elements}")
    assert found["gate_opening"] == pytest.approx(1, abs=1e-3)
    assert [found["drop"], found["gate_drop"]] == pytest.approx([30 * 2 * 0.5] * 2, rel=0.02)


@SCHEMES
def test_a_shut_valve_leaks_the_pressure_over_its_resistance(scheme, elements):
    found = last_quantities(
        DUCT,
        *(f"time.scheme={scheme}", f"flow.elements={elements}", "valves.gate.thickness-"),
        "mesh={shape='rectangle', size=[3, 0.5], cells=[24, 6]}",
        "boundaries.feed={on=['top', 'bottom'], velocity=0}",
        "boundaries.inlet={on='left', velocity.traction=0}",
        "boundaries.outlet.velocity.traction=-60 * n",
        "quantities.leak={integrand='outflow', on='left'}",
    )
    assert found["gate_drop"] == pytest.approx(-60, rel=0.01)
    assert found["leak"] == pytest.approx(60 / 3e5, rel=0.15)


@pytest.mark.mpi
def test_the_default_valve_holds_an_aorta_back_in_a_pipe_of_tetrahedra():
    found = last_quantities(PIPE)
    assert found["gate_drop"] == pytest.approx(-12000, rel=0.01)
    assert found["leak"] == pytest.approx(12000 / 1e10, rel=0.15)


def test_the_opening_follows_its_law_under_a_flow_that_reverses():
    def rate(time, opening):
        drop = 0.5 * np.cos(time) * 3 / (opening + 0.5 * (1 - opening)) ** 2
        return (1 - opening) * np.maximum(drop, 0) - 0.5 * opening * np.maximum(-drop, 0)

    sets = ["parameters.speed=cos(t)", "time.step=0.01", "flow.density=1e-4", "time.scheme=coupled"]
    sets += [f"valves.gate.{key}" for key in ("open_resistance=3", "shut_resistance=12")]
    found = series(make_problem(DUCT, *sets, "valves.gate.closing_rate=0.5", "flow.viscosity=1e-7"))
    times = 0.01 * np.arange(1, 401)
    (exact,) = solve_ivp(rate, (0, 4), [0.0], t_eval=times.clip(max=4), rtol=1e-9, atol=1e-12).y
    assert np.ptp(exact[200:]) > 0.5
    assert found["gate_opening"] == pytest.approx(exact, abs=0.02)


@pytest.mark.mpi
def test_a_valve_leaves_another_duct_in_its_plane_alone():
    found = last_quantities(
        DUCT,
        "mesh={shape='rectangle', size=[3, 1.5], cells=[24, 9]}",
        "mesh.mask=abs(y - 0.75) < 0.25 and x < 2.5",
        "boundaries.walls={on=['top', 'bottom', 'wall'], velocity=0}",
        "boundaries.feed.velocity={traction='-10 * n'}",
        "quantities.through={integrand='-outflow * (y < 0.75)', on='left'}",
        "quantities.beside={integrand='-outflow * (y > 0.75)', on='left'}",
        "valves.gate.normal=[-1, 0]",
        "flow.viscosity=1",
    )
    assert found["through"] == pytest.approx(-found["gate_drop"] / 3e5, rel=0.15)
    assert found["beside"] == pytest.approx(10 * 0.5**3 / 12 / 2.5, rel=0.2)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "sets",
    [(), ("time.scheme=coupled", "time.convection=linearly_implicit", "flow.turbulence=none")],
)
def test_derivatives_are_exact_with_states_bounds_means_and_a_moving_wall(sets):
    assert_taylor_orders(make_problem(VALVED, *sets, second_order=True))


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("at=[15, 2.5]", r"valves.gate.at: \[15.0, 2.5\] is outside the mesh"),
        ("thickness=0.1", "valves.gate.thickness: it is thinner than .* 0.125 long; give 0.625"),
        ("normal=[0, 1]", "valves.gate.normal: the plane across it cuts the port 'right'"),
    ],
)
def test_a_valve_that_cannot_close_its_duct_is_refused(change, message):
    with pytest.raises(CaseError, match=message):
        make_problem(DUCT, f"valves.gate.{change}")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("valves.gate.normal=[0, 0]", "valves.gate.normal: it is zero"),
        ("valves.gate.at=[1, 1, 1]", "valves.gate.at: give 2 coordinates"),
        ("valves.gate.shut_resistance=3", "must exceed open_resistance"),
        ("time={scheme='steady'}", "valves.gate: a steady flow cannot have it"),
        ("parameters.gate_drop=1", r"'gate_drop' is already an unknown of \[valves.gate\]"),
    ],
)
def test_mistakes_in_its_keys_are_named(change, message):
    with pytest.raises(CaseError, match=message):
        load_case(DUCT, change)


def test_a_valve_that_faces_the_wrong_way_is_named_and_one_that_does_not_is_not(tmp_path):
    (case := tmp_path / "duct.toml").write_text(DUCT)
    assert "valves.gate" not in thermoflow(
        "simulate", case, "--out", tmp_path / "right", sets=QUIET
    )
    sets = (*QUIET, "valves.gate.normal=[-1, 0]")
    output = thermoflow("simulate", case, "--out", tmp_path / "wrong", sets=sets)
    assert "valves.gate: 100% of the fluid that passes it goes backward" in output
    assert "reverse its `normal`" in output
