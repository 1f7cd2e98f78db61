"""Rows of arrays on their way between ranks, so that no rank need hold them all."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

Numbers = NDArray[np.int64]


class Route:
    """Takes each of this rank's rows to a rank of its choice, and answers back the same way.

    Making one and using it are collective. All ranks' rows have the same type and shape.
    """

    def __init__(self, comm: MPI.Comm, ranks: NDArray[np.integer]) -> None:
        self._comm, self._order = comm, np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size).astype(np.int64)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: NDArray) -> NDArray:
        """The rows that come to this rank, in the order of their senders."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def answer(self, rows: NDArray) -> NDArray:
        """Given a row for each that this rank has received, a row for each that it has sent."""
        returned = self._exchange(rows, self._received, self._sent)
        answers = np.empty_like(returned)
        answers[self._order] = returned
        return answers

    def _exchange(self, rows: NDArray, sent: Numbers, received: Numbers) -> NDArray:
        result = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        with _row_type(rows) as row:
            self._comm.Alltoallv([_bytes(rows), sent, row], [_bytes(result), received, row])
        return result


class Stretches:
    """A numbering of rows in which each rank holds the `count` after those of the rank before."""

    def __init__(self, comm: MPI.Comm, count: int) -> None:
        self.comm, self._starts = comm, np.cumsum([0, *comm.allgather(count)])
        self.size = int(self._starts[-1])
        self.stretch = range(*self._starts[comm.rank : comm.rank + 2])

    @classmethod
    def even(cls, comm: MPI.Comm, size: int) -> "Stretches":
        """So many rows in all, of which each rank holds an equal share."""
        return cls(comm, size * (comm.rank + 1) // comm.size - size * comm.rank // comm.size)

    @property
    def own(self) -> slice:
        return slice(self.stretch.start, self.stretch.stop)

    def owners(self, numbers: NDArray[np.integer]) -> Numbers:
        return np.searchsorted(self._starts, numbers, side="right") - 1

    def fetch(self, rows: NDArray, numbers: NDArray[np.integer]) -> NDArray:
        """The rows with some numbers, whichever ranks hold them. Collective."""
        wanted = np.unique(numbers).astype(np.int64)
        route = Route(self.comm, self.owners(wanted))
        found = route.answer(rows[route.send(wanted) - self.stretch.start])
        return found[np.searchsorted(wanted, numbers)]

    def place(self, rows: NDArray, numbers: NDArray[np.integer]) -> NDArray:
        """This rank's stretch of the rows, each of which has its own number. Collective."""
        route = Route(self.comm, self.owners(numbers))
        return route.send(rows)[np.argsort(route.send(numbers.astype(np.int64)))]


def in_turn(comm: MPI.Comm, rows: NDArray) -> Iterator[NDArray]:
    """On rank 0, each rank's rows, one rank at a time; on the others, nothing.

    Every rank must run through it to the end.
    """
    counts = comm.gather(len(rows))
    if counts is not None:
        yield rows
    with _row_type(rows) as row:
        if counts is None:
            # Unlike Send, this waits until rank 0 asks, so that nothing piles up there.
            comm.Ssend([_bytes(rows), len(rows), row], dest=0)
            return
        for rank, count in enumerate(counts[1:], start=1):
            piece = np.empty((count, *rows.shape[1:]), dtype=rows.dtype)
            comm.Recv([_bytes(piece), count, row], source=rank)
            yield piece


@contextmanager
def _row_type(rows: NDArray) -> Iterator[MPI.Datatype]:
    """MPI counts in 32 bits, so it is given whole rows to count, and not their bytes."""
    row = MPI.BYTE.Create_contiguous(rows.itemsize * math.prod(rows.shape[1:])).Commit()
    try:
        yield row
    finally:
        row.Free()


def _bytes(rows: NDArray) -> NDArray[np.uint8]:
    return np.ascontiguousarray(rows).reshape(-1).view(np.uint8)
