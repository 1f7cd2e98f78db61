"""Job scripts that requeue themselves."""

import re
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources

from thermoflow.core.errors import ERROR
from thermoflow.runs.cluster.job import Job
from thermoflow.runs.cluster.launcher import launch_words
from thermoflow.runs.cluster.options import Options, as_directives
from thermoflow.store.folder import RunFolder

_THERMOFLOW = (sys.executable, "-P", "-m", "thermoflow")


@dataclass(frozen=True)
class Script:
    """A job's script, and the options in it that no SBATCH_* variable may override."""

    text: str
    options: Options


def job_script(
    job: Job, name: str, folder: RunFolder, arguments: Sequence[str], designs: int | None = None
) -> Script:
    """A script that runs `thermoflow ARGUMENTS` on the folder's case, with the Python of this.

    With a number of `designs`, it is that of an array, whose tasks each run one design of a sweep.
    """
    path = shlex.quote(str(folder.path.resolve()))
    if designs:
        options = job.required | {"output": "slurm-%A_%a.out", "array": f"1-{designs}"}
        setting = _design_setting(path)
    else:
        options = job.required | {"output": "slurm-%j.out"}
        setting = [f"out={path}"]
    command = [*launch_words(job), *_THERMOFLOW, *arguments]
    command += ["--resume", "--time-limit", f"{job.seconds - job.margin}s"]
    lines = [
        "#!/bin/bash",
        *as_directives({"job-name": re.sub(r"[^\w.-]+", "_", name), **options}),
        "",
        *setting,
        f"limit={job.seconds} margin={job.margin}",
        f'command=({shlex.join(command)} "$out/submitted.toml" --out "$out")',
        "",
        resources.files(__package__).joinpath("job.sh").read_text(encoding="utf-8"),
    ]
    return Script("\n".join(lines), options)


def _design_setting(sweep: str) -> list[str]:
    """The lines with which a task finds its design, and renews the sweep's report as it ends."""
    return [
        f"sweep={sweep}",
        'out=$sweep/design-$(printf %03d "$SLURM_ARRAY_TASK_ID")',
        "report() {",
        "    # A design that could not begin has no summary, so its log gets the reason.",
        "    local output=$sweep/slurm-${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID.out",
        f'    [[ -e $out/summary.json ]] || grep -a "^{ERROR}" "$output" >>"$out/run.log"',
        f'    {shlex.join(_THERMOFLOW)} report "$sweep"',
        "}",
        "trap report EXIT",
    ]
