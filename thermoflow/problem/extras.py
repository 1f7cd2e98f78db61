"""The arrays of a run's extra recordings, with some rows of each on each rank."""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from thermoflow.core.arrays import Array
from thermoflow.core.parallel import from_root, on_root
from thermoflow.problem.parts import Extra
from thermoflow.store.checkpoints import Checkpoint, StoredOrder


@dataclass(frozen=True)
class RowOrder:
    """The stored order of an array whose rows are dealt out in order, so that nothing moves."""

    size: int
    stretch: range

    @classmethod
    def of(cls, extra: Extra, rows: Array) -> "RowOrder":
        length, own = math.prod(rows.shape[1:]), extra.rows.stretch
        return cls(extra.rows.size * length, range(own.start * length, own.stop * length))

    def sort(self, vector: Array, /) -> Array:
        return vector

    def unsort(self, stretch: Array, /) -> Array:
        return stretch


class ExtraRecords:
    """What some extra recordings have seen of one run. `rows` has this rank's, by their names."""

    def __init__(self, extras: list[Extra], comm: MPI.Comm) -> None:
        self.extras, self._comm = extras, comm
        self.rows = {extra.name: extra.blank() for extra in extras}

    def record(self, step: int) -> None:
        for extra in self.extras:
            extra.record(step, self.rows[extra.name])

    def groups(self) -> dict[str, tuple[StoredOrder, list[Array]]]:
        """Each array as a checkpoint's group of one vector."""
        return {e.name: (self._order(e), [self.rows[e.name].ravel()]) for e in self.extras}

    def restore(self, checkpoint: Checkpoint) -> dict[str, Array]:
        """Take up the rows in a checkpoint, and return its small arrays. Collective."""
        small = on_root(self._comm, checkpoint.extra) or {}
        for extra in self.extras:
            rows = self.rows[extra.name]
            if extra.name in checkpoint.manifest["groups"]:
                (values,) = checkpoint.vectors(extra.name, self._order(extra))
                rows[:] = values.reshape(rows.shape)
            elif self._comm.bcast(extra.name in small):  # Older checkpoints have it in one piece.
                whole = small.pop(extra.name, rows[:0])
                rows[:] = extra.rows.place(whole, np.arange(len(whole)))
        return from_root(self._comm, lambda: small)

    def _order(self, extra: Extra) -> RowOrder:
        return RowOrder.of(extra, self.rows[extra.name])
