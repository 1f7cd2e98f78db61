"""The command that starts a job's ranks, which depends on the MPI library that they will load."""

import shlex

from thermoflow.core.errors import InputError
from thermoflow.runs.cluster import slurm
from thermoflow.runs.cluster.job import Job
from thermoflow.runs.process.launch import mpi_library

# Ranks end together. Once one has died, the others would wait for it until the time limit.
_SRUN_FLAGS = ("--kill-on-bad-exit=0", "--wait=30")


def launch_words(job: Job) -> list[str]:
    """The user's launcher, or else the one that suits this installation."""
    if not job.launcher:
        if not (library := mpi_library()):
            raise InputError(
                "mpi4py cannot load MPI here; load the modules that the job needs, or give its "
                "--launcher"
            )
        return launcher_for(library, slurm.has_pmix(), job.ranks)
    try:
        return shlex.split(job.launcher)
    except ValueError as error:
        raise InputError(f"--launcher {job.launcher}: {error}") from None


def launcher_for(library: str, srun_has_pmix: bool, ranks: int) -> list[str]:
    """srun where it is known to connect that library's ranks, since SLURM can then signal them."""
    if "CRAY MPICH" in library.upper():
        return ["srun", *_SRUN_FLAGS]
    if library.startswith("Open MPI") and srun_has_pmix:
        return ["srun", "--mpi=pmix", *_SRUN_FLAGS]
    return ["mpiexec", "-n", str(ranks)]
