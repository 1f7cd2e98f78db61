"""How this process was started, and how all ranks leave together."""

import gc
import os
import shutil
import subprocess
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NoReturn, TypeVar

from thermoflow.core.errors import ERROR, InputError

T = TypeVar("T")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
# The shell of `salloc` is a step with a number from here on, which no launch of ranks has.
_SPECIAL_STEPS = 0xFFFFFFF0
# Time for the first rank to speak, where the others cannot wait for it in MPI.
_LAST_WORDS_SECONDS = 3


def launcher_rank() -> int | None:
    """The rank that mpiexec or srun gave us. Asking MPI would cost the time to start it."""
    names = (*_RANK_VARIABLES, "SLURM_PROCID") if _step_size() else _RANK_VARIABLES
    return next((int(os.environ[name]) for name in names if name in os.environ), None)


def launcher_size() -> int | None:
    """The number of ranks that mpiexec or srun has started, if it says."""
    # An mpiexec may start its own helpers by srun, so its word comes first.
    for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE"):
        if name in os.environ:
            return int(os.environ[name])
    return _step_size()


def require_one_job() -> None:
    """Refuse ranks that MPI has not joined, as each would run the whole case into one folder."""
    if fault := _disconnection():
        raise InputError(
            f"the launcher started {launcher_size()} ranks, but {fault}. Start them with the "
            "mpiexec of the MPI that mpi4py uses, or with an `srun --mpi=KIND` that suits it "
            "(pmix for Open MPI); `thermoflow submit` takes either as --launcher"
        )


def _step_size() -> int | None:
    """The number of tasks of an srun, if it has several and is not an interactive shell."""
    is_shell = (
        "SLURM_PTY_PORT" in os.environ or int(os.environ.get("SLURM_STEP_ID", 0)) >= _SPECIAL_STEPS
    )
    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))
    return None if is_shell or tasks == 1 else tasks


@cache
def _disconnection() -> str | None:
    """How MPI's view of the job differs from the launcher's, if it does."""
    if (size := launcher_size()) is None:
        return None
    if _open_mpi_would_abort():
        return "it gave Open MPI no means to join them"
    from mpi4py import MPI

    found = MPI.COMM_WORLD.size
    return None if found == size else f"{MPI.get_vendor()[0]} counts {found}"


def _open_mpi_would_abort() -> bool:
    """Whether srun has started an Open MPI that speaks only PMIx, and has not offered it that."""
    has_pmix = "PMIX_RANK" in os.environ or "OMPI_COMM_WORLD_RANK" in os.environ
    if has_pmix or not _step_size() or "mpi4py.MPI" in sys.modules or not shutil.which("ompi_info"):
        return False
    if not mpi_library().startswith("Open MPI"):
        return False
    parts = subprocess.run(["ompi_info", "--parsable"], capture_output=True, text=True).stdout
    return not any(f"mca:pmix:{older}:" in parts for older in ("s1", "s2", "cray"))


def mpi_library() -> str:
    """How mpi4py's library describes itself; empty if it does not load. MPI is not started."""
    program = (
        "import mpi4py; mpi4py.rc.initialize = False; "
        "from mpi4py import MPI; print(MPI.Get_library_version())"
    )
    command = [sys.executable, "-P", "-c", program]
    return subprocess.run(command, capture_output=True, text=True, errors="replace").stdout


def once(task: Callable[[], T]) -> T:
    """Do a task on one rank and share its result or error. A lone process need not start MPI."""
    if launcher_rank() is None:
        return task()
    require_one_job()
    from mpi4py import MPI

    from thermoflow.core.parallel import from_root

    return from_root(MPI.COMM_WORLD, task)


def on_terminal() -> bool:
    """Whether a person is watching the output.

    Open MPI gives every rank a terminal, even in a batch job, so there we ask about its own.
    """
    if "OMPI_COMM_WORLD_RANK" in os.environ:
        with suppress(OSError):
            target = Path(f"/proc/{os.getppid()}/fd/1").readlink()
            return str(target).startswith(("/dev/pts/", "/dev/tty"))
        return False
    return sys.stdout.isatty()


def leave(status: int) -> NoReturn:
    """Exit, once every rank is here: the first to go would have the launcher kill the others."""
    with suppress(OSError):
        sys.stdout.flush()
    if _disconnection():
        time.sleep(_LAST_WORDS_SECONDS if launcher_rank() else 0)
    elif launcher_rank() is not None:
        from mpi4py import MPI

        MPI.COMM_WORLD.barrier()
    gc.freeze()  # Python would spend half a second on freeing what the system frees at once.
    sys.exit(status)


def abort(error: BaseException) -> NoReturn:
    """End the whole job after an error that other ranks may know nothing of."""
    with suppress(OSError):
        if isinstance(error, OSError | MemoryError):
            print(f"{ERROR}{error or 'out of memory'}", file=sys.__stderr__, flush=True)
        else:
            traceback.print_exception(error, file=sys.__stderr__)
    if launcher_rank() is not None:
        from mpi4py import MPI

        MPI.COMM_WORLD.Abort(1)
    sys.exit(1)
