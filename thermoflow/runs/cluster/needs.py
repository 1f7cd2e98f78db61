"""The memory that a job needs, whether it can have that, and how much to ask for."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from thermoflow.core.errors import InputError
from thermoflow.runs.cluster.job import Job
from thermoflow.runs.cluster.options import Options, as_arguments
from thermoflow.runs.cluster.slurm import ClusterNode

# The estimates are rough, and a run plans its snapshots in part of what it is given.
SAFETY = 1.5
# A rank gets at least this if its node has it, which leaves room for the compiler.
SMALLEST_REQUEST = 1024
# What a core is taken to have where SLURM cannot be asked.
USUAL_SHARE = 2048
_MEGABYTES = {"K": 1 / 1024, "": 1, "M": 1, "G": 1024, "T": 1024**2}


@dataclass(frozen=True)
class Needs:
    """Estimates of a run's memory over all its ranks, in megabytes."""

    least: float
    """A low one. With less, the run cannot begin."""
    working: float
    """With few stored states."""
    ample: float
    """With every state that the adjoint would like to store."""
    serial: float
    """What the first rank alone needs in order to make the mesh."""
    libraries: float
    """What each rank needs besides, whatever the case."""


def memory_options(
    job: Job, needs: Needs, nodes: Sequence[ClusterNode], warn: Callable[[str], None]
) -> Options:
    """The options that ask for the job's memory, if any must. Refuses a job that cannot fit."""
    if nodes and max(node.megabytes for node in nodes) <= 1:  # SLURM's mark for "not counted"
        return {}
    chosen = job.chosen("mem", "mem-per-cpu", "mem-per-gpu")
    _judge(job, needs, nodes, chosen, warn)
    if chosen:
        return {}
    if job.chosen("exclusive"):
        return {"mem": "0"}  # All that its nodes have.
    return {"mem-per-cpu": f"{_request(job, needs, nodes)}M"}


def _judge(
    job: Job,
    needs: Needs,
    nodes: Sequence[ClusterNode],
    chosen: Options,
    warn: Callable[[str], None],
) -> None:
    """Hold the needs against the most that the job can get."""
    node_count, of_node = _most_nodes(job, nodes), _largest(nodes)
    if "mem" in chosen:
        granted = node_count * (_megabytes("mem", chosen) or of_node)
    elif "mem-per-cpu" in chosen and (of_cpu := _megabytes("mem-per-cpu", chosen)):
        granted = job.ranks * (job.count("cpus-per-task") or 1) * of_cpu
    else:
        granted = node_count * of_node
    giver = " ".join(as_arguments(chosen)) or f"{node_count} node(s)"
    shortage = f"{giver} can give {_in_units(granted)}; ask for more memory, ranks or nodes"
    if needs.least > granted:
        raise InputError(f"the run needs at least {_in_units(needs.least)}, and {shortage}")
    if (working := needs.working + job.ranks * needs.libraries) > granted:
        warn(f"the run may need {_in_units(working)}, and {shortage}")
    if needs.serial > min(granted, of_node):
        warn(
            f"one rank makes this mesh, in about {_in_units(needs.serial)}, which is more than the "
            "job has on a node; use larger cells together with mesh.refine"
        )


def _request(job: Job, needs: Needs, nodes: Sequence[ClusterNode]) -> int:
    """The megabytes to ask for with each CPU."""
    cpus = job.count("cpus-per-task") or 1
    fewest_together = math.ceil(job.ranks / _most_nodes(job, nodes))
    filling_a_node = min([job.ranks, *(node.cpus // cpus for node in nodes)])
    together = job.count("ntasks-per-node") or max(filling_a_node, fewest_together)
    needed = SAFETY * (needs.libraries + needs.working / job.ranks)
    needed = max(needed, needs.libraries + needs.serial / together)
    # Stored states only save time, so they get no more than the memory that goes with the cores.
    share = cpus * min((node.megabytes / node.cpus for node in nodes), default=USUAL_SHARE)
    welcome = max(SAFETY * (needs.libraries + needs.ample / job.ranks), SMALLEST_REQUEST)
    of_rank = max(needed, min(welcome, share))
    return max(1, int(min(of_rank, _largest(nodes) / fewest_together) / cpus))


def _largest(nodes: Sequence[ClusterNode]) -> float:
    return max((node.megabytes for node in nodes), default=math.inf)


def _most_nodes(job: Job, nodes: Sequence[ClusterNode]) -> int:
    """The largest number of nodes over which SLURM may spread the job."""
    bounds = [job.ranks, len(nodes) or job.ranks]
    if asked := re.fullmatch(r"(?:\d+-)?([1-9]\d*)", job.options.get("nodes") or ""):
        bounds.append(int(asked[1]))
    elif ranks_a_node := job.count("ntasks-per-node"):
        bounds.append(math.ceil(job.ranks / ranks_a_node))
    return min(bounds)


def _megabytes(name: str, chosen: Options) -> float:
    """A size as sbatch reads it. 0 stands for all that a node has."""
    text = chosen[name] or ""
    if not (size := re.fullmatch(r"(\d+)(?:([KMGT])B?)?", text.upper())):
        raise InputError(f"--{name} {text}: expected a whole size, such as 2000M or 4G")
    return int(size[1]) * _MEGABYTES[size[2] or ""]


def _in_units(megabytes: float) -> str:
    return f"{megabytes / 1024:,.1f} GB" if megabytes >= 1000 else f"{megabytes:.3g} MB"
