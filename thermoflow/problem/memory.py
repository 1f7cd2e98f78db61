"""How much memory a run may use, and how much it has used."""

import os
import resource
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil
from mpi4py import MPI

from thermoflow.core.errors import CaseError

MB = 2**20
LIBRARY_BYTES = 400 * MB


class Footprint(NamedTuple):
    """A method's low estimate of a case's size, made before its mesh or grid exists."""

    unknowns: float
    bytes_to_solve: float
    bytes_to_inspect: float
    indices: float
    """The most things that PETSc has to number: the values of a state, or the parts of a mesh."""


def available_bytes(comm: MPI.Comm) -> int:
    """What the job could still allocate if every rank took as much as the tightest can."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    in_use = node.allreduce(psutil.Process().memory_info().rss)
    limits = [psutil.virtual_memory().available, *(limit - in_use for limit in _job_limits())]
    share = max(0, min(limits)) // node.size
    node.Free()
    return comm.allreduce(share, op=MPI.MIN) * comm.size


def require(comm: MPI.Comm, needed: float, what: str, cure: str) -> None:
    """Refuse a case that needs more bytes than are free, before they are asked for."""
    if needed > LIBRARY_BYTES and needed > (free := available_bytes(comm)):
        sizes = f"at least {in_units(needed)}, and {in_units(free)} is free"
        raise CaseError(f"{what} need {sizes}; {cure}")


def in_units(count: float) -> str:
    megabytes = count / MB
    return f"{megabytes / 1024:,.1f} GB" if megabytes >= 1000 else f"{megabytes:.3g} MB"


def peak_megabytes(comm: MPI.Comm) -> float:
    return comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def _job_limits() -> list[int]:
    """Limits on this node from SLURM and from the control groups that this process is in."""
    limits = [int(os.environ.get("SLURM_MEM_PER_NODE", 0)) * MB]
    cpus = int(os.environ.get("SLURM_CPUS_ON_NODE", 0))
    limits.append(int(os.environ.get("SLURM_MEM_PER_CPU", 0)) * cpus * MB)
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controller else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):
                    limits.append(
                        int(Path(f"/sys/fs/cgroup/{controller}{folder}/{name}").read_text())
                    )
    return [limit for limit in limits if limit > 0]
