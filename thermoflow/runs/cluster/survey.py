"""A look at some cases before they are submitted, in a process that may be ended at any time.

The process is `surveyor`. It starts MPI, whose settings the job must not inherit, and it may make a
mesh, for which a login node has little time and memory.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path

import psutil

from thermoflow.case.loader import CaseFile
from thermoflow.core.errors import InputError
from thermoflow.runs.cluster.needs import Needs

SECONDS = 60
BYTES = 4 * 2**30
SURVEYOR = (sys.executable, "-P", "-m", "thermoflow.runs.cluster.surveyor")
# With these, its MPI would take it for one of the ranks of whatever started us.
_LAUNCHER_PREFIXES = ("SLURM_", "PMI_", "PMIX_", "OMPI_COMM_", "OMPI_MCA_ess", "OMPI_MCA_orte")

Finding = Needs | InputError | str
"""A case's needs, its mistakes, or a remark on what could not be looked at."""


def survey(sources: Sequence[CaseFile], warn: Callable[[str], None]) -> Needs | None:
    """The largest needs among some cases, as far as they are found. Raises the first's mistakes."""
    with tempfile.TemporaryDirectory(prefix="thermoflow-survey-") as name:
        folder = Path(name)
        (folder / "cases").write_bytes(pickle.dumps(list(sources)))
        (folder / "findings").touch()
        failure = _run_surveyor(folder)
        findings = list(_read(folder / "findings"))
    needs = []
    for finding in findings:
        if isinstance(finding, InputError):
            raise finding
        if isinstance(finding, str):
            warn(finding)
        else:
            needs.append(astuple(finding))
    if failure:
        warn(f"the check of the mesh {failure}; the job itself will report any mistake in it")
    return Needs(*map(max, zip(*needs, strict=True))) if needs else None


def _run_surveyor(folder: Path) -> str | None:
    """Run it to its end, or say why it did not get there."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_PREFIXES)}
    with (folder / "output").open("w") as output:
        process = subprocess.Popen(
            [*SURVEYOR, folder], env=environment, stdout=output, stderr=subprocess.STDOUT
        )
    try:
        excess = _wait_within_budget(process)
    finally:
        process.kill()
        process.wait()
    if excess:
        return f"was given up, as it took more than {excess}"
    if process.returncode < 0:
        return f"was killed by signal {-process.returncode}, perhaps for this node's limits"
    if process.returncode:
        lines = (folder / "output").read_text(errors="replace").strip().splitlines()
        return f"failed on this node ({lines[-1] if lines else 'without a word'})"
    return None


def _wait_within_budget(process: subprocess.Popen[bytes]) -> str | None:
    """Wait for a process to end, or return the budget that it has exceeded."""
    deadline = time.monotonic() + SECONDS
    while process.poll() is None:
        if time.monotonic() > deadline:
            return f"{SECONDS} s"
        with suppress(psutil.Error):
            if psutil.Process(process.pid).memory_info().rss > BYTES:
                return f"{BYTES / 2**30:g} GB"
        time.sleep(0.05)
    return None


def _read(path: Path) -> Iterator[Finding]:
    with path.open("rb") as file, suppress(EOFError, pickle.UnpicklingError):
        while True:
            yield pickle.load(file)
