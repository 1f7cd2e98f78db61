"""Points of which each rank knows only some."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from support import load_case

from thermoflow.builder.film import Film, coordinates
from thermoflow.geometry.domain import Domain
from thermoflow.geometry.points import ScatteredPoints
from thermoflow.grids.mesh.grid import Grid

pytestmark = pytest.mark.mpi

CASE = """
time = { end = 1, step = 1, scheme = "coupled" }
scalars.c.diffusivity = 1
"""
LAW = """
mesh = { shape = "rectangle", size = [1.5, 1], cells = [12, 10] }
time = { end = 1, scheme = "relaxation" }
conservation_law = { equations = "euler", speeds = 4, initial = { density = 1, pressure = 1 } }
"""
COMM = MPI.COMM_WORLD


def square(diagonal):
    mesh = f"mesh={{shape='rectangle', size=[1, 1], cells=[8, 8], diagonal='{diagonal}'}}"
    return Domain(load_case(CASE, mesh), COMM)


def sampled(points, function):
    claimed = points.matrix(function.function_space()) @ function.dat.data_ro_with_halos
    return points.to_askers(claimed, outside=np.nan)


@pytest.mark.parametrize("diagonal", ["none", "right"])
def test_each_point_is_claimed_once_and_its_value_comes_back(diagonal):
    domain = square(diagonal)
    on_facets = np.indices((17, 17)).reshape(2, -1).T / 16
    every = np.vstack([np.random.default_rng(0).uniform(-0.2, 1.2, (500, 2)), on_facets])
    asked = np.array_split(every, COMM.size)[COMM.rank]
    points, (x, y) = ScatteredPoints(domain, asked), fd.SpatialCoordinate(domain.mesh)
    function = fd.Function(fd.FunctionSpace(domain.mesh, "CG", 2)).interpolate(x * y + x**2)

    inside = (np.abs(asked - 0.5) <= 0.5).all(axis=1)
    expected = np.where(inside, asked.prod(axis=1) + asked[:, 0] ** 2, np.nan)
    assert sampled(points, function) == pytest.approx(expected, abs=1e-12, nan_ok=True)
    assert (points.found == inside).all()
    assert (points.from_askers(asked) == every[points.own]).all()
    claims = np.sort(np.concatenate(COMM.allgather(points.own)))
    assert claims.tolist() == np.flatnonzero((np.abs(every - 0.5) <= 0.5).all(axis=1)).tolist()
    assert len(points.own) < 1.4 * len(claims) / COMM.size


def test_a_point_between_cells_gets_the_same_one_on_any_ranks():
    """It is the one above and to the right. Only the last rank asks for any."""
    domain = square("none")
    asked = np.indices((8, 8)).reshape(2, -1).T[: 64 if COMM.rank == COMM.size - 1 else 0] / 8
    x, y = fd.SpatialCoordinate(domain.mesh)
    centres = fd.Function(fd.FunctionSpace(domain.mesh, "DQ", 0)).interpolate(x + 10 * y)
    found = sampled(ScatteredPoints(domain, asked), centres)
    assert found == pytest.approx((asked + 1 / 16) @ [1, 10])


def test_a_field_on_a_mesh_is_carried_to_a_grid_and_is_zero_beyond_the_mesh():
    domain, grid = square("right"), Grid(load_case(LAW), COMM)
    space = fd.FunctionSpace(domain.mesh, "CG", 2)
    film = Film(domain, space, {0: 1 + domain.node_coordinates(space).prod(axis=1)})
    x, y = coordinates(grid, grid).T
    assert film.on(grid, grid)(0) == pytest.approx(np.where(x < 1, 1 + x * y, 0))
