"""A file whose contents lie on all ranks. Rank 0 writes it, and holds one rank's part at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from thermoflow.core.exchange import in_turn
from thermoflow.core.parallel import together

# Gives a path to write to, which becomes the file once it is whole.
Target = Callable[[], AbstractContextManager[Path]]
# Text that rank 0 has, or each rank's rows with the function that turns some rows into bytes.
Passage = bytes | tuple[NDArray, Callable[[NDArray], bytes]]
ROWS_AT_ONCE = 50_000


def write_passages(comm: MPI.Comm, target: Target, passages: Sequence[Passage]) -> None:
    """Collective. All ranks list the same passages."""

    def pieces_of_all() -> Iterator[bytes]:
        for passage in passages:
            if isinstance(passage, bytes):
                yield passage
                continue
            own, encode = passage
            for rows in in_turn(comm, own):
                yield from map(encode, np.array_split(rows, len(rows) // ROWS_AT_ONCE + 1))

    pieces = pieces_of_all()

    def take_part() -> None:
        try:
            if comm.rank == 0:
                with target() as path, path.open("wb") as file:
                    file.writelines(pieces)
        finally:
            # The other ranks send as they run through this. So rank 0 does too, even if it failed.
            for _ in pieces:
                pass

    together(comm, take_part)
