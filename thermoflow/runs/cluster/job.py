"""What a job asks of SLURM."""

import math
import os
import re
from dataclasses import dataclass, field

from thermoflow.core.errors import InputError
from thermoflow.runs.cluster.options import Options, as_directives
from thermoflow.runs.process.stopping import parse_duration

# Time left for stopping: a tenth of the limit, but within these bounds, in seconds.
MARGIN = (20, 600)
# The variables from which sbatch takes an option, where their names do not follow from its.
_VARIABLES = {"mem": "SBATCH_MEM_PER_NODE"}


@dataclass(frozen=True)
class Job:
    """The ranks and the time of a job, and whatever else its user has chosen."""

    ranks: int
    time: str
    launcher: str | None = None
    options: Options = field(default_factory=dict)
    """Further options of sbatch."""

    @classmethod
    def of(
        cls, ranks: int, time: str, launcher: str | None, options: Options, **flags: object
    ) -> "Job":
        """A checked job. `flags` are those of sbatch's options that a command names itself."""
        named = {name: str(value) for name, value in flags.items() if value is not None}
        job = cls(ranks, time, launcher, {**named, **options})
        as_directives(job.required)  # This refuses a time or a value that no script can hold.
        for name in ("partition", "account"):
            if name in job.options and not re.fullmatch(r"[\w.,@+:-]+", job.options[name] or ""):
                raise InputError(
                    f"--{name} {job.options[name]}: a name is letters, digits and any of _.,@+:-"
                )
        if (nodes := job.count("nodes")) and nodes > ranks:
            raise InputError(f"--nodes {nodes}: more nodes than ranks; lower it, or raise --ranks")
        return job

    @property
    def required(self) -> dict[str, str | None]:
        """The user's options, and those on which the script relies."""
        hours, minutes = divmod(self.seconds // 60, 60)
        return {
            **self.options,
            "ntasks": str(self.ranks),
            "time": f"{hours:02d}:{minutes:02d}:00",
            "open-mode": "append",
            "requeue": None,
        }

    @property
    def seconds(self) -> int:
        """The limit of one attempt, which SLURM counts in whole minutes."""
        return 60 * math.ceil(parse_duration(self.time, "--time", bare_unit="m") / 60)

    @property
    def margin(self) -> int:
        """The seconds before the limit at which the run is to stop."""
        return min(max(self.seconds // 10, MARGIN[0]), MARGIN[1])

    def chosen(self, *names: str) -> Options:
        """Those of some rival options that the user has chosen. Flags win over variables."""
        flags = {name: self.options[name] for name in names if name in self.options}
        exported = {name: os.environ.get(_variable(name)) for name in names}
        return flags or {name: value for name, value in exported.items() if value}

    def count(self, name: str) -> int | None:
        """The value of an option, if that is a whole number above 0."""
        text = self.options.get(name) or ""
        return int(text) or None if text.isdecimal() else None


def _variable(option: str) -> str:
    return _VARIABLES.get(option, "SBATCH_" + option.upper().replace("-", "_"))
