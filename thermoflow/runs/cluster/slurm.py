"""SLURM's commands: submitting a job, finding it again, and asking about nodes."""

import os
import shutil
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from thermoflow.core.errors import InputError, ThermoflowError
from thermoflow.runs.cluster.job import Job
from thermoflow.runs.cluster.options import Options, as_arguments
from thermoflow.store.folder import RunFolder

# A busy controller fails now and then. These are the seconds before each try of a command.
PAUSES = (0, 1, 3)
# A question that we can do without waits no longer for its answer.
PATIENCE_SECONDS = 20
_UNKNOWN_JOB = "Invalid job id"
_WITHHELD_VARIABLES = (
    # These suit a workstation, whose ranks may share cores.
    "OMPI_MCA_rmaps_base_oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle",
    # These stand for options that the script cannot work with.
    "SBATCH_ARRAY_INX",
    "SBATCH_ERROR",
    "SBATCH_NO_REQUEUE",
    "SBATCH_WAIT",
)


class JobId(NamedTuple):
    """A job's number, and the name of its cluster where a site has several."""

    number: str
    cluster: str

    @classmethod
    def of(cls, text: str) -> "JobId":
        """From "NUMBER" or "NUMBER;CLUSTER", as `sbatch --parsable` prints and `job.id` holds."""
        number, _, cluster = text.strip().partition(";")
        return cls(number, cluster)

    @property
    def flags(self) -> list[str]:
        """What sends a command to its cluster."""
        return [f"--clusters={self.cluster}"] if self.cluster else []

    def __str__(self) -> str:
        return f"{self.number} on cluster {self.cluster}" if self.cluster else self.number


class ClusterNode(NamedTuple):
    """What a node has to give to jobs."""

    megabytes: int
    cpus: int


class QueuedTask(NamedTuple):
    """A job, or one task of an array, as squeue lists it."""

    position: str
    """Its index in the array."""
    state: str
    folder: str


def require_slurm() -> None:
    if not shutil.which("sbatch"):
        raise InputError("sbatch is not on the path; submit from a cluster, or add --dry-run")


def has_pmix() -> bool:
    return "pmix" in _ask(["srun", "--mpi=list"])


def nodes_for(job: Job) -> list[ClusterNode]:
    """The nodes of the job's partitions, or of the default one. None are known without SLURM."""
    partition = job.chosen("partition")
    query = ["sinfo", "--noheader", "--Node", "--format=%N %P %m %c"]
    answer = _ask([*query, *as_arguments({**partition, **job.chosen("clusters")})])
    nodes = {}
    for line in answer.splitlines():
        match line.split():
            case [name, its_partition, memory, cpus] if memory.isdecimal() and cpus.isdecimal():
                if partition or its_partition.endswith("*"):
                    nodes[name] = ClusterNode(int(memory), int(cpus))
    return list(nodes.values())


def queued_job(folder: RunFolder) -> JobId | None:
    """The job that was last submitted for this folder, if SLURM still has it waiting or running."""
    if not folder.job_number.exists() or not (text := folder.job_number.read_text().strip()):
        return None
    job = JobId.of(text)
    answer = _insist(["squeue", *job.flags, "--noheader", "--jobs", job.number, "--format", "%Z"])
    if answer.returncode and _UNKNOWN_JOB not in answer.stderr:
        raise ThermoflowError(
            f"squeue cannot tell whether job {job} still uses {folder.path}: "
            f"{answer.stderr.strip()}; try again, or remove {folder.job_number} if it has ended"
        )
    return job if str(folder.path.resolve()) in answer.stdout.splitlines() else None


def tasks_of(job: JobId) -> list[QueuedTask] | None:
    """What SLURM still has of a job. None if SLURM is not here, or gives no answer."""
    query = ["squeue", *job.flags, "--noheader", "--array", "--jobs", job.number]
    try:
        answer = _call([*query, "--format", "%K|%T|%Z"], seconds=PATIENCE_SECONDS)
    except (OSError, subprocess.TimeoutExpired):
        return None
    if answer.returncode:
        return [] if _UNKNOWN_JOB in answer.stderr else None
    rows = (line.split("|", 2) for line in answer.stdout.splitlines())
    return [QueuedTask(*row) for row in rows if len(row) == 3]


def sbatch(folder: RunFolder, options: Options) -> JobId:
    """Submit the folder's job script on hold. Options given here win over SBATCH_* variables."""
    command = ["sbatch", *as_arguments(options), "--parsable", "--hold", "--export=ALL"]
    answer = _call([*command, folder.job.name], folder.path.resolve())
    if answer.returncode or not answer.stdout.strip():
        raise ThermoflowError(f"SLURM refused {folder.job}: {answer.stderr.strip()}")
    text = answer.stdout.strip().splitlines()[-1]  # A site's own wrapper may say more before it.
    folder.job_number.write_text(text + "\n")
    return JobId.of(text)


def release(job: JobId) -> None:
    command = ["scontrol", *job.flags, "release", job.number]
    if (answer := _insist(command)).returncode:
        raise ThermoflowError(
            f"job {job} is still on hold: {answer.stderr.strip()}; run `{' '.join(command)}`"
        )


def _ask(command: Sequence[str]) -> str:
    """All that a command prints, or nothing if it is missing or takes too long."""
    try:
        answer = _call(command, seconds=PATIENCE_SECONDS)
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return answer.stdout + answer.stderr


def _insist(command: Sequence[str]) -> subprocess.CompletedProcess[str]:
    """Call a command until it gets the controller's answer, or its tries are used up."""
    for pause in PAUSES:
        time.sleep(pause)
        answer = _call(command)
        if not answer.returncode or _UNKNOWN_JOB in answer.stderr:
            break
    return answer


def _call(
    command: Sequence[str], folder: Path | None = None, seconds: float | None = None
) -> subprocess.CompletedProcess[str]:
    """Run a command. A user's defaults for squeue and sinfo could hide what we look for."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if name not in _WITHHELD_VARIABLES and not name.startswith(("SQUEUE_", "SINFO_"))
    }
    return subprocess.run(
        command,
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=seconds,
    )
