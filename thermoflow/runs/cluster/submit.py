"""`thermoflow submit`: checking a run, and handing it to SLURM."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace

from thermoflow.case.loader import CaseFile
from thermoflow.case.portable import portable_text
from thermoflow.core.errors import InputError, naming
from thermoflow.runs.cluster import slurm
from thermoflow.runs.cluster.job import Job
from thermoflow.runs.cluster.needs import memory_options
from thermoflow.runs.cluster.script import job_script
from thermoflow.runs.cluster.survey import survey
from thermoflow.runs.process import launch
from thermoflow.runs.request import Request
from thermoflow.store.folder import RunFolder, write_whole


def submit_case(request: Request, job: Job, dry_run: bool) -> None:
    """Submit a run as a SLURM job, or with `dry_run` print its script."""
    with naming(request.case):
        launch.once(lambda: _submit(request, job, dry_run))


def _submit(request: Request, job: Job, dry_run: bool) -> None:
    source, folder = request.load(), request.folder

    def begin() -> None:
        if request.overwrite:
            folder.clear(everything=True)

    if queued := hand_in(request, [(request, source)], job, begin, dry_run):
        print(f"Submitted job {queued}. Its output goes to {folder.path}/slurm-{queued.number}.out")


def hand_in(
    request: Request,
    runs: Sequence[tuple[Request, CaseFile]],
    job: Job,
    begin: Callable[[], None],
    dry_run: bool,
) -> slurm.JobId | None:
    """Check some runs in the request's folder, and submit their job: for a sweep, an array.

    The job waits while `begin` removes old results, which so go only once SLURM has accepted it.
    """
    folder, control = request.folder, request.control and request.control.resolve()
    if not dry_run:
        _require_free(folder)
    for own, source in runs:
        own.check_checkpoint(source, command_for(source))
        if own.overwrite and control == own.folder.path.resolve():
            raise InputError(
                "--control: --overwrite would remove it before the job starts; change --out"
            )
    job = _with_memory(job, [source for _, source in runs])
    designs = len(runs) if request.command == "sweep" else None
    script = job_script(job, request.case.stem, folder, _arguments(*runs[0]), designs)
    if dry_run:
        print(script.text, end="")
        return None
    folder.lock(request.resume, request.overwrite)
    with folder.unlocking():
        for own, source in runs:
            # The job reads this copy, so that the case can be edited while it waits in the queue.
            own.folder.path.mkdir(exist_ok=True)
            write_whole(own.folder.submitted, portable_text(source))
        write_whole(folder.job, script.text)
        queued = slurm.sbatch(folder, script.options)
        begin()
    if "hold" not in job.options:
        slurm.release(queued)
    return queued


def _arguments(request: Request, source: CaseFile) -> list[str]:
    control = ["--control", str(request.control.resolve())] if request.control else []
    return [command_for(source), *control]


def command_for(source: CaseFile) -> str:
    return "optimize" if source.case.controls and source.case.has_objective else "simulate"


def _require_free(folder: RunFolder) -> None:
    slurm.require_slurm()
    if queued := slurm.queued_job(folder):
        raise InputError(f"{folder.path} belongs to job {queued}; scancel it, or change --out")


def _with_memory(job: Job, sources: Sequence[CaseFile]) -> Job:
    """The job with a request for the memory that its cases need, which are surveyed for that."""
    if needs := survey(sources, _warn):
        memory = memory_options(job, needs, slurm.nodes_for(job), _warn)
        return replace(job, options={**job.options, **memory})
    if not job.chosen("mem", "mem-per-cpu"):
        _warn("the run's size is unknown, so the job gets SLURM's usual memory; give --mem-per-cpu")
    return job


def _warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)
