"""A square duct that lies oblique to every axis, whole or in part, and comparisons of such runs."""

from itertools import permutations, product

import meshio
import numpy as np
import pytest
from mpi4py import MPI

DUCT = """
time = { scheme = "steady" }
flow = { viscosity = 0.5, model = "stokes", force = "(a^2 + 2 * b^2) * s * along + a * across" }
solver.tolerance = 1e-12

[parameters]
share = 1
across = ["2/3", "2/3", "-1/3"]
up = ["-1/3", "2/3", "2/3"]
along = ["2/3", "-1/3", "2/3"]
a = "dot([x, y, z], across)"
b = "dot([x, y, z], up)"
s = "dot([x, y, z], along)"

[mesh]
displacement = ["(2 * z - x - y) / 3", "(2 * x - y - z) / 3", "(2 * y - x - z) / 3"]
boundaries = { start = "z == 0", finish = "z == 1", side = "abs(x) == 1 or abs(y) == 1" }

[boundaries]
inlet = { on = "start", velocity.flow_rate = "share" }
wall = { on = "side", velocity = 0 }
outlet = { on = "finish", velocity.traction = 0 }

[quantities]
energy = { integrand = "dot(velocity, velocity) / share" }
push = { integrand = "pressure * (1 + s) / share" }
"""


def assert_alike(found, expected, tolerance=1e-7):
    assert expected["energy"].min() > 1e-6
    for name, values in expected.items():
        assert found[name] == pytest.approx(values, rel=tolerance, abs=1e-9), name


def whole_and_quarter(folder):
    """The changes to DUCT for each. The quarter's two planes have one name."""
    whole = _write_duct(folder / "whole.vtu", product((1, -1), repeat=2))
    quarter = _write_duct(folder / "quarter.vtu", [(1, 1)])
    planes = "boundaries.planes={on='unnamed', velocity.slip=true}"
    return (whole,), (quarter, "parameters.share=0.25", planes)


def _write_duct(path, signs):
    """Copies of the box [0, 1]^3, mirrored in x and y by each pair of signs."""
    steps = [
        np.cumsum([(0, 0, 0), *np.eye(3, dtype=int)[list(order)]], axis=0)
        for order in permutations(range(3))
    ]
    corners = np.array([origin + step for origin in product(range(2), repeat=3) for step in steps])
    copies = np.concatenate([corners * [*pair, 1] for pair in signs])
    points, cells = np.unique(copies.reshape(-1, 3), axis=0, return_inverse=True)
    if MPI.COMM_WORLD.rank == 0:
        meshio.write_points_cells(path, points / 2, [("tetra", cells.reshape(-1, 4))])
    MPI.COMM_WORLD.barrier()
    return f"mesh.file='{path}'"
