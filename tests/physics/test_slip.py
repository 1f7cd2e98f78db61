"""Symmetry planes against the whole model, and walls without friction against closed forms."""

import re

import numpy as np
import pytest
from chamber import assert_taylor_orders
from mirrored import DUCT, assert_alike, whole_and_quarter
from support import QUIET, last_quantities, make_problem, orders, run, series

from thermoflow.core.errors import CaseError
from thermoflow.problem.taylor import random_direction, run_taylor_test

pytestmark = pytest.mark.xdist_group("slip")

# A channel along `s`, with its middle at a = 0. The mesh is turned by `angle`.
CHANNEL = """
time = { end = 0.3, step = 0.1, scheme = "coupled", order = 2 }
flow = { viscosity = 0.05, force = "3 * (a^2 * s * along + a * s * across)" }
solver.tolerance = 1e-12

[parameters]
angle = 0
share = 1
across = ["cos(angle)", "sin(angle)"]
along = ["-sin(angle)", "cos(angle)"]
a = "dot([x, y], across)"
s = "dot([x, y], along)"

[mesh]
shape = "rectangle"
origin = [-1, 0]
size = [2, 1.5]
cells = [6, 3]
diagonal = "mirrored"
displacement = ["x * cos(angle) - y * sin(angle) - x", "x * sin(angle) + y * cos(angle) - y"]
boundaries.side = "abs(x) == 1"

[boundaries]
inlet = { on = "bottom", velocity.flow_rate = "share * (0.5 + t)" }
wall = { on = "side", velocity = 0 }
outlet = { on = "top", velocity.traction = 0 }

[quantities]
energy = { integrand = "(dot(velocity, velocity) + shear_strain) / share" }
push = { integrand = "pressure * (1 + s) / share" }
"""
HALF = ("mesh.mask='x > 0'", "parameters.share=0.5")
HALF += ("boundaries.middle={on='wall', velocity.slip=true}",)
TURNED = ("parameters.angle=0.7",)
STEADY = ("time={scheme='steady'}", "boundaries.inlet.velocity.flow_rate='0.3 * share'")
PROJECTION = ("time.scheme=projection",)
EQUAL_ORDER = ("flow.elements=equal_order",)
BLOCKS = ("solver.preset=blocks",)
CLOSED = ("boundaries.outlet.velocity=0", "boundaries.inlet.velocity=0")
WINDKESSEL = ("boundaries.outlet.velocity={resistance='3 / share'}",)
PISTON = (
    "boundaries.inlet.velocity={displacement='0.5 * t * (1 - a^2) * (along + 0.5 * a * across)'}",
    "flow.model=stokes",
)
MEMBRANE = (
    "boundaries.inlet.velocity={tension=2, pressure='1 + a^2'}",
    "flow.model=stokes",
)
VALVE = (
    "mesh.cells=[6, 12]",
    "valves.gate={at=[-0.2, 0.7], normal=[0, 1], opening_rate=5, rounding=0.1}",
    "valves.gate.open_resistance='1 / share'",
    "valves.gate.shut_resistance='100 / share'",
    "quantities.drop={integrand='gate_drop / share'}",
    "quantities.shear={integrand='tawss / share', on='side'}",
)
HEATED_BLOCK = (
    "mesh.regions.block='abs(x) < 0.4 and abs(y - 0.75) < 0.2'",
    "flow.solid=block",
    "scalars.temperature={diffusivity='1 + block', source='block'}",
    "boundaries.inlet.temperature=0",
    "quantities.heat={integrand='temperature / share'}",
)
PULSING = ("boundaries.inlet.velocity={flow_rate='share * sin(20 * t)', profile='womersley'}",)
# Jacobi's preconditioner fails at so long a step.
VISCOUS = ("flow.viscosity=1e4", "mesh.cells=[60, 40]")
DISC = """
mesh = { shape = "parts", spacing = 0.3, parts.disc = { ball = [0, 0], radius = 1 } }
time = { end = 1, step = 0.25, scheme = "coupled" }
flow = { viscosity = 1, model = "stokes", initial = ["-y", "x"] }
boundaries.rim = { on = "wall", velocity.slip = true }
quantities.slip = { integrand = "dot(velocity - [-y, x], velocity - [-y, x])" }
solver.tolerance = 1e-12
"""
# Half of the ring 1 < r < 2. Its `bottom` is the inner circle.
RING = """
time = { scheme = "steady" }
flow = { viscosity = 1, model = "stokes" }
parameters.r = "sqrt(x^2 + y^2)"
quantities.error = { integrand = "dot(velocity - exact, velocity - exact)" }

[mesh]
shape = "rectangle"
displacement = ["-(1 + y) * cos(pi * x) - x", "(1 + y) * sin(pi * x) - y"]
"""
SWIRL = (
    "parameters.exact='(17 - 16 / r^2 - r^2) * [-y, x]'",
    "flow.force=['-8 * y', '8 * x']",
    "boundaries.given={on=['left', 'right', 'bottom'], velocity='exact'}",
    "boundaries.rim={on='top', velocity.slip=true}",
)
# Hadamard and Rybczynski's flow past a clean bubble.
BUBBLE = (
    "mesh.axisymmetric=true",
    "parameters.exact='[1 - 1 / (2 * r), 0] - x * [x, y] / (2 * r^3)'",
    "boundaries.given={on='top', velocity='exact'}",
    "boundaries.bubble={on='bottom', velocity.slip=true}",
)
# A duct whose upper wall is curved.
BUMP = """
time = { scheme = "steady" }
flow = { viscosity = 0.2, model = "stokes" }
solver.tolerance = 1e-12

[mesh]
shape = "rectangle"
size = [2, 1]
cells = [5, 3]
displacement = ["0.1 * sin(pi * x)", "y * 0.3 * sin(2 * x + 0.3)"]

[boundaries]
inlet = { on = "left", velocity.flow_rate = 0.7 }
roof = { on = "top", velocity.slip = true }
floor = { on = "bottom", velocity = 0 }
outlet = { on = "right", velocity.traction = 0 }

[quantities]
entering = { integrand = "-outflow", on = "left" }
leaving = { integrand = "outflow", on = "right" }
leak = { integrand = "outflow", on = "top" }
sliding = { integrand = "velocity[0]^2", on = "top" }
volume = { integrand = 1 }
"""
IN_TIME = ("time={end=0.3, step=0.1, scheme='coupled'}",)
FRICTIONLESS = ("mesh.displacement-", "boundaries.floor.velocity={slip=true}")
REVOLVED = ("mesh.axisymmetric=true", "boundaries.floor={on='axis'}")
HEAVING = "boundaries.roof.velocity.displacement='lift * t * x * (2 - x) * [0.2, 1]'"
DRIVEN = ("boundaries.inlet.velocity={traction='-2 * n'}",)
STRAIGHT_ENDS = (
    "mesh.displacement-",
    "mesh.cells=[8, 3]",
    "boundaries.roof.velocity.displacement=[0, '-2 * t * max(0, (x - 0.5) * (1.5 - x))']",
)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "changes",
    [
        pytest.param(STEADY, id="steady"),
        pytest.param((*STEADY, *BLOCKS), id="blocks"),
        pytest.param((*STEADY, *TURNED), id="turned"),
        pytest.param((*STEADY, *TURNED, *CLOSED, *BLOCKS), id="turned, closed, blocks"),
        pytest.param((*TURNED, *WINDKESSEL), id="turned, windkessel"),
        pytest.param((*TURNED, *WINDKESSEL, "solver.preset=fieldsplit"), id="turned, fieldsplit"),
        pytest.param((*TURNED, "time.scheme=splitting"), id="turned, splitting"),
        pytest.param((*TURNED, *PROJECTION), id="turned, projection"),
        pytest.param((*PROJECTION, *EQUAL_ORDER), id="equal order"),
        pytest.param((*TURNED, *PROJECTION, *EQUAL_ORDER, *BLOCKS), id="turned, equal order"),
        pytest.param((*TURNED, *PISTON), id="turned, piston"),
        pytest.param((*TURNED, *MEMBRANE, *BLOCKS), id="turned, membrane"),
        pytest.param((*PROJECTION, *EQUAL_ORDER, *VALVE), id="valve"),
        pytest.param((*TURNED, *STEADY, *HEATED_BLOCK), id="turned, heated block"),
        pytest.param((*TURNED, *PULSING), id="turned, womersley"),
        pytest.param((*TURNED, *PROJECTION, *EQUAL_ORDER, *VISCOUS), id="turned, viscous"),
    ],
)
def test_half_a_channel_equals_the_whole(changes):
    assert_alike(
        series(make_problem(CHANNEL, *changes, *HALF)), series(make_problem(CHANNEL, *changes))
    )


@pytest.mark.mpi
def test_a_quarter_of_a_turned_duct_equals_the_whole(shared_folder):
    whole, quarter = whole_and_quarter(shared_folder)
    expected = series(make_problem(DUCT, *whole))
    assert_alike(series(make_problem(DUCT, *quarter)), expected)
    assert_alike(series(make_problem(DUCT, *quarter, *BLOCKS)), expected)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "changes",
    [(), ("flow.stress=symmetric",), (*PROJECTION, *EQUAL_ORDER)],
    ids=["laplacian", "symmetric", "projection"],
)
def test_a_rigid_rotation_is_kept_in_a_circle(changes):
    assert last_quantities(DISC, *changes)["slip"] ** 0.5 < 1e-9


@pytest.mark.parametrize("flow", [SWIRL, BUBBLE], ids=["swirl", "bubble"])
def test_a_flow_along_a_curved_wall_converges_to_the_one_without_shear(flow):
    errors = [last_quantities(RING, *flow, f"mesh.cells={[4 * n, n]}")["error"] for n in (3, 6, 12)]
    assert orders(np.sqrt(errors)).min() > 1.8


@pytest.mark.mpi
@pytest.mark.parametrize(
    "changes",
    [
        (),
        EQUAL_ORDER,
        REVOLVED,
        (*REVOLVED, *EQUAL_ORDER),
        (*REVOLVED, "flow.elements=p1_iso_p2"),
        ("mesh.diagonal=none",),
    ],
    ids=[
        "quadratic",
        "linear",
        "revolved",
        "revolved, linear",
        "revolved, split",
        "quadrilaterals",
    ],
)
def test_nothing_leaks_through_a_curved_wall(changes):
    found = last_quantities(BUMP, *changes)
    assert found["sliding"] > 0.3
    assert abs(found["leak"]) < 1e-12
    assert [found["entering"], found["leaving"]] == pytest.approx([0.7, 0.7], rel=1e-10)


@pytest.mark.mpi
@pytest.mark.parametrize("changes", [(), BLOCKS], ids=["factors", "blocks"])
def test_a_moving_wall_without_friction_pushes_out_the_volume_that_it_sweeps(changes):
    case = BUMP, *IN_TIME, HEAVING, "parameters.lift=-0.8", *DRIVEN, *changes
    found, at_rest = series(make_problem(*case)), last_quantities(BUMP)["volume"]
    assert found["sliding"].min() > 0.1
    assert at_rest - found["volume"][-1] > 0.2
    passed = 0.1 * np.cumsum(found["leaving"] - found["entering"])
    assert passed == pytest.approx(at_rest - found["volume"], rel=1e-9)


def leaks(folder, *changes, ranks=1):
    """The warnings of a leak, with the roof pressed down."""
    (case := folder / "bump.toml").write_text(BUMP)
    sets = (*QUIET, *IN_TIME, HEAVING, "parameters.lift=-0.8", *changes)
    warnings = run("simulate", case, folder / "run", *sets, ranks=ranks)["warnings"]
    return [warning["message"] for warning in warnings if warning["kind"] == "leak"]


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_leak_beside_an_inflow_is_told_at_the_size_that_the_volume_shows(ranks, tmp_path):
    found = series(make_problem(BUMP, *IN_TIME, HEAVING, "parameters.lift=-0.8"))
    swept = -np.diff(found["volume"], prepend=last_quantities(BUMP)["volume"]) / 0.1
    lost = np.abs(found["entering"] + swept - found["leaving"]).sum() / found["leaving"].sum()
    (message,) = leaks(tmp_path, ranks=ranks)
    told = re.match(r"boundaries.roof.velocity: (\S+)% of the flow", message)
    assert float(told[1]) == pytest.approx(100 * lost, abs=0.1)


@pytest.mark.parametrize(
    ("changes", "count"),
    [
        pytest.param(DRIVEN, 0, id="open ends"),
        pytest.param((*DRIVEN, *PROJECTION, *EQUAL_ORDER), 1, id="open ends, projection"),
        pytest.param(STRAIGHT_ENDS, 0, id="straight ends"),
        pytest.param((*STRAIGHT_ENDS, *PROJECTION, *EQUAL_ORDER), 0, id="straight, projection"),
    ],
)
def test_only_a_wall_that_leaks_gets_that_warning(changes, count, tmp_path):
    assert len(leaks(tmp_path, *changes)) == count


@pytest.mark.mpi
@pytest.mark.parametrize(
    "changes",
    [
        pytest.param(("boundaries.inlet.velocity=['lift', 'lift^2']",), id="at rest"),
        pytest.param((HEAVING,), id="moving"),
        pytest.param((HEAVING, *PROJECTION, *EQUAL_ORDER), id="moving, projection"),
    ],
)
def test_derivatives_beside_a_curved_wall(changes):
    problem = make_problem(
        BUMP,
        *IN_TIME,
        *changes,
        "flow.model=navier_stokes",
        "time.convection=linearly_implicit",
        "controls.lift={initial=0.6}",
        "objective.stirring={integrand='dot(velocity, velocity) + 0.1 * pressure^2'}",
    )
    assert_taylor_orders(problem)


@pytest.mark.mpi
def test_derivatives_with_respect_to_the_shape_of_a_wall_without_friction():
    problem = make_problem(BUMP, "shape.on='top'", "objective.loss={integrand='shear_strain'}")
    start = problem.controls.initial
    shape = start + 0.4 * random_direction(problem, start, seed=3)
    test = run_taylor_test(problem, shape, random_direction(problem, shape))
    assert test.order(1) >= 1.9
    assert test.order(2) >= 2.8


def test_a_flow_rate_between_walls_without_friction_is_a_plug():
    plug = "quantities.error={integrand='dot(velocity - [0.7, 0], velocity - [0.7, 0])'}"
    assert last_quantities(BUMP, *FRICTIONLESS, plug)["error"] < 1e-20


def test_a_steady_flow_that_nothing_brakes_is_refused():
    with pytest.raises(CaseError, match="no wall has friction and no inflow is given"):
        make_problem(BUMP, *FRICTIONLESS, "boundaries.inlet.velocity={traction='-n'}")


def test_a_parameter_of_the_case_keeps_the_name_symmetry():
    own = ("parameters.symmetry=[0, 0]", "boundaries.roof.velocity=symmetry")
    assert last_quantities(BUMP, *own)["sliding"] < 1e-20


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("boundaries.roof.velocity=symmetry", r"roof.velocity: .*velocity = \{ slip = true \}"),
        ("boundaries.roof.velocity=slip", r"roof.velocity: .*velocity = \{ slip = true \}"),
        ("boundaries.roof.velocity.traction=0", "roof.velocity: give either a value or"),
    ],
)
def test_a_mistake_is_named(change, message):
    with pytest.raises(CaseError, match=message):
        make_problem(BUMP, change)
