"""Integrals on the interfaces between regions, and flows of scalars that balance their sources."""

import numpy as np
import pytest
from chamber import assert_taylor_orders
from support import (
    CRANK_NICOLSON,
    QUIET,
    last_quantities,
    load_case,
    make_problem,
    run,
    series,
    summary,
    thermoflow,
)

from thermoflow.core.errors import CaseError

CHIP = """
time.scheme = "steady"
solver.tolerance = 1e-13
boundaries.cold = { on = ["left", "top"], heat = 0 }
boundaries.air = { on = "right", heat.flux = "-3 * heat" }
quantities.made.integrand = "8 * chip"
quantities.stored.integrand = "3 * chip * heat"
quantities.lost = { integrand = "heat_outflux", on = "chip_to_domain" }

[scalars.heat]
capacity = "1 + 2 * chip"
diffusivity = "where(chip, 40, 1)"
source = "8 * chip"

[mesh]
shape = "rectangle"
cells = 4
regions = { chip = "abs(x - 0.5) < 0.25 and y < 0.5", edge = "x > 0.75", corner = "y - x > 0.7" }
"""
IN_TIME = "time={end=0.3, step=0.1, scheme='coupled'}"
SIDES = [
    f"quantities.{side}_loss={{integrand='heat_outflux', on='{side}'}}"
    for side in ("left", "top", "right")
]
SLAB = """
mesh.shape = "rectangle"
mesh.cells = 4
mesh.regions = { a = "x < 0.5", b = "x > 0.5", c = "x < 0.25" }
time.scheme = "steady"
scalars.heat.diffusivity = "where(a, 4, 1)"
boundaries.ends = { on = ["left", "right"], heat = "1 - x" }
"""
STRIPS = """
For k In {0:3}
    Point(1 + k) = {k, 0, 0, 0.6};
    Point(11 + k) = {k, 0.5, 0, 0.6};
    Point(21 + k) = {k, 1, 0, 0.6};
    Line(1 + k) = {1 + k, 11 + k};
    Line(11 + k) = {11 + k, 21 + k};
EndFor
For k In {1:3}
    Line(20 + k) = {k, k + 1};
    Line(30 + k) = {20 + k, 21 + k};
    Curve Loop(k) = {20 + k, k + 1, k + 11, -30 - k, -10 - k, -k};
    Plane Surface(k) = {k};
EndFor
Physical Surface("b") = {1};
Physical Surface("a") = {2};
Physical Surface("c") = {3};
Physical Curve("left") = {1, 11};
Physical Curve("right") = {4, 14};
Physical Curve("joint") = {2, 12};
Physical Curve("skin") = {2, 12, 3, 13};
Physical Curve("piece") = {3};
"""


def outer_losses(found):
    return sum(found[f"{side}_loss"] for side in ("left", "top", "right"))


@pytest.mark.mpi
def test_values_come_from_the_first_region_and_the_normal_points_to_the_second():
    integrals = {
        "slope_in_a": ("grad(heat)[0]", "'a_to_b'", -0.4),
        "slope_in_b": ("grad(heat)[0]", "'b_to_a'", -1.6),
        "out_of_a": ("n[0] * x", "'a_to_domain'", 0.5),
        "into_a": ("n[0] * x", "'domain_to_a'", -0.5),
        "into_its_part": ("n[0] * x", "'a_to_c'", -0.25),
        "out_of_its_part": ("n[0] * x", "'c_to_a'", 0.25),
        "each_facet_once": ("x", "['a_to_b', 'domain_to_b', 'a_to_c']", 0.75),
        "moment": ("y * heat_outflux", "'a_to_b'", 0.8),
    }
    sets = [f"quantities.{k}={{integrand='{f}', on={on}}}" for k, (f, on, _) in integrals.items()]
    expected = {name: value for name, (_, _, value) in integrals.items()}
    assert last_quantities(SLAB, *sets) == pytest.approx(expected)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "sets",
    [
        (),
        ("mesh.axisymmetric=true", "scalars.heat.degree=1"),
        ("mesh.diagonal=none", "boundaries.cold.heat={value=0, nitsche='cell_size / 50'}"),
        ("mesh.shape=box", "scalars.heat.degree=1"),
    ],
    ids=["plane", "axisymmetric", "weak_on_quadrilaterals", "box"],
)
def test_steady_flows_balance_the_source(sets):
    taken = "quantities.taken={integrand='heat_outflux', on='domain_to_chip'}"
    robin = "quantities.robin={integrand='3 * heat', on='right'}"
    found = last_quantities(CHIP, *SIDES, taken, robin, *sets)
    flows = [found["lost"], -found["taken"], outer_losses(found)]
    assert flows == pytest.approx([found["made"]] * 3, rel=1e-10)
    assert found["right_loss"] == pytest.approx(found["robin"], rel=1e-10)


def test_two_prescribed_sides_share_their_corner_rightly():
    """The exact solution is quadratic, and so among the elements' functions."""
    exact = "boundaries={all={on=['left', 'top', 'right', 'bottom'], heat='x^2 + 3 * y + x * y'}}"
    found = last_quantities(CHIP, "scalars.heat={diffusivity=1, source=-2}", exact, *SIDES)
    flows = [found[f"{side}_loss"] for side in ("left", "top", "right")]
    assert flows == pytest.approx([0.5, -3.5, -2.5], rel=1e-10)


@pytest.mark.parametrize(
    "sets",
    [(), CRANK_NICOLSON, ("time.scheme=splitting",), ("time.scheme=projection",)],
    ids=["coupled", "crank_nicolson", "splitting", "projection"],
)
def test_what_a_region_does_not_lose_in_a_step_it_stores(sets):
    found = series(make_problem(CHIP, IN_TIME, "time.order=1", *sets))
    assert found["stored"] == pytest.approx(0.1 * np.cumsum(2 - found["lost"]), rel=1e-9)


def test_a_parameter_may_hold_the_flux_and_a_case_may_have_its_own_use_for_the_name():
    through = ("parameters.loss=heat_outflux / 2", "quantities.lost.integrand=2 * loss")
    assert last_quantities(CHIP, *through)["lost"] == pytest.approx(2, rel=1e-10)
    assert last_quantities(CHIP, "parameters.heat_outflux=3")["lost"] == pytest.approx(4.5)


def test_a_state_gathers_the_flow():
    sets = (IN_TIME, "time.order=1", "states.gathered={rate='lost', initial=0}")
    found = series(make_problem(CHIP, *sets))
    assert found["gathered"] + found["stored"] == pytest.approx([0.2, 0.4, 0.6], rel=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "sets",
    [
        (),
        (IN_TIME, "time.order=2", "time.scheme=projection"),
        (IN_TIME, "states.sink={rate='lost - sink', initial=0.5}", "boundaries.cold.heat=sink"),
    ],
    ids=["steady", "projection", "felt_state"],
)
def test_derivatives_of_flows(sets):
    controlled = (
        "controls.mix={on='domain', initial='1 + x'}",
        "scalars.heat.diffusivity=where(chip, 4, 1) * (mix^2 + heat^2)",
        "objective.peak={integrand='heat_outflux^2', on='chip_to_edge'}",
        "objective.miss.value=(left_loss - lost)^2",
    )
    assert_taylor_orders(make_problem(CHIP, SIDES[0], *controlled, *sets, second_order=True))


def test_a_mesh_that_has_served_another_case_takes_new_interfaces():
    first = make_problem(CHIP)
    next(first.simulate(first.controls.initial))
    other = "quantities.length={integrand='1', on='edge_to_chip'}"
    assert series(make_problem(CHIP, other, domain=first.domain))["length"] == pytest.approx(0.5)


def test_a_run_with_flows_resumes_on_other_ranks(tmp_path):
    (case := tmp_path / "chip.toml").write_text(CHIP)
    sets = (*QUIET, IN_TIME, "time.end=2", "time.order=2", "output.checkpoint_seconds=0")
    whole = run("simulate", case, tmp_path / "whole", *sets)
    command = ("simulate", case, "--out", tmp_path / "parts")
    thermoflow(*command, sets=sets, cue=("step", "SIGUSR1"), status=75)
    thermoflow(*command, "--resume", sets=sets, ranks=2)
    assert summary(tmp_path / "parts")["quantities"] == pytest.approx(whole["quantities"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("quantities.lost.on=chip_to_egde", "lost.on: .* no .* interface .*'chip_to_edge'"),
        ("quantities.lost.on=['chip_to_edge', 'top']", "lost.on: it mixes interfaces"),
        ("quantities.lost.on=chip", "lost.integrand: .*needs the normal"),
        ("boundaries.air.on=chip_to_edge", "air.on: only quantities, objective terms and"),
        ("controls.u.on=chip_to_edge", "controls.u.on: only quantities"),
        ("time={end=1, step=1, scheme='lattice_boltzmann'}", "lost.on: a grid has no interfaces"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(CaseError, match=message):
        load_case(CHIP, change)


@pytest.mark.mpi
def test_regions_that_do_not_touch_have_no_interface():
    with pytest.raises(CaseError, match="no cell of 'corner' borders one of 'edge'"):
        make_problem(CHIP, "quantities.lost.on=corner_to_edge")


@pytest.fixture
def grouped(tmp_path):
    """Three strips side by side, with groups on the lines between them and on half of one."""
    (path := tmp_path / "strips.geo").write_text(STRIPS)
    return f"mesh={{file='{path}'}}"


def test_a_file_names_interfaces_by_its_inner_groups(grouped, tmp_path):
    (case := tmp_path / "slab.toml").write_text(SLAB)
    sets = (
        grouped,
        "quantities.joint={integrand='n[0] * (x + 2)', on='joint'}",
        "quantities.skin={integrand='n[0] * x', on='skin'}",
    )
    expected = {"joint": -3, "skin": 1 - 2}
    assert last_quantities(SLAB, *sets) == pytest.approx(expected)
    listed = thermoflow("check", case, sets=sets)
    assert "joint is a_to_b" in listed and "skin is domain_to_a" in listed
    assert "the group 'piece' lies inside the mesh, so it is no boundary" in listed
    with pytest.raises(CaseError, match=r"quantities\.skin\.on: .* did you mean 'skin'"):
        make_problem(SLAB, *sets, "quantities.skin.on=skinn")


def test_a_group_is_no_interface_once_the_case_has_redefined_its_region(grouped):
    sets = (grouped, "mesh.regions.a=x < 1.5", "quantities.joint={integrand='1', on='joint'}")
    with pytest.raises(CaseError, match="no boundary 'joint'"):
        make_problem(SLAB, *sets)
