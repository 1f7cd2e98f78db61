"""`thermoflow submit`."""

import subprocess
import sys

from thermoflow.case.identity import identity
from thermoflow.case.portable import portable_text
from thermoflow.cli import slurm
from thermoflow.cli.request import Request
from thermoflow.errors import InputError, ThermoflowError
from thermoflow.optimize.manifest import newest_record
from thermoflow.output.folder import replacing


def submit(request: Request, job: slurm.Job, dry_run: bool) -> None:
    source, folder = request.load(), request.folder
    command = "optimize" if source.case.controls and source.case.has_objective else "simulate"
    # The job reads a copy, so that the case can be edited while it waits in the queue.
    arguments = [command, str(folder.submitted.resolve())]
    arguments += ["--control", str(request.control.resolve())] if request.control else []
    script = slurm.job_script(job, request.case.stem, folder, arguments)
    if not dry_run:
        slurm.require_slurm()
        if number := slurm.queued_job(folder):
            raise InputError(f"{folder.path} belongs to job {number}; scancel it, or change --out")
    if request.resume and (saved := newest_record(folder.checkpoint)):
        request.check_resumable(saved, command, identity(source, command == "simulate"))
    if request.overwrite and request.control and request.control.resolve() == folder.path.resolve():
        raise InputError(
            "--control: --overwrite would remove it before the job starts; change --out"
        )
    _check(request)
    if dry_run:
        print(script, end="")
        return

    folder.lock(request.resume, request.overwrite)
    for path, text in ((folder.submitted, portable_text(source)), (folder.job, script)):
        with replacing(path) as partial:
            partial.write_text(text, encoding="utf-8")
    # Held, so that old results go only once SLURM has accepted the job, and before it starts.
    number = slurm.sbatch(folder)
    if request.overwrite:
        folder.clear(everything=True)
    folder.unlock()
    slurm.release(number)
    print(f"Submitted job {number}. Its output goes to {folder.path}/slurm-{number}.out")


def _check(request: Request) -> None:
    """In a process of its own, since a job must not inherit the settings of a started MPI."""
    command = [sys.executable, "-P", "-m", "thermoflow", "check", str(request.case.absolute())]
    command += [f"--set={override}" for override in request.overrides]
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        kind = InputError if result.returncode == InputError.exit_status else ThermoflowError
        raise kind(*(line.removeprefix("error: ") for line in result.stderr.splitlines()))
