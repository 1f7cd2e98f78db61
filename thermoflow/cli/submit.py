"""`thermoflow submit`."""

import subprocess
import sys

from thermoflow.case.identity import identity
from thermoflow.case.loader import CaseFile
from thermoflow.case.portable import portable_text
from thermoflow.cli import slurm
from thermoflow.cli.request import Request
from thermoflow.errors import InputError, ThermoflowError
from thermoflow.optimize.manifest import newest_record
from thermoflow.output.folder import RunFolder, replacing


def submit(request: Request, job: slurm.Job, dry_run: bool) -> None:
    source, folder = request.load(), request.folder
    options = ["--control", str(request.control.resolve())] if request.control else []
    script = slurm.job_script(job, request.case.stem, folder, [command_for(source), *options])
    if not dry_run:
        require_free(folder)
    check_resumable(request, source)
    if request.overwrite and request.control and request.control.resolve() == folder.path.resolve():
        raise InputError(
            "--control: --overwrite would remove it before the job starts; change --out"
        )
    check_in_full(request)
    if dry_run:
        print(script, end="")
        return

    folder.lock(request.resume, request.overwrite)
    keep_copy(folder, source)
    number = hold(folder, script)
    if request.overwrite:
        folder.clear(everything=True)
    folder.unlock()
    slurm.release(number)
    print(f"Submitted job {number}. Its output goes to {folder.path}/slurm-{number}.out")


def command_for(source: CaseFile) -> str:
    return "optimize" if source.case.controls and source.case.has_objective else "simulate"


def require_free(folder: RunFolder) -> None:
    slurm.require_slurm()
    if number := slurm.queued_job(folder):
        raise InputError(f"{folder.path} belongs to job {number}; scancel it, or change --out")


def check_resumable(request: Request, source: CaseFile) -> None:
    if request.resume and (saved := newest_record(request.folder.checkpoint)):
        command = command_for(source)
        request.check_resumable(saved, command, identity(source, command == "simulate"))


def keep_copy(folder: RunFolder, source: CaseFile) -> None:
    """The job reads this, so that the case can be edited while it waits in the queue."""
    with replacing(folder.submitted) as partial:
        partial.write_text(portable_text(source), encoding="utf-8")


def hold(folder: RunFolder, script: str) -> str:
    """Submit on hold, so that old results go only once SLURM has accepted the job."""
    with replacing(folder.job) as partial:
        partial.write_text(script, encoding="utf-8")
    return slurm.sbatch(folder)


def check_in_full(request: Request) -> None:
    """In a process of its own, since a job must not inherit the settings of a started MPI."""
    command = [sys.executable, "-P", "-m", "thermoflow", "check", str(request.case.absolute())]
    command += [f"--set={override}" for override in request.overrides]
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        kind = InputError if result.returncode == InputError.exit_status else ThermoflowError
        raise kind(*(line.removeprefix("error: ") for line in result.stderr.splitlines()))
