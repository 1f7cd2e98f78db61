"""The commands that have a process to themselves.

Each reads its input first, and only then loads Firedrake, so that a mistake is reported at once.
"""

import gc
from collections.abc import Callable
from pathlib import Path

from thermoflow.case.loader import CaseFile, load
from thermoflow.core.errors import naming
from thermoflow.runs.process import launch
from thermoflow.runs.process.console import Console
from thermoflow.runs.process.stack import start_stack
from thermoflow.runs.process.stopping import StopRequest
from thermoflow.runs.request import Request
from thermoflow.store.folder import RunFolder


def run_case(
    request: Request, stop: StopRequest, make_case: Callable[[], CaseFile] | None = None
) -> int:
    """Simulate, optimise or verify, and return the exit status.

    `make_case` takes the place of the request's case file.
    """
    with naming(request.case):
        source, console = _start(make_case or request.load)
        from thermoflow.runs.perform import perform

        return perform(request, source, stop, console)


def check_case(path: Path, overrides: list[str]) -> None:
    """Validate a case, and describe its mesh and its run."""
    with naming(path):
        source, console = _start(lambda: load(path, overrides))
        from thermoflow.runs.check import check

        check(source, console)


def mesh_case(path: Path, overrides: list[str], target: Path, overwrite: bool) -> None:
    """Save a case's mesh in the file `target`."""
    with naming(path):
        source, console = _start(lambda: load(path, overrides))
        from thermoflow.runs.mesh import save_mesh

        launch.once(lambda: save_mesh(source, target, overwrite, console))


def redraw_report(folder: Path) -> None:
    """Write the report of a run or a study as it stands."""
    from thermoflow.runs.studies import refine, sweep
    from thermoflow.runs.watching.interim import write_any_report  # Matplotlib is slow to load.
    from thermoflow.store import refinement, study

    gc.enable()  # Figures are full of cycles, and no stack is loaded that would see to this.
    if (folder / study.MANIFEST).exists():
        launch.once(lambda: sweep.report(folder))
    elif (folder / refinement.MANIFEST).exists():
        launch.once(lambda: refine.report(folder))
    else:
        launch.once(lambda: write_any_report(RunFolder(folder)))
        print(f"Report: {RunFolder(folder).report.resolve()}")


def print_status(folder: Path) -> None:
    """Say how a run or a study stands."""
    from thermoflow.runs.watching.status import status_text

    print(launch.once(lambda: status_text(folder)))


def _start(make_case: Callable[[], CaseFile]) -> tuple[CaseFile, Console]:
    """Read the case on one rank, and then load Firedrake on all."""
    console = Console()
    source = launch.once(make_case)
    start_stack(console.warn)
    return source, console
