"""Heat and forces between a flow and a solid."""

import numpy as np
import pytest
from chamber import assert_taylor_orders
from support import CASES, QUIET, last_quantities, make_problem, orders, run, series

from thermoflow.core.errors import CaseError
from thermoflow.report.figures.field_plots import field
from thermoflow.store.pictures import read_pictures

CHANNEL = CASES / "conjugate_channel.toml"
# The lid moves, and with it the cells of the fluid around a heated block.
SQUEEZED = """
time = { end = 0.3, step = 0.1, scheme = "coupled", order = 1 }
flow = { viscosity = 0.5, solid = "block", elements = "equal_order", force = [0, "heat"] }
solver = { tolerance = 1e-13, quadrature_degree = 3 }
controls.stroke = { initial = "0.3 * t" }
objective.cooling = { value = "lost^2 + drag^2" }

[mesh]
shape = "rectangle"
size = [2, 1]
cells = [6, 4]
regions.block = "abs(x - 1) < 0.34 and y < 0.5"

[scalars.heat]
capacity = "where(block, 3, 2)"
diffusivity = "where(block, 10, 0.2)"
source = "6 * block"
stabilisation = "supg"
initial = "y"

[boundaries]
inlet = { on = "left", velocity.flow_rate = 1, heat = 0 }
outlet = { on = "right", velocity.traction = 0 }
floor = { on = "bottom", velocity = 0 }
lid = { on = "top", velocity.displacement = [0, "stroke * x * (2 - x)"] }

[quantities]
stored = { integrand = "3 * (heat - y)", on = "block" }
lost = { integrand = "heat_outflux", on = "block_to_domain" }
gained = { integrand = "-heat_outflux", on = "domain_to_block" }
drag = { integrand = "wall_force[0]", on = "domain_to_block" }
"""


@pytest.mark.mpi
def test_the_conjugate_channel_converges_at_third_order():
    found = [last_quantities(CHANNEL, f"mesh.refinement={finer}") for finer in (1, 2, 4)]
    assert orders(np.sqrt([own["squared_error"] for own in found])) == pytest.approx(3, abs=0.1)
    assert [found[-1]["excess"], found[-1]["heat_flow"]] == pytest.approx([13 / 35, 1], rel=2e-5)
    forces = [found[0][name] for name in ("drag", "load", "shear")]
    assert forces == pytest.approx([6, -6, 6])


@pytest.mark.parametrize("scheme", ["coupled", "projection"])
def test_a_block_balances_its_heat_in_a_flow_on_a_moving_mesh(scheme):
    found = series(make_problem(SQUEEZED, f"time.scheme={scheme}"))
    assert found["stored"] == pytest.approx(0.1 * np.cumsum(2 - found["lost"]), rel=1e-8)
    assert found["gained"] == pytest.approx(found["lost"], rel=1e-8)


@pytest.mark.mpi
def test_derivatives_of_its_heat_flow_and_drag():
    assert_taylor_orders(make_problem(SQUEEZED, "time.scheme=projection", second_order=True))


def test_an_interface_moves_with_the_mesh():
    """The area of the upper half is that under the lid, less that under its floor."""
    sets = (
        "time.scheme=projection",
        "mesh.regions={block='x < 0.3 and y < 0.25', upper='y > 0.5'}",
        "quantities={area={integrand='upper'}, floor={integrand='y * n[1]', on='upper_to_domain'}}",
        "quantities.lid={integrand='y * n[1]', on='top'}",
        "objective-",
    )
    found = last_quantities(SQUEEZED, *sets)
    assert found["floor"] < -1.01
    assert found["floor"] + found["lid"] == pytest.approx(found["area"], rel=1e-12)


def test_a_solid_has_the_wall_indices():
    sets = (
        "time={end=0.2, step=0.1, scheme='projection'}",
        "flow.initial=['6 * y * (1 - y) * (1 - slab)', 0]",
        "scalars-",
        "parameters-",
        "boundaries={ends={on=['left', 'right'], velocity=['6 * y * (1 - y)', 0]}}",
        "boundaries.lid={on='top', velocity=0}",
        "flow.force=[12, 0]",
        "quantities={mean={integrand='tawss', on='domain_to_slab'}}",
    )
    assert last_quantities(CHANNEL, *sets)["mean"] == pytest.approx(6, rel=1e-6)


def test_forces_from_the_side_of_the_solid_are_refused():
    with pytest.raises(CaseError, match=r"drag\.on: .* from a solid.*'domain_to_slab'"):
        make_problem(CHANNEL, "quantities.drag.on=slab_to_domain")


def test_the_pictures_outline_the_solid(tmp_path):
    found = run("simulate", CHANNEL, tmp_path, QUIET[1], "mesh.refinement=2")
    assert found["warnings"] == []
    runs = read_pictures(tmp_path / "pictures.nc")
    segments = runs[0].slices[0].lines.regions
    on_surface = segments[np.abs(segments[..., 1]).max(axis=1) < 1e-3]
    assert np.ptp(on_surface[..., 0], axis=1).sum() == pytest.approx(1, abs=1e-3)
    assert segments[..., 1].max() < 1e-3
    drawn = field("temperature", runs, steady=True).axes[0].collections
    assert any(len(own.get_paths()[0]) == 3 * len(segments) for own in drawn)
    plane = runs[0].slices[0]
    has_pressure = np.isfinite(plane.fields["pressure"][0, :, 5, 0])
    assert (has_pressure == (plane.y > 0))[np.abs(plane.y) > 1e-6].all()


@pytest.mark.mpi
def test_derivatives_of_a_heat_flow_with_respect_to_a_shape():
    case = """
    mesh = { shape = "rectangle", cells = 4, regions.fin = "x < 0.5" }
    time.scheme = "steady"
    solver.tolerance = 1e-13
    scalars.heat = { diffusivity = "where(fin, 5, 1)", source = "fin * y", degree = 1 }
    boundaries.cold = { on = ["top", "right"], heat = 0 }
    shape.on = "top"
    objective.peak = { integrand = "heat_outflux^2", on = "fin_to_domain" }
    """
    assert_taylor_orders(make_problem(case, second_order=True))
