"""Fields in both formats, as VTK's own readers see them."""

import json
import resource
import signal
from contextlib import contextmanager

import numpy as np
import pytest
from mpi4py import MPI
from support import CASES, SOD_TUBE, load_case, make_problem, thermoflow
from vtk_frames import arrays, centre, read
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import reference, vtkPoints
from vtkmodules.vtkCommonDataModel import vtkPolyData
from vtkmodules.vtkFiltersCore import vtkProbeFilter
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter

from thermoflow.core.errors import ThermoflowError
from thermoflow.record.fields import FieldWriter, format_hint
from thermoflow.record.paraview.indexes import PvdIndex

COMM = MPI.COMM_WORLD
HDF = "output.format=vtkhdf"
# Only the start is written, so nothing is solved.
STILL = """
    mesh = { shape = "rectangle", cells = [4, 3], size = [2, 1] }
    time = { end = 1, step = 0.25, scheme = "coupled" }
    scalars.c = { diffusivity = 1, initial = "1 + x * y - 2 * y^2 + 3 * x^2" }
"""
RISING = """
    mesh = { shape = "rectangle", cells = 4 }
    time = { end = 1, step = 0.05 }
    scalars.c = { diffusivity = 0, source = 1, initial = "x * y" }
    output = { report = false, every = 2, format = "vtkhdf" }
"""


def series(folder):
    """Each frame's time and file."""
    index = json.loads((folder / "fields.vtkhdf.series").read_text())
    assert index["file-series-version"] == "1.0"
    return {entry["time"]: folder / entry["name"] for entry in index["files"]}


def probed(frame, places):
    """The fields as VTK interpolates them within the cells."""
    points, cloud, probe = vtkPoints(), vtkPolyData(), vtkProbeFilter()
    points.SetData(numpy_to_vtk(np.pad(places, [(0, 0), (0, 3 - places.shape[1])]), deep=True))
    cloud.SetPoints(points)
    probe.SetInputData(cloud)
    probe.SetSourceData(frame)
    # By default it would extrapolate from a cell that only lies near the point.
    probe.ComputeToleranceOff()
    probe.SetTolerance(1e-12)
    probe.Update()
    found = arrays(probe.GetOutput().GetPointData())
    assert found.pop("vtkValidPointMask").all()
    return found


def within_each_cell(frame, name):
    """Points inside the cells and a field there, both by VTK's shape functions."""
    values, places, found = arrays(frame.GetPointData())[name], [], []
    for number in range(frame.GetNumberOfCells()):
        cell = frame.GetCell(number)
        place, weights = np.zeros(3), np.zeros(cell.GetNumberOfPoints())
        cell.EvaluateLocation(reference(0), (0.13, 0.22, 0.31), place, weights)
        places.append(place)
        found.append(weights @ values[[cell.GetPointId(k) for k in range(len(weights))]])
    return np.transpose(places), found


def size_of(frame):
    """The area or the volume. An inverted tetrahedron counts against it."""
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(frame)
    sizes.Update()
    found = arrays(sizes.GetOutput().GetCellData())
    return found["Area"].sum() + found["Volume"].sum()


def first_frame(problem, folder):
    next(problem.simulate(problem.controls.initial))
    FieldWriter(problem, folder, 0).write(0)
    return read(series(folder)[0])


def scattered(*size):
    return np.random.default_rng(0).uniform(0.01, 0.99, (200, len(size))) * size


@pytest.mark.mpi
@pytest.mark.parametrize("shape", ["triangles", "quadrilaterals", "tetrahedra"])
def test_a_quadratic_field_is_exact_within_the_cells(shared_folder, shape):
    sets, cell_type = {
        "triangles": ([], 22),
        "quadrilaterals": (["mesh.diagonal=none"], 28),
        "tetrahedra": (["mesh={shape='box', cells=2, size=[2, 1, 1]}"], 24),
    }[shape]
    depth = " + z * (x - z + 2 * y)" if shape == "tetrahedra" else ""
    initial = f"scalars.c.initial=1 + x * y - 2 * y^2 + 3 * x^2{depth}"
    problem = make_problem(STILL, HDF, initial, *sets)
    frame = first_frame(problem, shared_folder)
    (x, y, z), found = within_each_cell(frame, "c")
    expected = 1 + x * y - 2 * y**2 + 3 * x**2 + z * (x - z + 2 * y)
    assert found == pytest.approx(expected, abs=1e-12)
    assert frame.GetNumberOfCells() == problem.domain.cell_count
    assert frame.GetCellType(0) == cell_type
    assert size_of(frame) == pytest.approx(2)


@pytest.mark.mpi
def test_projection_writes_linear_cells_up_to_a_periodic_seam(shared_folder):
    mesh = "mesh={shape='rectangle', cells=4, size=[2, 1], periodic=['x']}"
    flow = "flow={viscosity=1, elements='equal_order', initial=['1 + 2 * y', 0]}"
    sets = (mesh, flow, "time.scheme=projection", "scalars.c.initial=abs(x - 1) + y")
    walls = "boundaries.walls={on=['top', 'bottom'], velocity=['1 + 2 * y', 0]}"
    frame = first_frame(make_problem(STILL, HDF, *sets, walls), shared_folder)
    x, y = (places := scattered(2, 1)).T
    found = probed(frame, places)
    assert found["c"] == pytest.approx(abs(x - 1) + y)
    assert found["velocity"] == pytest.approx(np.outer(1 + 2 * y, [1, 0, 0]), abs=1e-6)
    assert frame.GetCellType(0) == 5
    assert size_of(frame) == pytest.approx(2)


@pytest.mark.mpi
def test_a_moving_mesh_has_the_same_arrays_in_both_formats(shared_folder):
    sets = ("cycle.beats=1", "flow.wall_indices=true")
    problem = make_problem(CASES / "bellows.toml", *sets)
    writers = [FieldWriter(problem, shared_folder / "pvd", 0)]
    problem.case = load_case(CASES / "bellows.toml", *sets, HDF).case
    writers.append(FieldWriter(problem, shared_folder / "hdf", 0))
    for step, _ in problem.simulate(problem.controls.initial):
        for writer in writers:
            writer.write(step)
    listed, frames = PvdIndex(shared_folder / "pvd").frames(), series(shared_folder / "hdf")
    assert [frame.time for frame in listed] == list(frames)
    places = scattered(0.04, 0.02)
    found = probed(read(frames[0.8]), places)
    expected = probed(read(shared_folder / "pvd" / listed[-1].file), places)
    assert set(found) == set(expected) > {"velocity", "pressure", "displacement", "tawss"}
    for name, values in expected.items():
        assert np.abs(found[name] - values).max() <= 1e-3 * np.abs(values).max(), name


@pytest.mark.mpi
@pytest.mark.parametrize("counts", [(6, 8), (4, 6, 8)])
def test_a_grid_is_an_image_with_nan_outside_its_shape(shared_folder, counts):
    shape, size = "rectangle" if len(counts) == 2 else "box", [count / 2 for count in counts]
    mesh = f"mesh={{shape='{shape}', cells={list(counts)}, size={size}, mask='x > 1 and y < 1'}}"
    initial = "scalars.c.initial=x + 10 * y" + (" + 100 * z" if len(counts) == 3 else "")
    problem = make_problem(STILL, HDF, mesh, initial, "time.scheme=lattice_boltzmann")
    frame = first_frame(problem, shared_folder)
    assert frame.GetBounds()[1::2] == (*size, 0)[:3]
    x, y, z = np.array([centre(frame, cell) for cell in range(np.prod(counts))]).T
    expected = np.where((x > 1) & (y < 1), np.nan, x + 10 * y + 100 * z)
    assert arrays(frame.GetCellData())["c"] == pytest.approx(expected, nan_ok=True)


@pytest.mark.mpi
def test_a_line_of_cells_is_an_image(shared_folder):
    frame = first_frame(make_problem(SOD_TUBE, HDF, "mesh.cells=20"), shared_folder)
    assert arrays(frame.GetCellData())["density"] == pytest.approx(np.repeat([1, 0.125], 10))


def test_a_run_resumes_on_other_ranks_and_its_folder_can_be_moved(tmp_path):
    (case := tmp_path / "case.toml").write_text(RISING)
    flags = ("simulate", case, "--out", tmp_path / "run", "--resume")
    thermoflow(*flags, ranks=2, cue=("step 4 ", "SIGUSR1"), status=75)
    # It is killed after it has written later frames than its checkpoint's.
    thermoflow(*flags, env={}, cue=("step 12 ", "SIGKILL"), status=-signal.SIGKILL)
    assert max(series(tmp_path / "run" / "fields")) == pytest.approx(0.6)
    thermoflow(*flags, ranks=2, sets=["output.every=5"])

    folder = (tmp_path / "run" / "fields").rename(tmp_path / "moved")
    frames, places = series(folder), scattered(1, 1)
    assert list(frames) == pytest.approx([0, 0.1, 0.2, 0.25, 0.5, 0.75, 1])
    for time, path in frames.items():
        assert probed(read(path), places)["c"] == pytest.approx(places.prod(1) + time, abs=1e-6)
    others = {path.name for path in set((folder / "fields").iterdir()) - set(frames.values())}
    assert others == {"mesh_0.h5", "mesh_5.h5"}


@contextmanager
def small_files_on(rank):
    """The system refuses that rank any byte of a file beyond the 300th."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if COMM.rank == rank % COMM.size:
        resource.setrlimit(resource.RLIMIT_FSIZE, (300, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.mpi
@pytest.mark.parametrize("format_", ["pvd", "vtkhdf"])
@pytest.mark.parametrize("scheme", ["coupled", "lattice_boltzmann"])
def test_a_write_that_fails_on_one_rank_names_its_cause_on_all(shared_folder, format_, scheme):
    sets = (f"output.format={format_}", f"time.scheme={scheme}", "mesh.cells=[8, 4]")
    problem = make_problem(STILL, *sets)
    next(problem.simulate(problem.controls.initial))
    writer = FieldWriter(problem, shared_folder, 0)
    writer.write(0)
    for rank in (0, -1):
        failure = pytest.raises(ThermoflowError, match=r"cannot write .*fields_1.*File too large")
        with failure, small_files_on(rank):
            writer.write(1)
    COMM.barrier()
    if format_ == "vtkhdf":
        assert [read(path).GetNumberOfCells() for path in series(shared_folder).values()] == [
            problem.domain.cell_count
        ]
        assert not [*shared_folder.glob("fields/*fields_1*")]


def test_only_a_job_that_would_write_thousands_of_files_gets_a_hint():
    case = load_case(STILL, "time.step=0.01").case
    assert "26,163 files" in format_hint(case, 512)  # 51 frames, of 512 pieces and their list
    assert format_hint(case, 8) is None
    assert format_hint(load_case(STILL, "time.step=0.01", HDF).case, 512) is None
