"""Walls that follow a series of surfaces or displacements."""

import weakref

import numpy as np
import pytest
from mpi4py import MPI
from shapes import tube, write_shape
from support import load_case, make_problem, series

from thermoflow.core.errors import CaseError
from thermoflow.geometry.files.shapes_in_time import StoredShape

VESSEL = """
time = { end = 1.5, step = "1 / 20", scheme = "projection" }
flow = { viscosity = 1, elements = "equal_order" }
quantities.volume.integrand = 1
quantities.bulge = { value = "dot(displacement, displacement)^0.5", at = [1, 0.5, 0] }

[mesh]
shape = "parts"
spacing = 0.16
parts.tube = { cylinder = [[0, 0, 0], [2, 0, 0]], radius = 0.5 }
boundaries.ends = "x == 0 or x == 2"

[boundaries]
wall = { on = "wall", velocity.displacement = "scan" }
ends = { on = "ends", velocity.traction = 0 }
"""


def swelling(time):
    return 0.2 * np.sin(np.pi * time) ** 2


def scan(folder, kind):
    """Eight moments of a period, in millimetres. It gives the keys that read them."""
    folder = MPI.COMM_WORLD.bcast(folder)
    for index in range(8 * (MPI.COMM_WORLD.rank == 0)):
        points, triangles = tube(500, 2000, 64, 24 + (index if kind == "unrelated" else 0))
        moves = swelling(index / 8) * np.sin(np.pi * points[:, :1] / 2000) * points * [0, 1, 1]
        if kind == "displacements":
            write_shape(folder / f"scan_{5 + index}.vtu", points, triangles, Moved=moves)
        else:
            write_shape(folder / f"scan_{5 + index}.stl", points + moves, triangles)
    MPI.COMM_WORLD.barrier()
    variable = ["data.scan.variable=Moved"] if kind == "displacements" else []
    return [f"data.scan={{shapes='{folder}', period=1, scale=0.001}}", *variable]


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["matching", "displacements", "unrelated"])
def test_a_vessel_swells_as_its_scans_do_between_them_and_beyond(tmp_path, kind):
    problem = make_problem(VESSEL, *scan(tmp_path, kind))
    found, strain = series(problem), swelling(np.arange(1, 31) / 20)
    growth = found["volume"] / problem.domain.size(None) - 1
    assert growth == pytest.approx(4 / np.pi * strain + strain**2 / 2, abs=0.004)
    # Straight lines between the scans would make this twice as large at each.
    assert np.abs(np.diff(found["bulge"], 2)).max() < 1.1 * 0.05 * (2 * np.pi / 20) ** 2


@pytest.mark.mpi
def test_one_rank_holds_two_shapes_at_a_time_and_the_others_none(tmp_path, monkeypatch):
    alive, counts, read = weakref.WeakSet(), [0], StoredShape.__init__

    def counted(shape, path):
        alive.add(shape)
        counts.append(len(alive))
        read(shape, path)

    monkeypatch.setattr(StoredShape, "__init__", counted)
    problem = make_problem(VESSEL, *scan(tmp_path, "matching"))
    assert max(counts) == (0 if problem.comm.rank else 2)
    assert not alive


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("data.scan.period-", "data.scan.interval: missing"),
        ("data.scan.times=[0, 1]", "data.scan.times: give 8 rising ones"),
        ("data.scan.interval=0.5", "data.scan.period: the shapes span 3.5"),
        ("data.scan.shapes=nowhere", "data.scan.shapes: there is no file at"),
        (
            "data.scan.variable=moved",
            "scan_5.vtu has no 'moved' at its points; did you mean 'Moved'",
        ),
        (
            "data.scan.scale=1",
            "data.scan.shapes: the boundary 'wall' lies up to .* data.scan.scale",
        ),
    ],
)
def test_mistakes_are_named(tmp_path, change, message):
    with pytest.raises(CaseError, match=message):
        make_problem(VESSEL, *scan(tmp_path, "displacements"), change)


def test_a_scan_that_is_cut_short_or_too_short_is_refused(tmp_path):
    sets = scan(tmp_path, "matching")
    with pytest.raises(CaseError, match=r"they run from t = 0 to 0.7, but the case from 0 to 1.5"):
        load_case(VESSEL, *sets, "data.scan.period-", "data.scan.interval=0.1")
    (path := tmp_path / "scan_9.stl").write_bytes(path.read_bytes()[:5000])
    with pytest.raises(CaseError, match=r"scan_9.stl: it is damaged or cut short"):
        make_problem(VESSEL, *sets)
