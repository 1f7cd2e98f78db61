"""A netCDF file whose large arrays lie on all ranks.

netCDF is seldom built with MPI. So rank 0 writes the file, and holds one rank's stretch at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager

import netCDF4
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from thermoflow.core.exchange import in_turn
from thermoflow.core.parallel import together
from thermoflow.store.variables import StoredArray

# A variable's name, an index into it, and the values that belong there.
Piece = tuple[str, tuple[slice, ...], NDArray]


def write_together(
    comm: MPI.Comm,
    variables: Sequence[StoredArray],
    opened: Callable[[], AbstractContextManager[netCDF4.Dataset]],
) -> None:
    """All ranks list the same shared variables, in one order. Of the others, rank 0's count."""
    shared = [variable for variable in variables if variable.shared_along]
    shapes = {variable.name: list(variable.values.shape) for variable in variables}
    for variable in shared:
        shape, axis = shapes[variable.name], _axis(variable)
        shape[axis] = comm.allreduce(shape[axis])
    pieces = _pieces(comm, shared)

    def write() -> None:
        with opened() as dataset:
            for variable in variables:
                stored = variable.create(dataset, shapes[variable.name])
                if not variable.shared_along:
                    stored[...] = variable.values
            for name, index, values in pieces:
                dataset[name][index] = values

    def take_part() -> None:
        try:
            if comm.rank == 0:
                write()
        finally:
            # The other ranks send as they run through this. So rank 0 does too, even if it failed.
            for _ in pieces:
                pass

    together(comm, take_part)


def _pieces(comm: MPI.Comm, shared: Sequence[StoredArray]) -> Iterator[Piece]:
    for variable in shared:
        axis, start = _axis(variable), 0
        for rows in in_turn(comm, np.moveaxis(variable.values, axis, 0)):
            index = (*[slice(None)] * axis, slice(start, start + len(rows)))
            start += len(rows)
            if len(rows):
                yield variable.name, index, np.moveaxis(rows, 0, axis)


def _axis(variable: StoredArray) -> int:
    return variable.dimensions.index(variable.shared_along)
