"""Compiled kernels in a cache that nodes may or may not share, whatever their processors."""

import hashlib
import platform
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar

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


@cache
def guard_firedrakes_cache() -> None:
    """From now on, let Firedrake's kernels be compiled `in_turns`, and keyed by processor.

    By itself it calls MPI only on the ranks that miss their cache, which then wait for ever.
    """
    from pyop2 import compilation

    if not callable(make_so := getattr(compilation, "make_so", None)):
        return

    @wraps(make_so)
    def guarded(compiler: Any, code: str, extension: str, comm: MPI.Comm) -> Any:
        keyed = f"{code}\n/* For processors of the kind {processor_key()}. */\n"
        return in_turns(comm, lambda: make_so(compiler, keyed, extension, MPI.COMM_SELF))

    compilation.make_so = guarded
