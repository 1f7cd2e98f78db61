"""Scalars that keep their bounds, and what else blood carries."""

import numpy as np
import pytest
from support import QUIET, last_quantities, load_case, make_problem, orders, run

from thermoflow.core.errors import CaseError

BAND = """
mesh = { shape = "rectangle", size = [1, 0.25], cells = [32, 3], periodic = ["x", "y"] }
time = { end = 1, step = "1 / 64", scheme = "projection" }
quantities.amount.integrand = "dye"
quantities.error.integrand = "(dye - shape)^2"
parameters.shape = "where(abs(x - 0.5) < 0.26, 1, 0)"

[scalars.dye]
diffusivity = 0
velocity = [1, 0]
stabilisation = "supg"
initial = "shape"
degree = 1
"""
BOUNDS = ("scalars.dye.lower=0", "scalars.dye.upper=1")
CHANNEL = """
mesh = { shape = "rectangle", size = [2, 1], cells = [16, 6] }
time = { end = 1, step = 0.025, scheme = "projection", order = 2 }
flow = { viscosity = 0.05, elements = "equal_order", initial = ["6 * y * (1 - y)", 0] }
blood = { track = ["dye", "age", "activation"], inlets = "left", bounded = true }

[boundaries]
walls = { on = ["top", "bottom"], velocity = 0 }
inlet = { on = "left", velocity.flow_rate = 1 }
outlet = { on = "right", velocity.traction = 0 }
"""
SHEAR = """
mesh = { shape = "rectangle", cells = 4, periodic = "x" }
time = { end = 2, step = 0.5, scheme = "coupled" }
flow = { viscosity = 0.5, initial = ["6 * y", 0], elements = "equal_order" }
blood = { track = ["activation"], inlets = "bottom", bounded = true }
boundaries.walls = { on = ["top", "bottom"], velocity = ["6 * y", 0] }
quantities.activated = { value = "activation", at = [0.5, 0.5] }
quantities.stress = { value = "shear_stress", at = [0.4, 0.45] }
quantities.eddies = { value = "eddy_viscosity", at = [0.4, 0.45] }
"""


def history(case, *sets):
    """The scalars' ranges over (step, scalar, side), and the quantities over (step, quantity)."""
    problem = make_problem(case, *sets)
    steps = problem.simulate(problem.controls.initial)
    seen = [(problem.ranges(), [*problem.quantities.values().values()]) for _ in steps]
    return map(np.array, zip(*seen, strict=True))


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", ["projection", "coupled", "splitting"])
def test_a_band_of_dye_keeps_its_bounds_its_amount_and_its_sharpness(scheme):
    sets = (f"time.scheme={scheme}", "time.order=2")
    (free, plain), (held, bounded) = history(BAND, *sets), history(BAND, *sets, *BOUNDS)
    assert free.min() < -0.05
    assert -0.01 < held.min() < held.max() < 1.01
    assert bounded[:, 0] == pytest.approx(bounded[0, 0], rel=1e-4)
    assert bounded[-1, 1] < 1.1 * plain[-1, 1]


@pytest.mark.parametrize(("bound", "side"), [(BOUNDS[0], 0), (BOUNDS[1], 1)])
def test_one_bound_holds_alone(bound, side):
    ranges, quantities = history(BAND, bound)
    overshoots = np.abs(ranges[:, 0] - [0, 1]).max(axis=0)
    assert overshoots[side] < 0.01 < overshoots[1 - side]
    assert quantities[:, 0] == pytest.approx(quantities[0, 0], rel=1e-4)


def test_a_smooth_wave_that_touches_both_bounds_keeps_second_order():
    wave, errors = "parameters.shape=sin(pi * x)^2", []
    for cells in (32, 64, 128):
        sets = (f"mesh.cells=[{cells}, 3]", f"time.step={0.5 / cells}")
        errors.append(last_quantities(BAND, wave, *BOUNDS, *sets)["error"] ** 0.5)
    assert orders(errors) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("beats", [1, 2])
def test_tracked_blood_keeps_its_bounds(beats):
    ranges, _ = history(CHANNEL, f"cycle={{period=1, beats={beats}}}")
    (dye, age, activation), elapsed = ranges.swapaxes(0, 1), beats - 1 + np.linspace(0, 1, 41)
    assert -0.01 < dye.min() < dye.max() < 1.01
    assert (age[:, 0] >= -0.01 * elapsed).all()
    assert age[:, 1] == pytest.approx(elapsed, rel=0.01)
    assert (activation[:, 0] >= -0.01 * activation[:, 1]).all()


def test_blood_is_tracked_from_rest_under_a_closure_that_is_all_its_diffusivity():
    sets = ("flow.initial=0", "flow.turbulence=wale", "boundaries.inlet.velocity={traction=0}")
    ranges, _ = history(CHANNEL, *sets, "time.end=0.1")
    assert ranges[-1, :2].ravel() == pytest.approx([1, 1, 0.1, 0.1])


def test_activation_in_plane_shear_is_stress_times_time():
    assert last_quantities(SHEAR)["activated"] == pytest.approx(0.5 * 6 * 2, rel=1e-6)


def test_under_a_closure_the_stress_is_that_of_the_whole_dissipation():
    found = last_quantities(SHEAR, "flow.turbulence=smagorinsky", "flow.turbulence_constant=1")
    eddies = (np.sqrt(6**2 + 1) - 1) / 32
    assert found["stress"] == pytest.approx(np.sqrt(0.5 * (0.5 + eddies)) * 6, rel=1e-6)


def test_a_bound_that_the_source_does_not_keep_gets_a_warning(tmp_path):
    (case := tmp_path / "band.toml").write_text(BAND)
    assert run("simulate", case, tmp_path / "right", *QUIET, *BOUNDS)["warnings"] == []
    found = run("simulate", case, tmp_path / "wrong", *QUIET, *BOUNDS, "scalars.dye.source=1")
    assert any(
        "scalars.dye.upper: the steps have clipped" in w["message"] for w in found["warnings"]
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("scalars.dye.degree=2", "scalars.dye.degree: only linear elements"),
        ("scalars.dye.lower=2", "scalars.dye.lower: it must be below `upper`"),
        ("scalars.dye.upper=x", "scalars.dye.upper: 'x' cannot be used here"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(CaseError, match=message):
        load_case(BAND, *BOUNDS, change)
