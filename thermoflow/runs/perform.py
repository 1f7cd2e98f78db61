"""One run, from a checked case to an exit status. Firedrake must have been loaded."""

from mpi4py import MPI

from thermoflow.case.loader import CaseFile
from thermoflow.linalg import garbage
from thermoflow.runs.optimize import optimize
from thermoflow.runs.process.console import Console
from thermoflow.runs.process.kernels import following_kernels
from thermoflow.runs.process.stopping import Interrupted, StopRequest
from thermoflow.runs.request import Request
from thermoflow.runs.run import Run
from thermoflow.runs.simulate import simulate
from thermoflow.runs.verify import verify

COMMANDS = {"simulate": simulate, "optimize": optimize, "verify": verify}


def perform(
    request: Request, source: CaseFile, stop: StopRequest, console: Console | None = None
) -> int:
    """Carry out the request, and free the folder however that ends. Returns the exit status.

    Whatever a given `console` has already warned of is among the run's warnings.
    """
    console = console or Console()
    garbage.collect(MPI.COMM_WORLD)  # An earlier run may have filled the memory.
    try:
        with request.folder.unlocking(), stop.attending(), following_kernels(console, stop):
            run = Run(request, source, console, stop)
            COMMANDS[request.command](run)
    except Interrupted as reason:
        if not reason.concluded:
            raise
        return reason.exit_status
    return run.exit_status
