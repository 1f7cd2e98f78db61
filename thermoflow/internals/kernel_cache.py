"""Compiled kernels in a cache that nodes may or may not share, whatever their processors."""

import hashlib
import platform
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

from thermoflow.core.parallel import leads_node

T = TypeVar("T")
_PROCESSOR_LINE = re.compile(r"^(?:model name|flags|Features|CPU part)\s*:.*$", re.MULTILINE)


@cache
def processor_key() -> str:
    """A name for this kind of processor. A kernel may use any instruction that it has."""
    lines: list[str] = []
    with suppress(OSError):
        lines = _PROCESSOR_LINE.findall(Path("/proc/cpuinfo").read_text().partition("\n\n")[0])
    return hashlib.sha256(repr([platform.machine(), *lines]).encode()).hexdigest()[:16]


def in_turns(comm: MPI.Comm, provide: Callable[[], T]) -> T:
    """Have each rank find a kernel in its cache, or else compile it there. Collective.

    Rank 0 goes first, then one rank of each node, and then the rest. So each cache has it compiled
    once, and all ranks make the same calls of MPI, whatever their caches hold.
    """
    found: list[T] = []
    for has_turn in (comm.rank == 0, leads_node(comm), True):
        failure = None
        try:
            if has_turn and not found:
                found.append(provide())
        except Exception as error:
            failure = error
        first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
        if first < comm.size:
            heard = comm.bcast(failure, root=first)
            raise failure or heard
    return found[0]
