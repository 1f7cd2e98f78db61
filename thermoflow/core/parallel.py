"""Ways to keep ranks in step when only some of them can fail."""

import socket
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

from thermoflow.core.errors import InputError, ThermoflowError
from thermoflow.core.files import explain, look_again

T = TypeVar("T")
# How long a new file may take to show on another node.
PATIENCE_SECONDS = 10
_LEADS_NODE = MPI.Comm.Create_keyval()


def together(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task that does not communicate on every rank; if it fails on any, raise on all."""
    error = None
    try:
        result = task()
    except ThermoflowError as caught:
        error = caught
    except OSError as caught:
        where = f"{caught.filename}: " if caught.filename else ""
        error = ThermoflowError(f"{where}{explain(caught)}")
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        raise comm.bcast(error, root=first)
    return result


def on_any(comm: MPI.Comm, condition: object) -> bool:
    return comm.allreduce(bool(condition), op=MPI.LOR)


def on_all(comm: MPI.Comm, condition: object) -> bool:
    return not on_any(comm, not condition)


def on_root(comm: MPI.Comm, task: Callable[[], T]) -> T | None:
    """Run a task on rank 0, which alone gets its result. Its errors are raised on every rank."""
    return together(comm, task if comm.rank == 0 else lambda: None)


def from_root(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0 and give its result, or its error, to every rank."""
    return comm.bcast(on_root(comm, task))


def leads_node(comm: MPI.Comm) -> bool:
    """Whether this rank is the first of its node. The first call is collective."""
    if comm.Get_attr(_LEADS_NODE) is None:
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        comm.Set_attr(_LEADS_NODE, node.rank == 0)
        node.Free()
    return bool(comm.Get_attr(_LEADS_NODE))


def require_shared(comm: MPI.Comm, folder: Path) -> None:
    """See to it that a folder which rank 0 has made is the same one to every rank.

    Rank 0 puts a file of a new name there, and the others look for it.
    """
    if comm.size == 1:
        return
    token = folder / f".{comm.bcast(uuid.uuid4().hex)}"

    def find() -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        look_again(token)
        while not token.exists():
            if time.monotonic() > deadline:
                raise InputError(
                    f"{socket.gethostname()} does not see the folder {folder} that the first node "
                    "has made; give an --out on a file system that all nodes share"
                )
            time.sleep(0.2)
            look_again(token)

    on_root(comm, token.touch)
    try:
        together(comm, find)
    finally:
        on_root(comm, token.unlink)
