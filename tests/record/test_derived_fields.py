"""`output.derived`, the vorticity and the wall shear, against closed forms."""

import json

import numpy as np
import pytest
from support import CASES, SOD_TUBE, load_case, make_problem, solved
from vtk_frames import arrays, centre, read
from vtkmodules.util.numpy_support import vtk_to_numpy

from thermoflow.case.data.variants import twin_case
from thermoflow.case.identity import identity
from thermoflow.core.errors import CaseError
from thermoflow.record.fields import FieldWriter
from thermoflow.record.paraview.indexes import PvdIndex
from thermoflow.record.peaks import peak_entries

HDF = "output.format=vtkhdf"
# Only the start is written, so nothing is solved.
CHANNEL = """
    mesh = { shape = "rectangle", cells = [3, 2], size = [2, 1] }
    time = { end = 1, step = 1, scheme = "coupled" }
    flow = { viscosity = 3, initial = "profile" }
    parameters.profile = ["y * (1 - y)", 0]
    boundaries.walls = { on = ["top", "bottom"], velocity = "profile" }
    boundaries.ends = { on = ["left", "right"], velocity.traction = 0 }
"""
BOWL = """
    mesh = { shape = "rectangle", cells = [8, 4], size = [2, 1] }
    time = { end = 1, step = 0.25, scheme = "coupled" }
    scalars.c = { diffusivity = 1, initial = "x^2 + x * y" }
    output.derived = { slope = "grad(c)", excess = "c - x^2 + t" }
"""


def written(problem, folder, step=0):
    """The frame of the step that a problem shows."""
    FieldWriter(problem, folder, 0).write(step)
    if problem.case.output.format == "pvd":
        return read(folder / PvdIndex(folder).frames()[-1].file)
    index = json.loads((folder / "fields.vtkhdf.series").read_text())
    return read(folder / index["files"][-1]["name"])


def at_start(case, *sets):
    problem = make_problem(case, *sets)
    next(problem.simulate(problem.controls.initial))
    return problem


def at_points(frame):
    """The coordinates, and the fields there."""
    return vtk_to_numpy(frame.GetPoints().GetData()).T, arrays(frame.GetPointData())


@pytest.mark.mpi
@pytest.mark.parametrize("format_", ["pvd", "vtkhdf"])
def test_a_flow_gets_its_vorticity_and_the_shear_on_its_walls_alone(shared_folder, format_):
    problem = at_start(CHANNEL, f"output.format={format_}")
    (_, y, _), found = at_points(written(problem, shared_folder))
    assert found["vorticity"] == pytest.approx(2 * y - 1, abs=1e-6)
    assert found["wall_shear"] == pytest.approx(3.0 * np.isin(y, [0, 1]), abs=1e-6)


def test_they_can_be_switched_off_and_give_way_to_the_names_of_the_case(tmp_path):
    sets = ("output.vorticity=false", "parameters.wall_shear=2")
    _, found = at_points(written(at_start(CHANNEL, *sets), tmp_path / "off"))
    assert set(found) == {"velocity", "pressure"}
    sets = ("output.wall_shear=false", "output.derived.vorticity=x")
    (x, _, _), found = at_points(written(at_start(CHANNEL, *sets), tmp_path / "own"))
    assert set(found) == {"velocity", "pressure", "vorticity"}
    assert found["vorticity"] == pytest.approx(x)


@pytest.mark.mpi
def test_numbers_and_vectors_are_written_within_the_mesh_and_on_its_boundary(shared_folder):
    problem = at_start(BOWL, HDF, "output.derived.flux=dot(grad(c), n)")
    (x, y, z), found = at_points(written(problem, shared_folder))
    assert found["slope"] == pytest.approx(np.column_stack([2 * x + y, x, z]), abs=1e-6)
    assert found["excess"] == pytest.approx(x * y, abs=1e-6)
    between = (x > 0) & (x < 2)
    expected = x * (y == 1) - x * (y == 0)
    assert found["flux"][between] == pytest.approx(expected[between], abs=1e-6)


@pytest.mark.mpi
def test_the_surface_of_a_solid_is_a_wall_and_has_the_vorticity_of_the_fluid(shared_folder):
    problem = solved(CASES / "conjugate_channel.toml", HDF)
    (_, y, _), found = at_points(written(problem, shared_folder, 1))
    walls = np.isclose(y, 0) | np.isclose(y, 1)
    assert found["wall_shear"] == pytest.approx(6.0 * walls, abs=1e-4)
    assert found["vorticity"] == pytest.approx((12 * y - 6) * (y > -1e-9), abs=1e-4)


def test_derivatives_and_positions_are_those_of_the_moved_mesh(tmp_path):
    derived = "output.derived={height='y', stretch='grad(displacement)[1, 1]'}"
    sets = ("cycle.beats=1", derived, "output.vorticity=false", "output.wall_shear=false", HDF)
    problem = at_start(CASES / "bellows.toml", *sets)
    moved = problem.variables["displacement"].function
    moved.dat.data_wo[:] = problem.domain.node_coordinates(moved.function_space()) * [0, 0.25]
    (_, y, _), found = at_points(written(problem, tmp_path))
    assert found["height"] == pytest.approx(1.25 * y)
    assert found["stretch"] == pytest.approx(0.25 / 1.25)


def test_a_quotient_by_the_radius_has_its_limit_on_the_axis(tmp_path):
    sets = ("mesh.axisymmetric=true", "output.derived={spread='div([x, y] * (1 + 0 * c))'}", HDF)
    _, found = at_points(written(at_start(BOWL, *sets), tmp_path))
    assert found["spread"] == pytest.approx(3, rel=1e-5)


@pytest.mark.mpi
@pytest.mark.parametrize("format_", ["pvd", "vtkhdf"])
def test_a_grid_takes_central_differences_and_keeps_its_state(shared_folder, format_):
    sets = ("time.scheme=lattice_boltzmann", f"output.format={format_}")
    problem = at_start(BOWL, *sets)
    frame = written(problem, shared_folder)
    x, y, _ = np.array([centre(frame, cell) for cell in range(32)]).T
    found, inner = arrays(frame.GetCellData()), (abs(x - 1) < 0.75) & (abs(y - 0.5) < 0.25)
    assert found["excess"] == pytest.approx(x * y)
    assert found["slope_x"][inner] == pytest.approx((2 * x + y)[inner])
    assert found["slope_y"][inner] == pytest.approx(x[inner])
    assert problem.scheme.carried == make_problem(BOWL, *sets, "output.derived-").scheme.carried


def test_they_are_no_part_of_the_problem():
    control = ("controls.q={}", "scalars.c.source=q")
    plain = load_case(BOWL, *control, "output.derived-")
    assert identity(load_case(BOWL, *control), True) == identity(plain, True)
    with pytest.raises(CaseError, match=r"controls\.q: unused"):
        load_case(BOWL, "controls.q={}", "output.derived.shown=q")
    # The run that gives the data has no such data, nor any field that shows them.
    twin = ("data.goal={field='c', changes={scalars.c.initial=1}}", "output.derived.miss=c - goal")
    assert not twin_case(load_case(BOWL, *twin), "goal").case.output.derived


@pytest.mark.parametrize(
    ("case", "entry", "message"),
    [
        (CHANNEL, "a=vortcity", "a: unknown name 'vortcity'.*vorticity"),
        (CHANNEL, "pressure=x", "pressure: the run writes a field 'pressure' already"),
        (CHANNEL, '"a/b"=x', "a/b: a name is letters"),
        (CHANNEL, "a=z", "a: 'z' has no value on a 2D mesh"),
        (CHANNEL, "a=2 * tawss", "a: the run does not compute 'tawss'; set flow.wall_indices"),
        (CHANNEL, "a=grad(velocity)", "a: expected a number, but this is a 2 by 2 tensor"),
        (CHANNEL, "a=[1, 2, 3, x]", "a: it is a vector of 4"),
        (SOD_TUBE, "a=density * n[0]", "a: a grid's fields have a value for each cell"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_a_mistake_is_named_before_the_run(case, entry, message):
    with pytest.raises(CaseError, match=rf"output\.derived\..?{message}"):
        make_problem(case, f"output.derived.{entry}")


def peaks(problem, folder):
    FieldWriter(problem, folder, 0).write(0, arrays := {})
    return peak_entries(arrays)


@pytest.mark.mpi
@pytest.mark.parametrize("format_", ["pvd", "vtkhdf"])
def test_each_has_its_peak_with_the_first_place_that_reaches_it(shared_folder, format_):
    found = peaks(at_start(CHANNEL, f"output.format={format_}"), shared_folder)
    assert found["wall_shear"] == {"value": pytest.approx(3), "time": 0, "place": [0, 0]}
    assert found["vorticity"]["value"] == pytest.approx(1)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("scheme", "corner"), [("coupled", (2, 1)), ("lattice_boltzmann", (1.875, 0.875))]
)
def test_a_peak_is_found_at_the_nodes_of_a_mesh_and_the_centres_of_a_grid(
    shared_folder, scheme, corner
):
    sets = (f"time.scheme={scheme}", "output.units.excess=K")
    found = peaks(at_start(BOWL, *sets), shared_folder)["excess"]
    assert found["place"] == pytest.approx(corner)
    assert found["value"] == pytest.approx(np.prod(corner))
