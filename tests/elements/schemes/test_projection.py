"""The projection scheme against closed forms and the coupled scheme, and its derivatives."""

import numpy as np
import pytest
from chamber import assert_taylor_orders
from support import (
    CASES,
    HEATED_CAVITY,
    QUIET,
    carried,
    last_quantities,
    load_case,
    make_problem,
    orders,
    relative_error,
    results,
    run,
    series,
    thermoflow,
)
from womersley import womersley_speed

from thermoflow.adjoint.plan import choose_plan
from thermoflow.case.sections.settings import Checkpointing
from thermoflow.core.errors import CaseError
from thermoflow.elements.forms.kernels import arithmetic
from thermoflow.elements.forms.kernels.assemblers import MeshKernels
from thermoflow.elements.solvers import presets
from thermoflow.problem.taylor import random_direction

SQUEEZED, VORTEX = CASES / "squeezed.toml", CASES / "moving_vortex.toml"
TAYLOR_GREEN = CASES / "taylor_green.toml"
STIRRED_BOX = (
    *("mesh.cells=[6, 6, 5]", "time.end=0.6", "time.step=0.2", "solver.tolerance=1e-13"),
    "controls.stir={time='constant', initial=1}",
    "flow.force=['stir * sin(y + z)', 0, 'cos(x)']",
    "objective.spin.integrand='vorticity[0]^2 + pressure^2'",
)
CHANNEL = """
mesh = { shape = "rectangle", size = [2, 1], cells = [8, 4] }
time = { end = 1, step = 0.05, scheme = "projection" }
flow = { viscosity = 0.05, initial = ["6 * y * (1 - y)", 0] }
[boundaries]
walls = { on = ["top", "bottom"], velocity = 0 }
inlet = { on = "left", velocity.flow_rate = 1 }
outlet = { on = "right", velocity.traction = 0 }
[quantities]
delivered = { integrand = "outflow", on = "right" }
at_inlet = { integrand = "pressure", on = "left" }
at_outlet = { integrand = "pressure", on = "right" }
"""


@pytest.mark.mpi
def test_the_moving_vortex_converges_at_second_order():
    found = [last_quantities(VORTEX, f"parameters.cells={n}", "time.end=0.4") for n in (8, 16, 32)]
    errors = [[one["velocity_error"], one["pressure_error"]] for one in found]
    assert orders(errors) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("order", [1, 2])
def test_order_in_time_with_buoyancy_and_an_opening(order):
    settings = "time.scheme=projection", f"time.order={order}"
    errors = [
        list(last_quantities(CASES / "manufactured.toml", *settings, f"time.step=1/{n}").values())
        for n in (64, 128, 256)
    ]
    # At first order, a pressure correction's own error is of second.
    assert (orders(np.sqrt(errors))[:, :2] > order - 0.2).all()


def test_it_is_of_second_order_unless_told_otherwise():
    assert load_case(VORTEX).case.time.order == 2
    assert load_case(VORTEX, "time.order=1").case.time.order == 1


@pytest.mark.parametrize("elements", ["equal_order", "taylor_hood"])
def test_a_moving_mesh_leaves_uniform_flow_as_it_is(elements):
    sets = ("parameters.cells=4", "time.end=0.3", "parameters.exact=[1, 2]")
    assert last_quantities(VORTEX, *sets, f"flow.elements={elements}")["velocity_error"] < 1e-9


def test_an_unresolved_vortex_gains_no_energy_at_long_steps():
    sets = ("mesh.cells=6", "time.end=100", "time.step=2", "flow.viscosity=1e-12")
    problem = make_problem(TAYLOR_GREEN, *sets)
    energies = [
        problem.quantities.values()["energy"] for _ in problem.simulate(problem.controls.initial)
    ]
    assert max(energies[1:]) < energies[0]
    assert energies[-1] < energies[10]


@pytest.mark.mpi
@pytest.mark.parametrize("resistance", [0, 3, 1e9])
def test_an_outlet_holds_its_pressure_at_any_resistance(resistance):
    outlet = f"boundaries.outlet.velocity={{resistance={resistance}, pressure=2}}"
    sets = (
        "boundaries.inlet.velocity.flow_rate='1 + t^2'",
        "quantities.held.value=outlet_pressure",
    )
    found = series(
        make_problem(CHANNEL, outlet, *sets, "flow.elements=equal_order", "mesh.cells=8")
    )
    rates = 1 + (0.05 * np.arange(1, 21)) ** 2
    assert found["held"] == pytest.approx(2 + resistance * rates, rel=1e-6)
    assert found["delivered"][2:] == pytest.approx(rates[2:], rel=2e-3)


def test_a_windkessel_charges_at_second_order():
    outlet = "boundaries.outlet.velocity={resistance=1, compliance=0.25, distal_resistance=2}"
    sets = (outlet, "quantities.held.value=outlet_pressure", "flow.elements=equal_order")
    held = [last_quantities(CHANNEL, *sets, f"time.step=1/{n}")["held"] for n in (40, 80, 160)]
    assert orders(np.abs(np.subtract(held, 1 + 2 * (1 - np.exp(-2))))) == pytest.approx(2, abs=0.2)


def test_backflow_settles_to_the_coupled_schemes_steady_flow():
    """Fluid enters through the opening, whose pressure is then far from the outer one."""
    sets = (
        *("boundaries.inlet.velocity.flow_rate=-1", "flow.backflow=1", "flow.stabilisation=lps"),
        "flow.initial=0",
    )
    steady = last_quantities(CHANNEL, *sets, "time={scheme='steady'}")
    assert steady["at_outlet"] < -0.1
    assert last_quantities(CHANNEL, *sets, "time.end=15") == pytest.approx(steady, rel=1e-3)


def test_a_viscosity_that_varies_sets_no_limit_to_the_step():
    """The diffusion number is 100, and the exact solution lies in the elements' space."""
    sets = (
        *("parameters.u=flow_shape", "parameters.p=x - y", "parameters.nu=3 * (1 + x + 2 * y)"),
        "scalars.temperature.source=dot(u, grad(c)) - 0.2 * div(grad(c))",
        "time={scheme='projection', step=0.5, end=200}",
    )
    problem = make_problem(CASES / "manufactured.toml", *sets)
    errors = next(iter(series(problem).values()))
    assert errors[-1] < 0.01 * errors[:10].max()


def test_womersley_flow_about_an_axis():
    sets = ("time.scheme=projection", "flow.elements=equal_order", "mesh.cells=[6, 24]")
    found, times = series(make_problem(CASES / "pipe.toml", *sets)), np.pi / 32 * np.arange(65, 129)
    for name, share in (("centre", 0), ("near_wall", 0.8)):
        error = np.abs(found[name][64:] - womersley_speed(share, times)).max()
        assert error < 0.02 * womersley_speed(0, times).max()


@pytest.mark.parametrize("cells", ["mesh.diagonal=right", "mesh.diagonal=none"])
def test_the_heated_cavity_reaches_de_vahl_davis_nusselt_number(cells):
    sets = ("parameters.rayleigh=1e3", "mesh.cells=16", "flow.elements=equal_order", cells)
    found = last_quantities(HEATED_CAVITY, *sets, "time={scheme='projection', step=0.01, end=0.6}")
    assert found["nusselt"] == pytest.approx(1.118, rel=0.015)


@pytest.mark.mpi
@pytest.mark.xdist_group("squeezed")
def test_all_features_together_have_exact_derivatives_under_every_schedule():
    problem = make_problem(SQUEEZED, "cycle.beats=2", second_order=True)
    assert_taylor_orders(problem)
    expected = derivatives(problem, problem)
    for schedule in ("revolve", "mixed", "disk"):
        settings = Checkpointing(schedule=schedule, snapshots=2)
        problem.sweeps.plan = choose_plan(settings, 8, problem.state_bytes, 10**9)
        problem.objective(0.9 * problem.controls.initial)  # It drops what is stored.
        for found, stored in zip(derivatives(problem, problem), expected, strict=True):
            assert relative_error(problem, found, stored) < 1e-9


def test_derivatives_with_taylor_hood_elements_about_an_axis():
    assert_taylor_orders(
        make_problem(CASES / "syringe.toml", "time.scheme=projection", second_order=True)
    )


def derivatives(problem, model):
    """The gradient and both Hessian products, along the direction that `model` would take."""
    control = problem.controls.initial
    direction = carried(random_direction(model, model.controls.initial), model, problem)
    found = [problem.gradient(control)]
    found += [
        problem.hessian_product(control, direction, gauss_newton) for gauss_newton in (False, True)
    ]
    return [carried(vector, problem, model) for vector in found]


def assert_alike(problem, model, tolerance):
    objective = model.objective(model.controls.initial)
    assert problem.objective(problem.controls.initial) == pytest.approx(objective, rel=tolerance)
    for found, expected in zip(derivatives(problem, model), derivatives(model, model), strict=True):
        assert relative_error(model, found, expected) < tolerance


@pytest.mark.mpi
def test_our_kernels_and_solvers_agree_with_firedrakes_and_factors(monkeypatch):
    """The mesh is periodic and has two tiles, and the first problem takes multigrid."""
    monkeypatch.setattr(arithmetic, "LONGEST_WHOLE", 1500)  # The longest formulas come in pieces.
    with monkeypatch.context() as patch:
        patch.setitem(presets.EARLY_LIMIT, 3, 0)
        ours = make_problem(TAYLOR_GREEN, *STIRRED_BOX)
        ours.objective(ours.controls.initial)
        assert ours.iterations.by_stage["pressure"] > 9
    general = make_problem(TAYLOR_GREEN, *STIRRED_BOX, "solver.preset=direct")
    general.discretisation.workspace.kernels = None
    assert_alike(ours, general, 1e-9)


@pytest.mark.validation
@pytest.mark.parametrize(
    "sets",
    [(), ("flow.elements=taylor_hood", "flow.turbulence=none", "boundaries.floor.velocity=0")],
    ids=["equal_order", "taylor_hood"],
)
def test_our_kernels_agree_with_firedrakes_on_all_features_together(sets, monkeypatch):
    """With a closure on a moving mesh, Firedrake takes ten minutes even for linear elements."""
    ours = make_problem(SQUEEZED, *sets)
    derivatives(ours, ours)
    monkeypatch.setattr(MeshKernels, "suits", lambda self, form: False)
    assert_alike(make_problem(SQUEEZED, *sets), ours, 1e-9)


def test_incomplete_factors_take_over_where_jacobi_is_too_slow(monkeypatch):
    expected = last_quantities(CHANNEL, "flow.elements=equal_order", "solver.preset=direct")
    monkeypatch.setattr(presets, "JACOBI_ITERATIONS", 1)
    assert last_quantities(CHANNEL, "flow.elements=equal_order") == pytest.approx(
        expected, abs=1e-7
    )


@pytest.mark.xdist_group("squeezed")
def test_a_run_resumes_on_another_number_of_ranks(tmp_path):
    sets = (*QUIET, "time.step=1/12", "output.checkpoint_seconds=0")
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    run("simulate", SQUEEZED, whole, *sets)
    thermoflow(
        "simulate", SQUEEZED, "--out", parts, sets=sets, cue=("step 4 of", "SIGTERM"), status=75
    )
    assert "Resuming after step" in thermoflow(
        "simulate", SQUEEZED, "--out", parts, "--resume", sets=sets, ranks=2
    )
    for name in ("delivered", "energy", "held"):
        assert results(parts)[name].values == pytest.approx(results(whole)[name].values, abs=1e-9)


@pytest.mark.xdist_group("squeezed")
def test_a_run_goes_on_from_another_as_one_long_run_would():
    sets = (
        *("boundaries.outlet.velocity={resistance=1, compliance=0.25, distal_resistance=2}",),
        *("flow.elements=equal_order", "flow.backflow=1", "boundaries.inlet.velocity.flow_rate=-1"),
    )
    whole = last_quantities(CHANNEL, *sets, "time.end=0.4")
    initial = "['6 * y * (1 - y)', 0]"
    earlier = f"data.earlier={{field='velocity', at=0.2, changes.flow.initial={initial}}}"
    rest = last_quantities(CHANNEL, *sets, earlier, "flow.initial=earlier", "time.end=0.2")
    assert rest == pytest.approx(whole, rel=1e-8)


@pytest.mark.parametrize(
    ("settings", "symptom"),
    [
        (["time.step=0.25"], "the new pressure changes"),
        (["time.step=0.025"], None),
        # One node of a wall flips at each step.
        (["time.step=0.025", "parameters.slip=3 * cos(40 * pi * t) * (x == 1) * y"], "somewhere"),
    ],
)
def test_steps_that_are_too_long_get_a_warning(settings, symptom, tmp_path):
    (case := tmp_path / "channel.toml").write_text(CHANNEL)
    sets = ("boundaries.inlet.velocity.flow_rate='cos(pi * t)'", "time.end=4", "mesh.cells=[8, 8]")
    sets += ("parameters.slip=0", "boundaries.walls.velocity=['slip', 0]")
    warnings = run("simulate", case, tmp_path / "run", *QUIET, *sets, *settings)["warnings"]
    messages = [warning["message"] for warning in warnings if warning["kind"] == "long_step"]
    assert [symptom in message for message in messages] == ([True] if symptom else [])


@pytest.mark.parametrize(
    "setting",
    [
        "boundaries.walls.velocity={value=0, nitsche=10}",
        "boundaries.walls.velocity={tension=1}",
        "time.rule=crank_nicolson",
        "flow.model=vector_diffusion",
    ],
)
def test_what_it_cannot_do_is_refused_with_the_scheme_that_can(setting):
    with pytest.raises(CaseError, match='scheme = "coupled"'):
        load_case(CHANNEL, setting)
