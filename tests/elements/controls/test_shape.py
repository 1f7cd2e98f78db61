"""Free walls: their derivatives, what they keep, and the shapes that they refuse."""

import numpy as np
import pytest
from mpi4py import MPI
from support import QUIET, ROOT, continued, last_quantities, load_case, make_problem, run, series

from thermoflow.core.errors import CaseError, SolveError
from thermoflow.geometry.crossings import crossings
from thermoflow.problem.taylor import random_direction, run_taylor_test

pytestmark = pytest.mark.xdist_group("shape")

LEAST_DRAG = ROOT / "cases" / "shape" / "least_drag.toml"
CHANNEL = """
mesh = { shape = "rectangle", size = [2, 1], cells = [6, 4] }
time = { scheme = "steady" }
flow = { viscosity = 0.1 }
shape = { on = "top", distortion_penalty = 1 }
solver.tolerance = 1e-13

[boundaries]
inlet = { on = "left", velocity = ["4 * y * (1 - y)", 0] }
walls = { on = ["bottom", "top"], velocity = 0 }
outlet = { on = "right", velocity.traction = 0 }

[quantities]
loss = { integrand = "shear_full" }
area = { integrand = 1 }
moment_x = { integrand = "x" }
moment_y = { integrand = "y" }

[objective]
power = { value = "loss" }
"""
KEPT = "shape.keep=['volume', 'centroid']"
BOTH = "shape.on=['top', 'bottom']"
BOXED = "shape.box=[[0, -0.1], [2, 1.15]]"
HALF = (
    "boundaries.inlet.velocity=['1 - y^2', 0]",
    "boundaries.walls.on='top'",
)
# A piston in the floor drives the flow, beside a free roof.
PUMPING = (
    "time={end=0.3, step=0.1, scheme='coupled', convection='linearly_implicit'}",
    "controls.stroke={initial=0.3, time=2}",
    "boundaries.walls.on='top'",
    "boundaries.piston={on='bottom', velocity.displacement=[0, 'stroke * t * x * (2 - x)']}",
)
SOLID = (
    "mesh={shape='box', size=[2, 1, 1], cells=[3, 2, 2]}",
    "flow.elements=equal_order",
    "boundaries.inlet.velocity=['16 * y * (1 - y) * z * (1 - z)', 0, 0]",
    "boundaries.walls.on=['bottom', 'top', 'front', 'back']",
    "shape.on=['top', 'back']",
)
HEATED_BLOCK = (
    *("mesh.regions.block='abs(x-1)<0.34 and y<0.25'", "flow.solid='block'"),
    *("scalars.T={diffusivity='where(block,2,0.1)', source='block'}", "boundaries.inlet.T=0"),
    "objective.hot={integrand='T', on='block'}",
)
BUMP = [0, "0.2 * x * (2 - x)"]


def away_from_zero(problem):
    start = problem.controls.initial
    return problem.controls.clip(start + 0.4 * random_direction(problem, start, seed=3))


def quantities_at(problem, control):
    return {name: values[-1] for name, values in series(problem, control).items()}


@pytest.mark.mpi
@pytest.mark.parametrize(
    "sets",
    [
        (),
        (KEPT, BOTH),
        (KEPT, BOTH, BOXED),
        (KEPT, BOTH, "shape.lattice=[5, 2]", "solver.preset=fieldsplit"),
        (KEPT, "mesh.axisymmetric=true", *HALF),
        ("shape.keep='volume'", *PUMPING, "checkpointing={schedule='revolve', snapshots=2}"),
        ("time={end=0.3, step=0.1, scheme='splitting'}",),
        ("time={end=0.3, step=0.1, scheme='projection'}", "flow.elements=equal_order"),
        (KEPT, "shape.lattice=3", *SOLID),
        HEATED_BLOCK,
        ("boundaries.walls.on='bottom'", "boundaries.roof={on='top', velocity.slip=true}"),
    ],
    ids=[
        *("plain", "kept", "boxed", "lattice", "axis", "pump", "splitting", "projection", "3D"),
        *("solid", "slip"),
    ],
)
def test_taylor_orders(sets):
    problem = make_problem(CHANNEL, *sets, second_order=True)
    control = away_from_zero(problem)
    test = run_taylor_test(problem, control, 0.2 * random_direction(problem, control))
    assert test.order(1) >= 1.9
    assert test.order(2) >= 2.8


@pytest.mark.mpi
def test_taylor_orders_where_the_distortion_counts():
    problem = make_problem(CHANNEL, "objective.power.value='1e-3 * loss'", second_order=True)
    control = problem.sampled({"shape": [0, "3 * x * (2 - x)"]})
    terms = problem.terms(control)
    assert terms["shape_distortion"] > terms["power"]
    test = run_taylor_test(problem, control, 0.01 * random_direction(problem, control))
    assert test.order(1) >= 1.9
    assert test.order(2) >= 2.8


@pytest.mark.mpi
def test_a_shape_gives_what_a_mesh_of_that_shape_does():
    sets = ("mesh.cells=[12, 8]", "quantities.probe={value='x + 10 * y', at=[1.1, 0.4]}")
    problem = make_problem(CHANNEL, *sets)
    found = quantities_at(problem, problem.sampled({"shape": BUMP}))
    moved = "mesh.displacement=[0, '0.2 * x * (2 - x) * y']"
    expected = last_quantities(CHANNEL, *sets, "shape-", moved)
    assert found["area"] == pytest.approx(2 + 0.2 * 4 / 3 * (1 - 1 / 12**2), rel=1e-12)
    assert found["moment_y"] == pytest.approx(expected["moment_y"], rel=1e-12)
    assert found["loss"] == pytest.approx(expected["loss"], rel=1e-3)
    assert found["probe"] == pytest.approx(5.1, rel=1e-12)  # It has stayed where it was put.


@pytest.mark.mpi
@pytest.mark.parametrize("sets", [(), ("shape.lattice=[5, 2]",), (BOXED,)], ids=str)
def test_every_shape_keeps_the_volume_and_the_centroid(sets):
    free, kept = (make_problem(CHANNEL, BOTH, *sets, *own) for own in ((), (KEPT,)))
    assert abs(quantities_at(free, away_from_zero(free))["area"] - 2) > 1e-3
    found = quantities_at(kept, control := away_from_zero(kept))
    assert [found["area"], found["moment_x"], found["moment_y"]] == pytest.approx([2, 2, 1], 1e-12)
    stored = kept.controls.effective(control)
    assert quantities_at(kept, stored)["loss"] == pytest.approx(found["loss"], rel=1e-10)


def test_the_centroid_can_be_kept_while_the_volume_changes():
    problem = make_problem(CHANNEL, "shape={on=['top', 'bottom'], keep='centroid'}")
    found = quantities_at(problem, problem.sampled({"shape": [0, "0.2 * x^2 * (2 - x) * y"]}))
    assert found["area"] > 2.1
    assert [found["moment_x"], found["moment_y"]] == pytest.approx(
        [found["area"], found["area"] / 2], rel=1e-12
    )


@pytest.mark.mpi
def test_a_region_that_the_case_uses_stays_in_its_place():
    sets = ("mesh.regions.core='abs(x - 1) < 0.34 and y < 0.75'", "quantities.area.on='core'")
    problem = make_problem(CHANNEL, *sets)
    found = quantities_at(problem, problem.sampled({"shape": BUMP}))
    assert found["area"] == pytest.approx(2 / 3 * 0.75, rel=1e-12)


@pytest.mark.mpi
def test_half_a_body_takes_the_shape_of_the_whole():
    """Its tips slide along the symmetry plane, and its own centroid may leave that of the half."""
    body = (
        *("mesh.size=[2, 4]", "mesh.origin=[-1, -2]", "mesh.cells=[8, 12]"),
        "mesh.diagonal=mirrored",
        "mesh.mask='abs(x) < 0.3 and abs(y) < 0.4'",
        "flow.model=stokes",
        "boundaries={far={on=['left', 'right', 'bottom', 'top'], velocity=[0, 1]}}",
        "boundaries.body={on='wall', velocity=0}",
        "shape={on='wall', keep=['volume', 'centroid'], distortion_penalty=0}",
        "optimizer.max_iterations=3",
    )
    half = (
        *("mesh.size=[1, 4]", "mesh.cells=[4, 12]", "mesh.diagonal=left"),
        "boundaries.far.on=['left', 'bottom', 'top']",
        "boundaries.middle={on='right', velocity.slip=true}",
        f"shape.scale={0.05 * 2 / 3}",
    )
    whole, halved = (continued(make_problem(CHANNEL, *body, *own)).history for own in ((), half))
    assert whole[-1].objective < 0.95 * whole[0].objective
    assert 2 * halved[-1].objective == pytest.approx(whole[-1].objective, rel=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("sets", [(), ("shape.lattice=[5, 2]",)], ids=["vertices", "lattice"])
def test_a_wall_that_would_grow_without_end_stops_at_its_box(sets):
    goal = ("objective.power.value='-area'", "shape.distortion_penalty=0", "shape.remesh_quality=0")
    problem = make_problem(CHANNEL, BOXED, *goal, *sets, "optimizer.max_iterations=12")
    control = continued(problem).state.control
    problem.objective(control)
    shape = problem.controls.shape
    heights = (shape.vertices.own + shape.variable.function.dat.data_ro)[:, 1]
    highest = problem.comm.allreduce(heights.max(), op=max)
    assert (1.05 if sets else 1.15 - 1e-12) < highest < 1.15 + 1e-12


@pytest.mark.parametrize(
    "search",
    ["continuation.stages=[{'mesh.cells'=[6, 4]}]", "surrogate.changes={'mesh.cells'=[6, 4]}"],
    ids=["stages", "surrogate"],
)
def test_a_wavy_channel_becomes_straight_by_way_of_a_coarse_mesh(search, tmp_path):
    """At a given area, Poiseuille's flow loses the least: 2 * 16 / 3."""
    wavy = ("mesh.cells=[12, 8]", "mesh.displacement=[0, '0.1 * sin(pi * x) * y']")
    (path := tmp_path / "wavy.toml").write_text(CHANNEL)
    found = run("optimize", path, tmp_path / "run", *QUIET, *wavy, "shape.keep='volume'", search)
    gain = found["initial_objective"] - 32 / 3
    assert gain > 0.5
    assert found["objective"] == pytest.approx(32 / 3, abs=0.02 * gain)


def test_iterations_do_not_grow_with_the_mesh():
    """Bourot (1974) found the radius 0.95425."""
    coarse, fine = (
        continued(make_problem(LEAST_DRAG, "parameters.h=0.1", f"mesh.refinement={k}")).history
        for k in (1, 2.5)
    )
    assert len(fine) <= len(coarse) + 1 <= 9
    assert fine[-1].terms["radius"] == pytest.approx(0.95425, abs=5e-4)


@pytest.mark.mpi
def test_an_unsound_shape_is_rejected_before_any_solve():
    problem = make_problem(CHANNEL, "shape.distortion_penalty=0")
    control = problem.sampled({"shape": [0, "-1.2 * x * (2 - x)"]})
    for _ in range(2):
        with pytest.raises(SolveError, match="before any solve, as the shape crushes the mesh at"):
            problem.objective(control)
    assert problem.iterations.options.steps == 0


@pytest.mark.mpi
def test_walls_that_cross_are_rejected_though_no_cell_is_crushed():
    """Both sides of a thin plate swap their places. The cells beside them are only stretched."""
    plate = (
        "mesh.cells=[6, 9]",
        "mesh.mask='abs(x - 1) < 0.7 and abs(y - 0.5) < 0.05'",
        "boundaries.walls.on=['bottom', 'top', 'wall']",
        "shape.on='wall'",
    )
    problem = make_problem(CHANNEL, *plate)
    pinch = "(0.5 - y) * max(0, 1 - 4 * (x - 1)^2)"
    assert np.isfinite(problem.objective(problem.sampled({"shape": [0, f"0.9 * {pinch}"]})))
    with pytest.raises(SolveError, match="makes two walls cross"):
        problem.objective(problem.sampled({"shape": [0, f"1.5 * {pinch}"]}))


@pytest.mark.mpi
def test_triangles_cross_only_where_one_pierces_another():
    comm = MPI.COMM_WORLD
    floor = np.array([[[0, 0, 0], [2, 0, 0], [0, 2, 0]]], dtype=float)[: comm.rank == 0]

    def found(*corners):
        other = np.array([corners], dtype=float)[: comm.rank == comm.size - 1]
        return sorted(np.concatenate(comm.allgather(crossings(comm, other, floor))).tolist())

    assert found([0.5, 0.5, -1], [0.5, 0.5, 1], [0.5, 1, 1]) == [[0.5, 0.5, 0], [0.5, 0.75, 0]]
    assert found([0, 0, 0], [2, 0, 0], [1, 0.5, 1]) == []  # A neighbour, folded over it.
    assert found([2, 0, 0], [0, 2, 0], [2, 2, 0]) == []  # A neighbour in its plane.
    assert found([2, 2, -1], [2, 2, 1], [1.5, 1.5, 1]) == []


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        (["shape.on='left'"], r"shape.on: boundaries.inlet.velocity gives an inflow .* on 'left'"),
        (["shape.on='left'", "boundaries.inlet.velocity={flow_rate=1}"], "gives an inflow"),
        (["shape.on='right'"], "shape.on: boundaries.outlet.velocity makes an opening"),
        (["shape.on='bottom'", *PUMPING], "moves the wall in time"),
        (["shape.on='topp'"], "^shape.on: the mesh has no boundary 'topp'; did you mean 'top'.$"),
        (["shape.keep='area'"], r"shape.keep\[0\]: must be 'volume' or 'centroid'"),
        (["shape.lattice=[3, 3, 3]"], "shape.lattice: give one number, or 2"),
        (["shape.lattice=40"], "shape.lattice: it has over 1000 control points"),
        (["shape.box=[[2, 2], [0, 0]]"], "shape.box: give the lower corner first"),
        (["controls.shape={}", "flow.viscosity='1 + shape'"], "controls.shape: .shape. adds"),
        (["parameters.shape=1"], "'shape' is already in .parameters."),
    ],
)
def test_a_mistake_is_named_before_the_mesh_is_made(sets, message):
    with pytest.raises(CaseError, match=message):
        load_case(CHANNEL, *sets)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("sets", "message"),
    [
        (["shape.box=[[0, 0], [2, 0.9]]"], r"start outside it; widen it to \[\[0, 1\], \[2, 1\]\]"),
        ([KEPT], "shape.keep: the free walls cannot move and keep all that"),
        (["mesh.cells=[1, 4]"], "shape.on: all its vertices lie on other boundaries too"),
    ],
)
def test_a_wall_that_cannot_move_is_refused(sets, message):
    with pytest.raises(CaseError, match=message):
        make_problem(CHANNEL, *sets)
