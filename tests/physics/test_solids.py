"""A flow beside solids, against the same flow on a mesh from which they are cut out."""

import numpy as np
import pytest
from chamber import assert_taylor_orders
from mirrored import assert_alike
from support import last_quantities, make_problem, series, solved

from thermoflow.core.errors import CaseError
from thermoflow.record.wall_camera import WallCamera

pytestmark = pytest.mark.xdist_group("solids")

# The floor covers all of the bottom, and part of the inlet and of the outlet.
CHANNEL = """
mesh = { shape = "rectangle", size = [2, 1], cells = [6, 4] }
time = { end = 0.3, step = 0.1, scheme = "coupled", order = 2 }
flow = { viscosity = 0.05, force = ["y", "-x"] }
parameters = { filled = "y < 0.25 or (y < 0.5 and abs(x - 1) < 0.34)" }
solver.tolerance = 1e-12

[boundaries]
inlet = { on = "left", velocity.flow_rate = "0.2 + t" }
wall = { on = "top", velocity = 0 }
outlet = { on = "right", velocity.traction = "-2 * n" }

[quantities]
energy = { integrand = "dot(velocity, velocity) + shear_strain" }
push = { integrand = "pressure * (1 + x)" }
drag = { integrand = "wall_force[0]", on = "left" }
outflow_rate = { integrand = "outflow", on = "right" }
"""
STEADY = ("time={scheme='steady'}", "boundaries.inlet.velocity.flow_rate=0.3")
PROJECTION = ("time.scheme=projection",)
EQUAL_ORDER = ("flow.elements=equal_order",)
CLOSED = ("boundaries.outlet.velocity=0", "boundaries.inlet.velocity=0")
WINDKESSEL = ("boundaries.outlet.velocity={resistance=3, compliance=0.1, distal_resistance=2}",)
MOVING = ("boundaries.wall.velocity={displacement=[0, '0.3 * t * x * (2 - x)']}",)
LOADED = (
    "quantities.load={integrand='pressure', on='left'}",
    "states.beyond={initial=0, rate='outflow_rate + 0.1 * load - beyond'}",
    "boundaries.outlet.velocity.traction='-beyond * n'",
)
VALVE = (
    "mesh.cells=[18, 4]",
    "valves.gate={at=[1, 0.7], normal=[1, 0], open_resistance=1, shut_resistance=100}",
    "quantities.drop={value='gate_drop', at=[1, 0.8]}",
)
# Of two ranks, one has no fluid.
MOSTLY_SOLID = ("mesh.size=[2, 4]", "mesh.cells=[6, 16]", "parameters.filled='y < 3.2'")
BOX = (
    "mesh={shape='box', size=[2, 1, 1], cells=[3, 4, 2]}",
    "flow.force=['y', '-x', 0]",
    "boundaries.wall.on=['top', 'front', 'back']",
)
# A wall across the channel's whole length seals off the fluid below it.
TWO_BODIES = """
time = { end = 0.2, step = 0.1, scheme = "coupled" }
flow = { viscosity = 1, solid = "plate", force = [0, -3] }
solver.tolerance = 1e-12

[mesh]
shape = "rectangle"
size = [2, 1.25]
cells = [4, 5]
regions.plate = "abs(y - 0.625) < 0.1"

[boundaries]
wall = { on = ["left", "bottom", "right", "top"], velocity = 0 }

[quantities]
below = { value = "pressure", at = [0.7, 0.1] }
above = { value = "pressure", at = [0.7, 0.9] }
energy = { integrand = "dot(velocity, velocity)" }
"""
OPEN_TOP = (
    "boundaries.wall.on=['left', 'bottom', 'right']",
    "boundaries.open={on='top', velocity.traction='-7 * n'}",
)


def with_solid(*changes):
    return CHANNEL, *changes, "mesh.regions.block=filled", "flow.solid=block"


def cut_out(*changes):
    return CHANNEL, *changes, "mesh.mask=filled", "boundaries.block={on='wall', velocity=0}"


@pytest.mark.mpi
@pytest.mark.parametrize(
    "changes",
    [
        pytest.param(STEADY, id="steady"),
        pytest.param((*STEADY, *CLOSED, "solver.preset=blocks"), id="closed, blocks"),
        pytest.param((*WINDKESSEL, "solver.preset=fieldsplit"), id="windkessel, fieldsplit"),
        pytest.param((*STEADY, *EQUAL_ORDER, "flow.stabilisation=supg"), id="supg"),
        pytest.param(("time.scheme=splitting",), id="splitting"),
        pytest.param((*PROJECTION, *WINDKESSEL), id="projection"),
        pytest.param((*PROJECTION, *EQUAL_ORDER, "flow.turbulence=smagorinsky"), id="eddies"),
        pytest.param((*PROJECTION, *EQUAL_ORDER, *CLOSED, "solver.preset=blocks"), id="multigrid"),
        pytest.param((*STEADY, "mesh.axisymmetric=true"), id="revolved"),
        pytest.param((*STEADY, *BOX, "flow.model=stokes"), id="3d"),
        pytest.param((*MOVING, "flow.model=stokes"), id="moving"),
        pytest.param((*PROJECTION, *LOADED), id="state"),
        pytest.param((*PROJECTION, *EQUAL_ORDER, *VALVE), id="valve"),
        pytest.param((*STEADY, *CLOSED, *MOSTLY_SOLID), id="mostly solid"),
        pytest.param((*STEADY, "mesh.refine=1"), id="refined"),
    ],
)
def test_the_flow_is_that_on_the_mesh_with_the_solid_cut_out(changes):
    found, expected = make_problem(*with_solid(*changes)), make_problem(*cut_out(*changes))
    assert found.unknowns == expected.unknowns
    assert_alike(series(found), series(expected))


@pytest.mark.mpi
@pytest.mark.parametrize("changes", [(), ("solver.preset=blocks",)], ids=["factors", "blocks"])
@pytest.mark.parametrize(("lid", "above"), [((), 0.3), (OPEN_TOP, 8.05)], ids=["shut", "open"])
def test_each_sealed_pocket_has_a_pressure_of_zero_mean(changes, lid, above):
    found = last_quantities(TWO_BODIES, *changes, *lid)
    assert found["below"] == pytest.approx(3 * (0.25 - 0.1), abs=1e-8)
    assert found["above"] == pytest.approx(above, abs=1e-8)
    assert found["energy"] < 1e-18


@pytest.mark.mpi
def test_pictures_of_the_wall_shear_show_the_surface_of_a_solid():
    changes = (*STEADY, *BOX, "flow.model=stokes")
    ours, theirs = (
        WallCamera(solved(*case).discretisation)()
        for case in (with_solid(*changes), cut_out(*changes))
    )
    assert np.isfinite(theirs).mean() > 0.1
    assert np.isclose(ours, theirs, rtol=1e-6, equal_nan=True).mean() > 0.995


@pytest.mark.mpi
def test_an_initial_velocity_stays_out_of_the_solid():
    within = "quantities.within={integrand='dot(velocity, velocity)', on='block'}"
    problem = make_problem(*with_solid("flow.initial=[1, 0]", within))
    for _ in problem.simulate(problem.controls.initial):
        values = problem.quantities.values()
        assert values["within"] == 0
        assert values["energy"] > 0.1


@pytest.mark.mpi
@pytest.mark.parametrize(
    "changes",
    [(), (*PROJECTION, *EQUAL_ORDER)],
    ids=["coupled", "projection"],
)
def test_derivatives_beside_an_open_channel_and_a_sealed_pocket(changes):
    problem = make_problem(
        TWO_BODIES,
        *OPEN_TOP,
        *changes,
        "scalars.heat={diffusivity=0.3, source='where(y < 0.75, power * x, 0)'}",
        "flow.viscosity=0.1",
        "time.end=0.4",
        "flow.force=[0, '20 * heat^2']",
        "controls.power={initial=3}",
        "objective.stirring={integrand='dot(velocity, velocity) + 0.01 * pressure^2 * y'}",
    )
    assert_taylor_orders(problem)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("flow.solid=blok", "flow.solid: the mesh has no region 'blok'; did you mean 'block'"),
        ("flow.solid=top", "flow.solid: the mesh has no region 'top'; name its cells"),
        ("flow.solid=domain", "flow.solid: it leaves no fluid"),
        ("mesh.regions.block='x > -1'", "flow.solid: it leaves no fluid"),
        ("time.scheme=lattice_boltzmann", "flow.solid: a grid has no flow"),
        ("boundaries.wall.on='bottom'", "no velocity condition on top;"),
        (
            "boundaries.drain={on='bottom', velocity.traction=0}",
            "boundaries.drain.velocity: no fluid touches bottom",
        ),
        (
            "mesh.regions.block='y < 0.25 or abs(x - 1) < 0.34'",
            "fluid that flow.solid seals off has a net inflow of 0.3",
        ),
    ],
)
def test_a_mistake_is_named(change, message):
    with pytest.raises(CaseError, match=message):
        make_problem(*with_solid(), change)
