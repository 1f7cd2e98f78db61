"""Newton's method on equations whose round-off is of a known size."""

import zlib
from types import SimpleNamespace

import numpy as np
from mpi4py import MPI

from thermoflow.linalg.nonlinear.field_norms import FieldNorms, ResidualHistory
from thermoflow.linalg.nonlinear.newton import Newton
from thermoflow.linalg.nonlinear.system import NonlinearSystem

SIZE, ROUND_OFF = 16, 1e-8


def stalls(seed):
    """The errors that are told of x = 1, with round-off that shifts all values alike."""

    def residual(values):
        rounding = np.random.default_rng([seed, zlib.crc32(values.tobytes())])
        return values - 1 + rounding.normal(scale=ROUND_OFF)

    identity = SimpleNamespace(
        level=lambda values: None, update=lambda: None, solve=lambda rhs, guess, tolerance: rhs
    )
    norms = FieldNorms({"x": slice(SIZE)}, np.zeros(SIZE, bool), MPI.COMM_SELF)
    system = NonlinearSystem(residual, identity, norms, report=lambda line: None)
    told = []
    newton = Newton(system, 1e-14, smooth=False, on_stall=lambda error, _: told.append(error))
    newton.iterate(np.full(SIZE, 2.0), ResidualHistory(norms))
    return told


def test_round_off_in_one_mode_is_told_however_it_falls():
    """One sample of it, and one correction, are now and then both several times too small."""
    for seed in range(1000):
        (error,) = stalls(seed)
        assert ROUND_OFF / 2 < error < 100 * ROUND_OFF
