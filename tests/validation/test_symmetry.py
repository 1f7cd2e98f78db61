"""Symmetry planes and walls without friction in 3D, where the kernels take long to compile."""

import pytest
from mirrored import DUCT, assert_alike, whole_and_quarter
from support import last_quantities, make_problem, series

pytestmark = pytest.mark.validation

PUMPING = (
    "time={end=0.3, step=0.1, scheme='projection', order=2}",
    "flow.model=navier_stokes",
    "flow.elements=equal_order",
    "parameters.stroke='0.5 * t * (1 - a^2) * (1 - b^2)'",
    "boundaries.inlet.velocity={displacement='stroke * (along + a * across)'}",
)
CONE = """
time.scheme = "steady"
flow = { viscosity = 1, model = "stokes" }
solver.tolerance = 1e-12

[mesh]
shape = "parts"
spacing = 0.35
parts.pipe = { cylinder = [[0, 0, 0], [0, 0, 1.5]], radius = [0.8, 0.55] }
boundaries = { wide = "z == 0", narrow = "z == 1.5" }

[boundaries]
inlet = { on = "wide", velocity.flow_rate = 1 }
outlet = { on = "narrow", velocity.traction = 0 }
wall = { on = "wall", velocity.slip = true }

[quantities]
leak = { integrand = "outflow", on = "wall" }
passing = { integrand = "outflow", on = "narrow" }
sliding = { integrand = "velocity[2]", on = "wall" }
plug = { integrand = "1 / (pi * (0.8 - z / 6)^2)", on = "wall" }
"""


@pytest.mark.mpi
def test_a_quarter_of_a_turned_pump_equals_the_whole(shared_folder):
    whole, quarter = whole_and_quarter(shared_folder)
    expected = series(make_problem(DUCT, *PUMPING, *whole))
    assert_alike(series(make_problem(DUCT, *PUMPING, *quarter)), expected)


@pytest.mark.mpi
@pytest.mark.parametrize("elements", ["taylor_hood", "equal_order"])
def test_the_flow_in_a_cone_without_friction_is_nearly_a_plug(elements):
    found = last_quantities(CONE, f"flow.elements={elements}")
    assert abs(found["leak"]) < 1e-12
    assert found["passing"] == pytest.approx(1, rel=1e-10)
    assert found["sliding"] == pytest.approx(found["plug"], rel=0.05)
