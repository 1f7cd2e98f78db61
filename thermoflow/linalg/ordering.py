"""An order for distributed values that no partition changes: by their nodes' x, y and z."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.linalg.indices import require_indices
from thermoflow.linalg.vectors import wrap

Numbers = NDArray[np.int64]
SAMPLES_A_RANK = 16


def position_keys(bounds: Array, coordinates: Array) -> NDArray[np.bytes_]:
    """Keys that sort as the positions do."""
    lower, upper = bounds
    # Round-off must not break ties. The odd scale keeps grid lines clear of rounding edges.
    whole = np.floor((coordinates - lower) / (upper - lower) * (np.pi * 1e9) + 0.5).clip(min=0)
    return np.ascontiguousarray(whole, dtype=">u8").view(f"S{8 * len(lower)}").ravel()


def number_nodes(comm: MPI.Comm, bounds: Array, coordinates: Array) -> Numbers:
    """Each node's place in the order, found by a sample sort so that no rank holds all nodes."""
    keys = position_keys(bounds, coordinates)
    samples = np.sort(np.concatenate(comm.allgather(keys[:: len(keys) // SAMPLES_A_RANK + 1])))
    sorters = np.searchsorted(samples[np.arange(1, comm.size) * len(samples) // comm.size], keys)
    order = np.argsort(sorters, kind="stable")
    ends = np.cumsum(np.bincount(sorters, minlength=comm.size))
    received = comm.alltoall(np.split(keys[order], ends[:-1]))
    places = np.argsort(np.argsort(np.concatenate(received), kind="stable"))
    places += sum(comm.allgather(len(places))[: comm.rank])
    answers = comm.alltoall(np.split(places, np.cumsum([len(batch) for batch in received])[:-1]))
    numbers = np.empty(len(keys), dtype=np.int64)
    numbers[order] = np.concatenate(answers)
    return numbers


class Ordering:
    """Moves a vector to and from that order, in which each rank holds one stretch of it."""

    def __init__(self, comm: MPI.Comm, blocks: Sequence[tuple[int, Numbers, int]]) -> None:
        """Order a vector of blocks over (level, node, component), with these node numbers."""
        self._comm = comm
        places, offset = [np.zeros(0)], 0
        for levels, numbers, components in blocks:
            count = comm.allreduce(len(numbers))
            nodes = np.arange(levels)[:, None] * count + numbers
            places.append((offset + nodes[..., None] * components + np.arange(components)).ravel())
            offset += levels * count * components
        require_indices(offset, f"mesh: the {offset:.2g} values to be stored", "use larger cells")
        targets = np.concatenate(places).astype(PETSc.IntType)
        source, target = (wrap(np.empty(len(targets)), comm) for _ in range(2))
        self.stretch = range(*target.getOwnershipRange())
        self.size = offset
        indices = PETSc.IS().createGeneral(targets, comm)
        self._scatter = PETSc.Scatter().create(source, None, target, indices)

    def sort(self, vector: Array) -> Array:
        return self._move(vector, PETSc.ScatterMode.FORWARD)

    def unsort(self, stretch: Array) -> Array:
        return self._move(stretch, PETSc.ScatterMode.REVERSE)

    def _move(self, values: Array, mode: int) -> Array:
        result = np.empty_like(values)
        vecs = wrap(values, self._comm), wrap(result, self._comm)
        self._scatter.scatter(*vecs, mode=mode)
        for vec in vecs:
            vec.destroy()
        return result
