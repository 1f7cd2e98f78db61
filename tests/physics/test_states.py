"""Ordinary differential equations, alone and coupled to the fields."""

import numpy as np
import pytest
from chamber import assert_taylor_orders
from support import (
    CASES,
    QUIET,
    last_quantities,
    load_case,
    make_problem,
    orders,
    results,
    run,
    series,
    summary,
    thermoflow,
)

from thermoflow.core.errors import CaseError

ALONE = """
mesh = { shape = "rectangle", cells = 2 }
time = { end = 2, step = 0.1, scheme = "coupled", order = 2 }
scalars.heat = { diffusivity = 1, degree = 1 }
states.height = { initial = 1, rate = "speed" }
states.speed = { rate = "-height" }
"""
# A plug of fluid of unit mass, which a pressure of 1 drives into a vessel that drains.
PLUG = """
mesh = { shape = "rectangle", cells = [4, 3], periodic = "y" }
time = { end = 2, step = 0.1, scheme = "projection", order = 2 }
flow = { viscosity = 0.01, elements = "equal_order", model = "stokes" }
parameters = { vessel = 1, drain = 2 }
states.held.rate = "(flow_out - held / drain) / vessel"
quantities.flow_out = { integrand = "outflow", on = "right" }
solver.tolerance = 1e-12

[boundaries]
inlet = { on = "left", velocity.traction = "-n" }
outlet = { on = "right", velocity.traction = "-held * n" }
"""
# A plate and a tank exchange heat through one side.
TANK = """
mesh = { shape = "rectangle", cells = 4 }
time = { end = 3, step = 0.25, scheme = "coupled", order = 2 }
scalars.heat = { diffusivity = 5, degree = 1 }
parameters.contact = 1e4
boundaries.side = { on = "left", heat.flux = "contact * (tank - heat)" }
states.tank = { initial = 3, rate = "-given / 0.5" }
quantities.given = { integrand = "contact * (tank - heat)", on = "left" }
quantities.held = { integrand = "heat" }
"""
BOTH = pytest.mark.parametrize("scheme", ["projection", "coupled"])


def test_a_spring_swings_at_second_order():
    found = [last_quantities(ALONE, f"time.step={0.1 / 2**k}")["height"] for k in range(3)]
    assert orders(np.abs(np.array(found) - np.cos(2))) == pytest.approx(2, abs=0.15)


@BOTH
def test_a_plug_and_its_vessel_follow_their_closed_form_at_second_order(scheme):
    frequency = np.sqrt(15) / 4  # p'' + p' / 2 + p = 1
    exact = 1 - np.exp(-0.5) * (np.cos(2 * frequency) + np.sin(2 * frequency) / (4 * frequency))
    sets = [(f"time.scheme={scheme}", f"time.step={0.05 / 2**k}") for k in range(3)]
    errors = [abs(last_quantities(PLUG, *own)["held"] - exact) for own in sets]
    assert errors[-1] < 2e-4
    assert orders(errors) == pytest.approx(2, abs=0.3)


@pytest.mark.mpi
@BOTH
@pytest.mark.parametrize("drain", [1e3, 1e9])
def test_no_load_is_too_stiff(scheme, drain):
    """A flow that lagged by a step would blow up at a hundredth of the lesser resistance."""
    sets = (f"time.scheme={scheme}", f"parameters.drain={drain}", "parameters.vessel=1e-14")
    found = last_quantities(PLUG, *sets)
    assert found["held"] == pytest.approx(1, rel=1e-4)


@pytest.mark.mpi
@BOTH
def test_a_tank_in_stiff_contact_with_a_plate_conserves_their_heat(scheme):
    found = series(make_problem(TANK, f"time.scheme={scheme}"))
    assert found["held"] + 0.5 * found["tank"] == pytest.approx(1.5, rel=1e-6)
    assert found["tank"][-1] == pytest.approx(1, rel=1e-4)


@pytest.mark.mpi
@BOTH
def test_derivatives_are_exact_through_a_boundary_value_and_a_probe(scheme):
    sets = (
        f"time={{end=1, step=0.25, scheme='{scheme}', order=2}}",
        "controls.gain={initial=['2 + t', 0.5]}",
        "boundaries.side.heat=tank * (1 + y)",
        "states.tank.rate=gain[0] * cos(sensed) - gain[1] * tank^3",
        "quantities.sensed={value='heat', at=[0.6, 0.3]}",
        "objective.miss.value=(held - 1)^2 + tank^3",
        "solver.tolerance=1e-13",
    )
    assert_taylor_orders(make_problem(TANK, *sets, second_order=True))


def test_states_are_results_and_a_run_with_all_features_resumes_on_other_ranks(tmp_path):
    case, sets = CASES / "valved.toml", (*QUIET, "cycle.beats=3", "output.checkpoint_seconds=0")
    whole = run("simulate", case, tmp_path / "whole", *sets)
    command = ("simulate", case, "--out", tmp_path / "parts")
    thermoflow(*command, sets=sets, cue=("beat 1 of 3", "SIGUSR1"), status=75)
    assert "of all beats" in thermoflow(*command, "--resume", sets=sets, ranks=2)
    parts = summary(tmp_path / "parts")
    assert parts["quantities"] == pytest.approx(whole["quantities"], rel=1e-7, abs=1e-10)
    assert parts["beat_before"]["terms"] == pytest.approx(whole["beat_before"]["terms"], rel=1e-7)
    assert results(tmp_path / "whole")["stored"].values[-1] == whole["quantities"]["stored"]
    before = run("simulate", case, tmp_path / "before", *sets, "cycle.beats=2")
    assert whole["beat_before"]["terms"] == pytest.approx(before["terms"], rel=1e-9)


def test_a_run_goes_on_from_the_states_and_valves_of_another():
    case, constant = (
        CASES / "valved.toml",
        ("controls-", "parameters={lift='sin(2 * pi * t)', seal=1.5}"),
    )
    plain = (*constant, "blood-", "objective-", "cycle-")
    whole = last_quantities(case, *plain, "time.end=2")
    start = "data.start={field='velocity', at=1, changes={flow.initial=0}}"
    later = last_quantities(case, *plain, start, "flow.initial=start")
    for name in ("stored", "drained", "inflow_opening", "delivered"):
        assert later[name] == pytest.approx(whole[name], rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "status", "message"),
    [
        ("speed^2 + 10", 1, "'speed' blows up: no value solves its equation"),
        ("1000 * speed + 1", 1, "'speed' blows up: it grows faster than a step can follow"),
        ("log(-height)", 1, "'speed' blows up: its equation has no finite value"),
        ("8 * speed + 1", 0, "states.speed: it blows up, from"),
    ],
)
def test_a_state_that_blows_up_is_named(tmp_path, rate, status, message):
    (case := tmp_path / "alone.toml").write_text(ALONE)
    sets = (*QUIET, "states.height.rate=0", f"states.speed.rate={rate}")
    assert message in thermoflow(
        "simulate", case, "--out", tmp_path / "run", sets=sets, status=status
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("states.speed.rate=heat", "states.speed.rate: 'heat' cannot be used here; a rate can use"),
        ("states.speed.initial=height", "states.speed.initial: 'height' cannot be used here"),
        ("states.time.rate=1", "states.time: results.nc has its own 'time'"),
        ("states.heat.rate=1", "states.heat: 'heat' is already in"),
        (
            "time.scheme=splitting",
            'states.height: it needs time.scheme = "coupled" or "projection"',
        ),
    ],
)
def test_mistakes_in_its_keys_are_named(change, message):
    with pytest.raises(CaseError, match=message):
        load_case(ALONE, change)
