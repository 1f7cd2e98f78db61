"""Klinger's examples that recover a flow: X7 to X12. The truth is our own forward run."""

from dataclasses import replace

import numpy as np
import pytest
from support import IMAGES, continued, last_quantities, load_case, make_problem, series

from thermoflow.builder.build import build_problem
from thermoflow.case.data.variants import twin_case
from thermoflow.case.totals import total

pytestmark = pytest.mark.validation

CHANNEL, FLOOR = IMAGES / "rough_channel.toml", IMAGES / "rough_floor.toml"
FIT = (
    "flow.viscosity=nu",
    "continuation.fit=nu",
    "controls.nu={initial=0.01, lower='exp(-9)', upper=1}",
)


def recover(case, *sets, **options):
    """The search, and the quantities at its optimum."""
    search = continued(make_problem(case, *sets, **options))
    assert search.settled
    return search, series(search.problem, search.state.control)


def totals(search, found):
    case = search.problem.case
    from_zero = {name: np.append(np.nan, values) for name, values in found.items()}
    return {name: total(case, name, from_zero) for name in case.totals}


def solves(search):
    return 1 + sum(not each.task.probe for each in search.finished)


def forces(found):
    return np.ravel([found["drag"], found["lift"]])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_x7_interpolation():
    smooth = totals(*recover(IMAGES / "interpolation.toml"))["relative_error"]
    sets = (
        "parameters.picture=sharp",
        "time.rule=crank_nicolson",
        "mesh.cells=256",
        "time.step=0.2 / 160",
    )
    sharp = recover(IMAGES / "interpolation.toml", *sets, "scalars.brightness.stabilisation=supg")
    sharp = totals(*sharp)["relative_error"]
    print(f"\nX7: relative errors {smooth:.4f} for the bump, {sharp:.4f} for the sharp picture")
    assert smooth <= 0.05 and sharp <= 0.074


def test_x8_robin_and_nitsche_give_the_same_flow_over_a_step():
    nitsche = "boundaries.floor.velocity={value='slip', nitsche='cell_size / 100'}"
    flows, recordings = [], None
    for sets in ((), (nitsche,)):
        search, found = recover(IMAGES / "step_floor.toml", *sets, recordings=recordings)
        problem, recordings = search.problem, search.problem.recordings
        velocity = problem.discretisation.fields["velocity"]
        flows.append([velocity.array.copy() for _ in problem.simulate(search.state.control)])
        share = found["squared_miss"].sum() / series(problem)["squared_miss"].sum()
        print(f"\nX8 {sets}: {share:.3g} of the squared miss of a flat floor remains")
        assert share < 0.1
    gap = (rms(np.subtract(*flows)) / rms(flows[1])) ** 2
    print(f"X8: the squared relative gap between the two is {gap:.2g}")
    assert gap <= 7.4e-3


def test_x9_a_bump_crossing_the_window():
    robin = "boundaries.edges.tracer={value='tracer_data', robin='mu'}"
    cases = {1: (robin, "parameters.mu=1"), 3: (robin,), 5: ()}
    errors = {}
    for number, sets in cases.items():
        found = totals(*recover(IMAGES / "crossing_bump.toml", *sets))
        print(f"\nX9, case {number}: {found}", flush=True)
        errors[number] = found["squared_relative_error"]
    assert found["squared_norm"] == pytest.approx(0.2454, rel=5e-3)
    assert errors[1] <= 1.5e-2
    assert max(errors[3], errors[5]) <= 5e-3 and errors[3] < errors[1]


def test_x10_forward():
    rough, flat = (forces(last_quantities(CHANNEL, *s)) for s in ((), ("parameters.floor=0",)))
    print(f"\nX10: drag and lift {rough} rough, {flat} flat, ratio {rough[0] / flat[0]:.3f}")
    assert flat[0] == pytest.approx(5.289, rel=0.1) and abs(flat[1]) < 0.03
    assert rough[0] == pytest.approx(6.253, rel=0.1) and rough[1] == pytest.approx(0.672, rel=0.2)
    assert rough[0] / flat[0] == pytest.approx(1.18, abs=0.04)


@pytest.mark.parametrize("rule", ["balance", "iterated_balance"])
def test_x10_inverse(rule):
    true = forces(last_quantities(CHANNEL))
    search, found = recover(FLOOR, f"continuation.weight.rule={rule}")
    errors = forces(found) / true - 1
    print(
        f"\nX10, {rule}: weight {search.task.weight:.3g}, {solves(search)} solves, errors {errors}"
    )
    assert 0.2 <= search.task.weight <= 3 and (rule != "balance" or solves(search) <= 20)
    assert (np.abs(errors) <= [0.03, 0.12]).all()


def test_x10_a_wrong_viscosity_gives_a_wrong_drag():
    search, found = recover(FLOOR, "flow.viscosity=1.5e-3")
    excess = found["drag"][0] / last_quantities(CHANNEL)["drag"] - 1
    print(f"\nX10, viscosity 50 % too high: drag {excess:+.1%} at weight {search.task.weight:.3g}")
    assert 0.2 <= excess <= 0.35


def test_x10_viscosity_alone():
    picture = (
        "data.picture={case='rough_channel.toml', field='dye'}",
        "objective.picture.integrand=500 * (y > 0.05) * (dye - picture)^2",
    )
    true, flat = (
        recover(CHANNEL, *picture, *FIT, *sets)[0] for sets in ((), ("parameters.floor=0",))
    )
    print(f"\nX10: viscosity {true.task.fitted:.4g} in {len(true.finished)} runs on the true floor")
    print(f"and {flat.task.fitted:.4g} on a flat one")
    assert true.task.fitted == pytest.approx(1e-3, rel=0.01)
    assert 1.7e-3 <= flat.task.fitted <= 3e-3


def test_x10_viscosity_and_floor_together():
    search, found = recover(
        FLOOR, *FIT, "continuation.tolerance=1e-3", "continuation.max_solves=30"
    )
    errors = forces(found) / forces(last_quantities(CHANNEL)) - 1
    print(f"\nX10: {search.task} after {solves(search)} sweeps, errors {errors}")
    assert search.task.fitted == pytest.approx(1e-3, rel=0.06)
    assert (np.abs(errors) <= [0.04, 0.15]).all()


def test_x11_unsteady_rough_channel():
    search, found = recover(IMAGES / "rough_floor_unsteady.toml")
    twin = twin_case(search.problem.source, "pictures")
    measured = {"quantities": search.problem.case.quantities}
    true = series(build_problem(replace(twin, case=twin.case.model_copy(update=measured))))
    flat = series(search.problem)
    print(f"\nX11: weight {search.task.weight:.3g} in {solves(search)} solves")
    shares = {}
    for name in ("drag", "lift"):
        ours, theirs = (each[name] - true[name][19::20] for each in (found, flat))
        shares[name] = [rms(ours[:count]) / rms(theirs[:count]) for count in (40, 80)]
    print(f"errors over those of the flat floor, to t = 4 and to t = 8: {shares}")
    assert 0.1 <= search.task.weight <= 2.5 and solves(search) <= 25
    assert (np.array(list(shares.values())) <= [0.5, 1]).all()


@pytest.fixture(scope="module")
def dusty_days():
    return make_problem(IMAGES / "dust.toml").recordings


@pytest.mark.xdist_group("dust")
def test_x12_only_navier_stokes_follows_the_wind(dusty_days):
    found = {}
    for model in ("navier_stokes", "stokes", "vector_diffusion"):
        sets = [f"flow.model={model}", *["flow.viscosity=1"] * (model != "navier_stokes")]
        found[model] = totals(*recover(IMAGES / "dust_models.toml", *sets, recordings=dusty_days))
        print(f"\nX12, {model}: {found[model]}", flush=True)
    best, *others = (each["squared_relative_wind_error"] for each in found.values())
    assert best < min(others)


@pytest.mark.xdist_group("dust")
def test_x12_the_pollutant_is_followed_at_the_step_of_the_truth(dusty_days):
    """At the case's own step, twice as long, the error of that step alone exceeds the limit."""
    step = load_case(IMAGES / "dust_channel.toml").case.time.step
    search = recover(IMAGES / "dust_models.toml", f"time.step={step}", recordings=dusty_days)
    error = totals(*search)["exposure_error"]
    print(f"\nX12, navier_stokes at the step {step}: the exposure is off by {error:.2%}")
    assert error < 0.05


@pytest.mark.xdist_group("dust")
def test_x12_seventeen_pictures_are_enough(dusty_days):
    curves = []
    for interval in (0.125, 0.025):
        sets = f"parameters.between_pictures={interval}"
        search, found = recover(IMAGES / "dust.toml", sets, recordings=dusty_days)
        curves.append(found["exposure"])
    true, (few, many) = found["true_exposure"], curves
    share = rms(few - true) / rms(series(search.problem)["exposure"] - true)
    gap = np.abs(few - many).max() / true.max()
    print(f"\nX12: 17 pictures leave {share:.3g} of the error, and are within {gap:.2%} of 81")
    assert share <= 0.5 and gap <= 0.03
