"""Controls pass to files and to other meshes with only a share of them on each rank."""

import numpy as np
import pytest
from mpi4py import MPI
from support import CASES, make_problem, results, sample, thermoflow

from thermoflow.core.errors import InputError
from thermoflow.core.exchange import Route, Stretches, in_turn
from thermoflow.record.control_shares import share_controls
from thermoflow.record.transfer import carry_controls, read_controls
from thermoflow.store import results as stored_results
from thermoflow.store.results import StoredResults

COMM = MPI.COMM_WORLD
TANK = CASES / "tank.toml"
# Quadratic elements hold it exactly, and so do straight lines in time.
POLYNOMIAL = "(1 + t) * (x * x - 3 * x * y + y)"


def polynomial(times, points):
    x, y = points.T
    return np.outer(1 + times, x * x - 3 * x * y + y)


@pytest.mark.mpi
def test_rows_reach_their_ranks_and_the_answers_come_back():
    numbers = np.arange(COMM.rank, 11, COMM.size)[::-1]
    stretches = Stretches.even(COMM, 11)
    squares = stretches.place(np.column_stack([numbers, numbers**2]), numbers)
    assert squares.tolist() == [[k, k * k] for k in stretches.stretch]
    assert stretches.fetch(squares, np.array([[10, 0], [3, 3]]))[..., 1].tolist() == [
        [100, 0],
        [9, 9],
    ]
    route = Route(COMM, numbers // 3 % COMM.size)
    assert route.answer(-route.send(numbers)).tolist() == (-numbers).tolist()
    seen = [row[0] for rows in in_turn(COMM, squares) for row in rows]
    assert seen == (list(range(11)) if COMM.rank == 0 else [])


@pytest.mark.mpi
@pytest.mark.parametrize(
    "mesh", ["mesh.cells=5", "mesh={shape='rectangle', cells=5, diagonal='none'}"]
)
def test_a_file_that_is_written_in_shares_holds_the_whole(shared_folder, mesh):
    problem = make_problem(TANK, mesh)
    shares = share_controls(problem, sample(problem, POLYNOMIAL))
    assert abs(len(shares["supply"].points) - 11**2 / COMM.size) < 1
    StoredResults(controls=shares).write(shared_folder / "results.nc", COMM)
    stored = StoredResults.read(shared_folder / "results.nc").controls["supply"]
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 11)] * 2, indexing="ij"), -1).reshape(-1, 2)
    assert stored.points == pytest.approx(grid)
    assert stored.values[..., 0] == pytest.approx(polynomial(stored.times, grid))
    a, b, c, ab, ac, bc = stored.points[stored.cells].swapaxes(0, 1)
    assert np.array([ab, ac, bc]) == pytest.approx(np.array([a + b, a + c, b + c]) / 2)
    assert np.abs(np.linalg.det(np.stack([b - a, c - a], 1))) == pytest.approx([1 / 25] * 50)
    assert stored.cells.tolist() == sorted(stored.cells.tolist())


@pytest.mark.mpi
def test_another_mesh_gets_the_control_exactly(shared_folder):
    source, target = make_problem(TANK, "mesh.cells=5"), make_problem(TANK, "mesh.cells=[7, 3]")
    control, expected = sample(source, POLYNOMIAL), sample(target, POLYNOMIAL)
    assert carry_controls(source, control, target) == pytest.approx(expected, abs=1e-12)
    StoredResults(controls=share_controls(source, control)).write(
        shared_folder / "results.nc", COMM
    )
    assert read_controls(target, shared_folder)[0] == pytest.approx(expected, abs=1e-12)
    with pytest.raises(InputError, match=r"has no values near \[3\.0, "):
        read_controls(make_problem(TANK, "mesh.size=[3, 1]"), shared_folder)


def test_the_file_is_the_same_on_any_number_of_ranks(tmp_path):
    sets = ("output={fields=false, report=false}", f"controls.supply.initial={POLYNOMIAL}")
    for ranks in (1, 3):
        thermoflow("simulate", TANK, "--out", tmp_path / str(ranks), sets=sets, ranks=ranks)
    one, three = results(tmp_path / "1"), results(tmp_path / "3")
    assert (one.supply_cells == three.supply_cells).all()
    assert three.supply.values == pytest.approx(one.supply.values, abs=1e-13)


def test_a_report_reads_only_some_levels_of_a_large_control(tmp_path, monkeypatch):
    problem = make_problem(TANK, "mesh.cells=5", "time.step=1/40")
    shares = share_controls(problem, sample(problem, POLYNOMIAL))
    StoredResults(controls=shares).write(tmp_path / "results.nc")
    monkeypatch.setattr(stored_results, "MOST_DRAWN_VALUES", 1000)
    with StoredResults.for_pictures(tmp_path / "results.nc") as thinned:
        control = thinned.controls["supply"]
    assert 500 < control.values.size < 1200
    assert control.values[..., 0] == pytest.approx(polynomial(control.times, control.points))
