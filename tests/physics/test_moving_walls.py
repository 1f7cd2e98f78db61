"""Walls that move, membranes and outlets, against closed forms."""

import numpy as np
import pytest
from support import CASES, last_quantities, make_problem, optimise, orders, series

from thermoflow.core.errors import CaseError, SolveError
from thermoflow.problem.taylor import random_direction, run_taylor_test

pytestmark = pytest.mark.xdist_group("moving")

WAVING = (
    "time.scheme=coupled",
    "boundaries.given.velocity={value='u', displacement=[0, '0.3 * sin(3 * t) * sin(pi * x) * y']}",
)
PISTON = """
mesh = { shape = "rectangle", cells = 3 }
time = { end = 0.5, step = 0.125, scheme = "coupled", convection = "linearly_implicit" }
flow = { viscosity = 0.1 }
parameters = { push = "0.6 * sin(4 * t)", bulge = "push * y * (1 - y)" }

[boundaries]
piston = { on = "left", velocity.displacement = ["bulge", "0.3 * bulge"] }
wall = { on = ["top", "bottom"], velocity = 0 }
port = { on = "right", velocity.traction = 0 }

[quantities]
volume = { integrand = 1 }
flow_rate = { integrand = "outflow", on = "right" }
"""
SOLID = (
    "mesh={shape='box', cells=2}",
    "flow.model=stokes",
    "boundaries.piston.velocity.displacement=['4 * bulge * z * (1 - z)', '0.3 * bulge', 0]",
    "boundaries.wall.on=['top', 'bottom', 'front', 'back']",
)
DRUM = """
mesh = { shape = "rectangle", size = [0.06, 0.02], cells = [6, 2] }
time = { end = 12, step = 0.3, scheme = "coupled", convection = "linearly_implicit" }
flow = { density = 1056, viscosity = 0.0035, backflow = 1 }
controls.drive = { time = "constant", initial = 20 }
quantities.middle = { value = "deflection", at = [0.03, 0] }
solver.tolerance = 1e-13

[boundaries]
skin = { on = "bottom", velocity = { tension = 4, surface_density = 0.01, pressure = "drive" } }
wall = { on = ["left", "right"], velocity = 0 }
port = { on = "top", velocity.traction = 0 }
"""
RIPPLE = """
mesh = { shape = "rectangle", size = [1, 0.25], cells = [10, 12], periodic = "x" }
time = { scheme = "coupled", order = 2 }
flow = { viscosity = 1e-7, model = "stokes" }
parameters.drive = "1e-4 * cos(2 * pi * x)"
quantities.crest = { integrand = "2 * deflection * cos(2 * pi * x)", on = "bottom" }

[boundaries]
skin = { on = "bottom", velocity = { tension = 4, surface_density = 0.2, pressure = "drive" } }
port = { on = "top", velocity.traction = 0 }
"""
ARTERY = """
mesh = { shape = "rectangle", size = [2, 0.5], cells = [4, 2] }
time = { end = 1, step = 0.02, scheme = "coupled", order = 2 }
flow = { viscosity = 0.1, model = "stokes", initial = ["48 * 3 * y * (0.5 - y)", 0] }
quantities.outlet = { integrand = "pressure / 0.5", on = "right" }

[boundaries]
inlet = { on = "left", velocity.flow_rate = 3 }
wall = { on = ["top", "bottom"], velocity = 0 }
artery = { on = "right", velocity = { resistance = 200, pressure = 70 } }
"""


@pytest.mark.mpi
def test_uniform_flow_stays_uniform_on_a_moving_mesh():
    still = ("parameters.u=[1, 0.5]", "parameters.p=0 * x", "parameters.c=1", "flow.force=0")
    problem = make_problem(
        CASES / "manufactured.toml",
        *(*WAVING, *still, "time.order=2", "scalars.temperature.source=0"),
        "boundaries.open={on='right', velocity.traction=0}",
        "solver.tolerance=1e-13",
    )
    assert max(each.max() for each in series(problem).values()) ** 0.5 < 1e-10
    assert problem.comm.allreduce(problem.values_of("displacement").max(), op=max) > 0.25


@pytest.mark.parametrize("order", [1, 2])
def test_a_solution_on_a_moving_domain_converges_at_the_order_of_the_scheme(order):
    case = (CASES / "manufactured.toml", *WAVING, f"time.order={order}")
    runs = [last_quantities(*case, f"time.step=1/{steps}") for steps in (32, 64)]
    errors = [[each["velocity_error"], each["temperature_error"]] for each in runs]
    assert orders(np.sqrt(errors))[0] == pytest.approx([order, order], abs=0.15)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("changes", "at_rest"),
    [
        ((), 1),
        (SOLID, 1),
        (("mesh.diagonal=none", "flow.model=stokes"), 1),
        (("mesh.axisymmetric=true", "flow.model=stokes", "boundaries.wall.on='top'"), np.pi),
    ],
    ids=["plane", "solid", "quadrilaterals", "revolved"],
)
def test_the_port_passes_the_volume_that_the_wall_sweeps(changes, at_rest):
    found = series(make_problem(PISTON, *changes))
    swept = at_rest - found["volume"]
    assert swept.min() > 0.01
    assert 0.125 * np.cumsum(found["flow_rate"]) == pytest.approx(swept, rel=1e-9)


@pytest.mark.mpi
def test_a_closed_chamber_must_keep_its_volume():
    shut = "boundaries.port.velocity=0"
    with pytest.raises(CaseError, match=r"piston\.velocity: .* net inflow of 0\.384 at t = 0\.125"):
        make_problem(PISTON, shut)
    make_problem(PISTON, shut, "parameters.bulge=push * y * (1 - y) * (y - 0.5)")
    make_problem(PISTON, "boundaries.port.velocity={flow_rate='-0.4 * cos(4 * t)'}")


@pytest.mark.mpi
def test_a_motion_that_inverts_a_cell_is_refused_but_only_shortens_a_trial_step(monkeypatch):
    with pytest.raises(SolveError, match=r"at t = 0\.125, .* cell at .* would be inverted"):
        series(make_problem(PISTON, "parameters.push=240 * t"))
    # On three cells a side, the bulge takes 4/27 of its amplitude from the volume.
    problem = make_problem(
        PISTON,
        "controls.reach={time='constant', initial=0}",
        *("objective.fit={value='1 + (volume - 0.9)^2', when='end'}", "optimizer.tolerance=1e-6"),
        "parameters.push=2 * t * (0.1 + 100 * reach)",
    )
    refused = []
    monkeypatch.setattr(problem.stepper, "_explain", lambda _, error: refused.append(error) or "")
    best = problem.comm.allreduce(optimise(problem).control.sum())
    assert refused
    assert (0.1 + 100 * best) * 4 / 27 == pytest.approx(0.1, rel=1e-5)


@pytest.mark.parametrize("density", [1.5, 1056], ids=["heavy", "light"])
def test_a_membrane_swings_at_its_natural_frequency_with_the_fluid_s_added_mass(density):
    """A sudden load cos(k x) deflects it by z (1 - cos(omega t)), where z is the static deflection.

    Potential flow in a layer of depth H, open above, adds the mass rho tanh(k H) / k. That is about
    the membrane's own in the one case, and 770 times as much in the other.
    """
    wavenumber = 2 * np.pi
    stiffness = 4 * wavenumber**2
    mass = 0.2 + density * np.tanh(0.25 * wavenumber) / wavenumber
    period, steps = 2 * np.pi * np.sqrt(mass / stiffness), 100
    timing = (f"time.end={period}", f"time.step={period / steps}")
    crest = series(make_problem(RIPPLE, f"flow.density={density}", *timing))["crest"]
    swing, shares = crest * stiffness / 1e-4 - 1, np.arange(1, steps + 1) / steps
    assert swing == pytest.approx(-np.cos(2 * np.pi * shares), abs=0.04)
    rising = np.interp(0, swing[:45], shares[:45])
    falling = np.interp(0, -swing[55:95], shares[55:95])
    assert falling - rising == pytest.approx(0.5, rel=0.01)


@pytest.mark.mpi
def test_long_steps_damp_a_membrane_to_its_static_deflection():
    found = series(make_problem(DRUM))["middle"]
    static = 20 * 0.06**2 / (8 * 4)
    assert found[-1] == pytest.approx(static, rel=1e-3)
    assert found.max() < 2 * static


def test_a_square_membrane_settles_at_that_of_the_fourier_series():
    square = (
        "mesh={shape='box', size=[0.06, 0.02, 0.06], cells=[4, 1, 4]}",
        "boundaries.wall.on=['left', 'right', 'front', 'back']",
        *("quantities.middle.at=[0.03, 0, 0.03]", "flow.model=stokes", "flow.backflow=0"),
    )
    m, n = np.meshgrid(*[np.arange(1, 200, 2)] * 2)
    shape = (16 * (-1) ** ((m + n) // 2 - 1) / (np.pi**4 * m * n * (m**2 + n**2))).sum()
    found = last_quantities(DRUM, *square)["middle"]
    assert found == pytest.approx(shape * 20 * 0.06**2 / 4, rel=2e-3)


@pytest.mark.mpi
def test_a_resistance_and_a_windkessel_give_their_pressures_under_the_field_split(capfd):
    problem = make_problem(ARTERY, "solver={preset='fieldsplit', options.ksp_view=true}")
    assert series(problem)["outlet"] == pytest.approx(200 * 3 + 70, rel=1e-4)
    view = problem.comm.bcast(capfd.readouterr().out)
    assert "type: fieldsplit" in view and "mumps" not in view
    assert 3 < problem.iterations.most <= 30
    changes = ("compliance=1e-3", "distal_resistance=500", "initial_pressure=100")
    compliant = (f"boundaries.artery.velocity.{change}" for change in changes)
    problem = make_problem(ARTERY, "solver.preset=fieldsplit", *compliant)
    final, times = 70 + 500 * 3, np.arange(1, 51) * 0.02
    expected = 200 * 3 + final + (100 - final) * np.exp(-times / (500 * 1e-3))
    assert series(problem)["outlet"] == pytest.approx(expected, rel=3e-3)


@pytest.mark.mpi
def test_a_windkessel_drains_behind_its_shut_valve():
    problem = make_problem(
        ARTERY,
        "cycle={period=1, phases={open=0.2, shut=0.8}}",
        "boundaries.inlet.velocity.flow_rate=0",
        "boundaries.valve={on='right', during='shut', velocity=0}",
        "boundaries.artery.during=open",
        "boundaries.artery.velocity={resistance=1, compliance=0.5, distal_resistance=1}",
        "boundaries.artery.velocity.initial_pressure=100",
        "quantities.outlet.integrand=artery_pressure / 0.5",
    )
    assert series(problem)["outlet"] == pytest.approx(
        100 * np.exp(-np.arange(1, 51) / 25), rel=3e-3
    )


@pytest.mark.mpi
@pytest.mark.parametrize(
    "case",
    [
        (CASES / "bellows.toml",),
        (DRUM, "time.end=0.9", "objective.lag.integrand=1e6 * velocity[1]^2"),
    ],
    ids=["blood", "membrane"],
)
def test_taylor_orders_through_the_motion(case):
    problem = make_problem(*case)
    control = problem.controls.initial
    test = run_taylor_test(problem, control, random_direction(problem, control))
    assert test.order(1) >= 1.9
    assert test.order(2) >= 2.8


@pytest.mark.mpi
def test_without_stiffening_a_mesh_with_layers_is_squeezed_evenly():
    squeezed = (
        "mesh={shape='parts', spacing=0.25, parts.all.box=[[0, 0], [1, 1]]}",
        "mesh.layers={on='wall', count=3}",
        "boundaries={wall={on='wall', velocity.displacement=['0.4 * t * x', '-0.4 * t * y']}}",
        "boundaries.wall.velocity.traction=0",
        "quantities={probe={value='y', at=[0.4, 0.7]}}",
    )
    even, stiffened = (
        series(make_problem(PISTON, *squeezed, f"flow.mesh_stiffening={power}"))["probe"][-1]
        for power in (0, 1)
    )
    assert even == pytest.approx(0.7 * 0.8, rel=1e-6)
    assert stiffened != pytest.approx(even, rel=1e-3)
