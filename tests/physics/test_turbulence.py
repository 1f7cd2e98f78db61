"""The closures for large-eddy simulation."""

import numpy as np
import pytest
from chamber import assert_taylor_orders
from scipy.integrate import solve_ivp
from support import last_quantities, load_case, make_problem

from thermoflow.core.errors import CaseError

# Its cells have a volume of 1/6, or in 2D an area of 1/2.
STRAINED = """
mesh = { shape = "box", size = 2, cells = 2 }
time = { end = 1, step = 1, scheme = "projection" }
flow = { density = 3, viscosity = 1, elements = "equal_order", initial = ["3 * x", "-y", "-2 * z"] }
boundaries.all = { on = ["left", "right", "bottom", "top", "front", "back"], velocity.traction = 0 }
quantities.total.integrand = "eddy_viscosity"
quantities.volume.integrand = 1
"""
# Plane shear between two walls, which carries a scalar along but not across.
COUETTE = """
mesh = { shape = "rectangle", size = [0.75, 1], cells = [3, 4], periodic = ["x"] }
time = { end = 0.25, step = 0.0125, order = 2 }
solver.quadrature_degree = 4
quantities.mode.integrand = "2 * heat * sin(pi * y) / 0.75"
[flow]
density = 2
viscosity = 0.01
initial = ["40 * y", 0]
turbulence = "smagorinsky"
turbulence_constant = 0.8
[scalars.heat]
diffusivity = 0.05
turbulent_prandtl = 0.5
initial = "sin(pi * y)"
[boundaries.walls]
on = ["bottom", "top"]
velocity = ["40 * y", 0]
heat = 0
"""
CONSTANTS = {"smagorinsky": 0.165, "wale": 0.5, "vreman": 0.28}


def first_mean(*overrides):
    """The mean of the initial flow's eddy viscosity."""
    problem = make_problem(STRAINED, *overrides)
    next(problem.simulate(problem.controls.initial))
    found = problem.quantities.values()
    return found["total"] / found["volume"]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("closure", "rate"),
    # By hand: S:S = 14, Sd = diag(13, -11, -2) / 3, and the cofactors are 2, -6 and -3.
    [
        ("smagorinsky", 28**0.5),
        ("wale", (98 / 3) ** 1.5 / (14**2.5 + (98 / 3) ** 1.25)),
        ("vreman", (49 / 14) ** 0.5),
    ],
)
def test_a_closure_has_its_published_value_in_pure_strain(closure, rate):
    found = first_mean(f"flow.turbulence={closure}", "flow.turbulence_rounding=1e-9")
    assert found == pytest.approx(3 * CONSTANTS[closure] ** 2 * (1 / 6) ** (2 / 3) * rate)


@pytest.mark.parametrize("closure", ["none", "wale", "vreman"])
def test_these_closures_leave_plane_shear_alone(closure):
    assert first_mean(f"flow.turbulence={closure}", "flow.initial=['50 * y', 0, 0]") < 1e-30


def test_about_an_axis_the_stretching_around_it_counts():
    sets = (
        "mesh={shape='rectangle', size=2, cells=2, axisymmetric=true}",
        "boundaries.all.on=['left', 'right', 'top']",
    )
    sets += (
        "flow.initial=['2 * x', '-y']",
        "flow.elements=taylor_hood",
        "flow.turbulence=smagorinsky",
    )
    assert first_mean(*sets) == pytest.approx(3 * (0.165 / 2) ** 2 / 2 * (13**0.5 - 1))


@pytest.mark.parametrize("scheme", ["splitting", "coupled", "projection"])
def test_a_scalar_diffuses_by_the_eddy_viscosity_over_its_prandtl_number(scheme):
    kinematic = (0.8 / 2) ** 2 / 32 * (1601**0.5 - 1)
    decay = np.pi**2 * (0.05 + kinematic / 0.5) * 0.25
    found = last_quantities(COUETTE, f"time.scheme={scheme}")["mode"]
    assert found == pytest.approx(np.exp(-decay), rel=0.005)


@pytest.mark.mpi
def test_a_channel_slows_down_as_the_mixing_length_says():
    """Under a unit force, (nu + l^2 |u'|) |u'| is the distance from the middle."""
    sets = ("flow.initial=0", "flow.force=[1, 0]", "boundaries.walls.velocity=0", "scalars={}")
    sets += ("boundaries.walls={on=['bottom', 'top'], velocity=0}", "flow.viscosity=0.2")
    sets += ("flow.turbulence_constant=4", "flow.turbulence_rounding=1e-6", "mesh.cells=[6, 8]")
    sets += (
        "time={end=12, step=0.05, scheme='projection', order=1}",
        "quantities.mode={value='velocity[0]', at=[0.3, 0.5]}",
    )
    square = (4 / 2) ** 2 / 128
    slope = solve_ivp(
        lambda s, _: (np.sqrt(0.01 + 4 * square * s) - 0.1) / (2 * square), [0, 0.5], [0], rtol=1e-8
    )
    assert last_quantities(COUETTE, *sets)["mode"] == pytest.approx(slope.y[0, -1], rel=2e-3)


@pytest.mark.parametrize("closure", CONSTANTS)
def test_derivatives_are_exact_from_rest(closure):
    sets = (
        "flow.initial=0",
        "time={end=0.3, step=0.1, scheme='projection'}",
        f"flow.turbulence={closure}",
    )
    sets += (
        "flow.turbulence_constant=2",
        "flow.viscosity=0.01",
        "controls.stir={initial='20 + t'}",
    )
    sets += (
        "flow.force=['stir * y * z', 'sin(3 * x)', 'stir * x^2']",
        "objective.loss.value=total",
        "solver.tolerance=1e-13",
    )
    assert_taylor_orders(make_problem(STRAINED, *sets, second_order=True))


def test_derivatives_are_exact_under_the_coupled_scheme():
    sets = ("time={end=0.1, step=0.05, scheme='coupled', convection='linearly_implicit', order=2}",)
    sets += (
        "controls.stir={initial='300 + t'}",
        "flow.force=['stir * y^2', 0]",
        "objective.mode.value=mode",
    )
    assert_taylor_orders(make_problem(COUETTE, *sets, "solver.tolerance=1e-13", second_order=True))


def test_a_steady_case_is_told_to_take_steps():
    with pytest.raises(CaseError, match=r'flow.turbulence: .* time.scheme = "projection"'):
        load_case(COUETTE, "time={scheme='steady'}")


def test_a_case_keeps_its_own_eddy_viscosity():
    assert first_mean("parameters.eddy_viscosity=7", "flow.turbulence=wale") == pytest.approx(7)
