"""The distributed solve of a port's complex system, against dense factors."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

from thermoflow.linalg.symmetric import solve_complex

COMM = MPI.COMM_WORLD
SIZE = 400
MASS = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(SIZE, SIZE)).tocsr()
STIFFNESS = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIZE, SIZE)).tocsr()
LOAD = 1 + np.sin(np.arange(SIZE))


@pytest.mark.mpi
@pytest.mark.parametrize("frequency", [0, 1e-3, 1e3])
@pytest.mark.parametrize("shared", [True, False], ids=["on all ranks", "on the last"])
def test_it_agrees_with_dense_factors(frequency, shared):
    own = np.array_split(np.arange(SIZE), COMM.size)[COMM.rank]
    if not shared:
        own = np.arange(SIZE if COMM.rank == COMM.size - 1 else 0)
    found = solve_complex(STIFFNESS[own], frequency * MASS[own], LOAD[own], COMM)
    expected = np.linalg.solve((STIFFNESS + 1j * frequency * MASS).toarray(), LOAD)
    assert found == pytest.approx(expected[own], abs=1e-10 * np.abs(expected).max())


@pytest.mark.mpi
def test_a_port_without_a_rim_has_no_solution():
    floating = (STIFFNESS - sparse.diags_array(STIFFNESS.sum(axis=1))).tocsr()
    own = np.array_split(np.arange(SIZE), COMM.size)[COMM.rank]
    assert np.isnan(solve_complex(floating[own], 0 * MASS[own], LOAD[own], COMM)).all()
