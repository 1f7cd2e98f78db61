"""A scalar's capacity, and the names of regions in expressions."""

import numpy as np
import pytest
from chamber import assert_taylor_orders
from support import (
    CASES,
    CRANK_NICOLSON,
    QUIET,
    last_quantities,
    load_case,
    make_problem,
    run,
    series,
)

from thermoflow.core.errors import CaseError

CONTACT = CASES / "contact.toml"
# The equation of `scaled` is that of `plain`, times 7.
TWINS = """
mesh = { shape = "rectangle", cells = 4 }
time = { end = 0.3, step = 0.1, scheme = "coupled" }
quantities.size.integrand = "plain^2"
quantities.gap.integrand = "(scaled - plain)^2"

[scalars.plain]
diffusivity = 0.01
source = "x"
convective_flux = ["plain^2 / 4", 0]
velocity = [1, "x"]
stabilisation = "supg"

[scalars.scaled]
capacity = 7
diffusivity = 0.07
source = "7 * x"
convective_flux = ["7 * scaled^2 / 4", 0]
velocity = [1, "x"]
stabilisation = "supg"

[boundaries]
top = { on = "top", plain.flux = "-plain", scaled.flux = "-7 * scaled" }
bottom = { on = "bottom", plain = { value = 1, robin = 0.7 }, scaled = { value = 1, robin = 0.1 } }

[boundaries.left]
on = "left"
plain = { value = "y", inflow_only = true, rounding = 0.3 }
scaled = { value = "y", inflow_only = true, rounding = 0.3 }
"""
BAND = """
time = { end = 0.25, step = "1 / 64", scheme = "projection" }
quantities.amount.integrand = "(1 + 9 * heavy) * dye"

[mesh]
shape = "rectangle"
size = [1, 0.25]
cells = [32, 4]
periodic = "x"
regions = { heavy = "y < 0.125", band = "abs(x - 0.5) < 0.25 - y / 2" }

[scalars.dye]
capacity = "1 + 9 * heavy"
diffusivity = 0
velocity = [1, 0]
stabilisation = "supg"
initial = "band"
degree = 1
"""
PLATE = """
mesh = { shape = "rectangle", cells = 4, regions.block = "x < 0.5 and y < 0.5" }
time = { end = 0.2, step = 0.1, scheme = "coupled" }
scalars.c = { diffusivity = 1, source = "where(block, 8, 0)" }
quantities.amount.integrand = "c"
"""
GEO = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.25, 1};
Rectangle(2) = {0.25, 0, 0, 0.75, 1};
Coherence;
Physical Surface("copper") = {1};
Physical Surface("water") = {2};
Mesh.MeshSizeMax = 0.3;
"""


@pytest.mark.mpi
def test_two_half_spaces_meet_at_the_mean_that_their_effusivities_weigh():
    metal, other = np.sqrt(12 * 3), np.sqrt(2 * 0.5)
    contact = (100 * metal + 20 * other) / (metal + other)
    found = series(make_problem(CONTACT))
    assert found["contact"][10:] == pytest.approx(contact, rel=1e-4)
    assert found["flow"][-1] == pytest.approx(
        metal * (100 - contact) / np.sqrt(np.pi * 0.01), rel=2e-3
    )
    assert found["heat"] == pytest.approx(0.1 * (3 * 100 + 0.5 * 20), rel=1e-10)


@pytest.mark.parametrize(
    "sets",
    [(), CRANK_NICOLSON, ("time.scheme=splitting",), ("time={scheme='steady'}",)],
    ids=["coupled", "crank_nicolson", "splitting", "steady"],
)
def test_a_uniform_capacity_only_scales_the_equation(sets):
    found = last_quantities(TWINS, "solver.tolerance=1e-12", *sets)
    assert found["gap"] < 1e-18 * found["size"]


def test_eddies_mix_in_proportion_to_the_capacity():
    case = """
    mesh = { shape = "rectangle", cells = 4, periodic = "x" }
    time = { end = 0.2, step = 0.1, scheme = "projection" }
    scalars.heat = { capacity = 7, diffusivity = 0.5, initial = "y", turbulent_prandtl = 2 }
    boundaries.walls = { on = ["top", "bottom"], velocity = ["6 * y", 0], heat = "y" }
    quantities.flow = { integrand = "heat_outflux", on = "bottom" }

    [flow]
    viscosity = 0.5
    initial = ["6 * y", 0]
    elements = "equal_order"
    turbulence = "smagorinsky"
    turbulence_constant = 1
    """
    eddies = (np.sqrt(6**2 + 1) - 1) / 32
    assert last_quantities(case)["flow"] == pytest.approx(0.5 + 7 * eddies / 2, rel=1e-6)


def test_bounds_keep_the_amount_that_the_capacity_weighs():
    ranges, amounts = [], []
    for sets in ((), ("scalars.dye.lower=0", "scalars.dye.upper=1")):
        problem = make_problem(BAND, *sets)
        ranges.append([problem.ranges() for _ in problem.simulate(problem.controls.initial)])
        amounts.append(problem.quantities.values()["amount"])
    assert np.min(ranges[0]) < -0.05
    assert -0.01 < np.min(ranges[1]) < np.max(ranges[1]) < 1.01
    assert amounts[1] == pytest.approx(amounts[0], rel=1e-5)


def test_the_maximum_principle_divides_a_source_by_the_capacity():
    from thermoflow.record.checks.maximum_principle import MaximumPrinciple

    problem = make_problem(PLATE, "scalars.c.capacity=where(block, 0.25, 3)")
    assert MaximumPrinciple(problem).reach(2)[0] == pytest.approx([0, 0.2 * 8 / 0.25])


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", ["coupled", "projection"])
def test_derivatives_through_a_capacity_that_depends_on_the_scalar_and_a_control(scheme):
    sets = (
        f"time.scheme={scheme}",
        "controls.power={initial=1.5, time='constant'}",
        "scalars.c.capacity=where(block, power^2, 1 + c^2)",
        "scalars.c.source=block * power * 8",
        "scalars.c.velocity=[1, 0]",
        "scalars.c.stabilisation=supg",
        "scalars.c.lower=0",
        "objective.heat.integrand=(1 + block) * c^2",
        "solver.tolerance=1e-13",
    )
    assert_taylor_orders(make_problem(PLATE, *sets, second_order=True))


@pytest.mark.mpi
@pytest.mark.parametrize(
    "sets",
    [(), ("time.scheme=projection",), ("mesh.diagonal=none",), ("mesh.refine=1",)],
    ids=["triangles", "own_kernels", "quadrilaterals", "refined"],
)
def test_a_region_is_one_inside_and_zero_outside(sets):
    found = last_quantities(
        PLATE,
        "quantities.edge={integrand='where(block, 3, 1)', on='left'}",
        "quantities.inside={value='block + x', at=[0.45, 0.3]}",
        "quantities.outside={value='not block and y > 0', at=[0.55, 0.3]}",
        *sets,
    )
    assert found == pytest.approx({"amount": 0.4, "edge": 2, "inside": 1.45, "outside": 1})


def test_a_region_gives_values_to_boundaries_and_controls():
    found = last_quantities(
        PLATE,
        "boundaries.a={on='bottom', c='5 * block'}",
        "controls.feed={on='domain', initial='2 * block'}",
        "quantities.held={value='c', at=[0.25, 0]}",
        "quantities.fed={value='feed', at=[0.2, 0.1]}",
    )
    assert [found["held"], found["fed"]] == pytest.approx([5, 2])


def test_the_lattice_knows_regions_and_refuses_a_capacity():
    sets = ("time.scheme=lattice_boltzmann", "mesh.cells=8", "time.step=1 / 200")
    assert last_quantities(PLATE, *sets)["amount"] == pytest.approx(0.4)
    with pytest.raises(CaseError, match=r"scalars\.c\.capacity: a grid has no weak form"):
        load_case(PLATE, *sets, "scalars.c.capacity=2")


def test_another_meaning_of_its_name_hides_a_region():
    assert last_quantities(PLATE, "parameters.block=1")["amount"] == pytest.approx(1.6)


def test_a_viscosity_that_differs_by_region_varies():
    case = """
    mesh = { shape = "rectangle", cells = 4, regions.oil = "y < 0.5" }
    time.scheme = "steady"
    flow = { viscosity = "where(oil, 5, 1)", model = "stokes" }
    boundaries.lid = { on = "top", velocity = ["x * (1 - x)", 0] }
    boundaries.walls = { on = ["left", "right", "bottom"], velocity = 0 }
    quantities.speed = { value = "velocity[0]", at = [0.4, 0.4] }
    """
    by_position = last_quantities(case, "flow.viscosity=where(y < 0.5, 5, 1)")
    assert last_quantities(case) == pytest.approx(by_position, rel=1e-9)


def test_the_regions_of_a_file_are_names_too(tmp_path):
    (tmp_path / "two.geo").write_text(GEO)
    mesh = f"mesh={{file='{tmp_path / 'two.geo'}'}}"
    (case := tmp_path / "plate.toml").write_text(PLATE)
    flow = "quantities.area={integrand='n[0] * copper', on='copper_to_water'}"
    found = run("simulate", case, tmp_path / "run", *QUIET, mesh, "parameters.block=copper", flow)
    assert found["quantities"] == pytest.approx({"amount": 0.4, "area": 1})
    with pytest.raises(CaseError, match=r"parameters\.block: unknown name 'coper'.*'copper'"):
        make_problem(PLATE, mesh, "parameters.block=coper")
    with pytest.raises(CaseError, match=r"scalars\.c\.upper: unknown name 'topp'"):
        load_case(PLATE, mesh, "scalars.c.upper=topp")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("scalars.c.source=blok", "scalars.c.source: unknown name 'blok'; did you mean 'block'"),
        ("scalars.c.upper=block", "scalars.c.upper: 'block' cannot be used here"),
        ("quantities.twice.value=amount * block", "twice.value: 'block' cannot be used here"),
        ("scalars.c.capacity=0", "scalars.c.capacity: must be greater than 0"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(CaseError, match=message):
        load_case(PLATE, change)
