"""How a run stands, by its folder's files, by its process if that is here, and by SLURM.

The folder's lock is never tried: a run that started at that moment would find it taken.
"""

import json
import re
import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from thermoflow.core.errors import InputError
from thermoflow.core.files import look_again
from thermoflow.runs.cluster import slurm
from thermoflow.runs.process.progress import process_identity
from thermoflow.store import study
from thermoflow.store.folder import RunFolder
from thermoflow.store.summary import FORMAT_VERSION, read_summary

# A run on another machine counts as silent after so many seconds without a sign of life, and so
# many times its longest silence before. One solve or one compilation can take minutes.
SILENT_SECONDS, SILENT_FACTOR = 600, 3
# A job that SLURM does not know may be one of another cluster, so its run must be this quiet too.
GONE_SECONDS = 60
_ENDINGS = {"interrupted": "stopped", "failed": "failed"}
_ACTIVE_JOB = ("RUNNING", "COMPLETING", "SIGNALING", "CONFIGURING")


@dataclass(frozen=True)
class Standing:
    """A run's state in a word, and what is known of it."""

    state: str
    """submitted, queued, starting, running, silent, killed, stopped, failed, finished, unknown."""
    entries: dict[str, Any] = field(default_factory=dict)
    """Those of its summary, or of its progress.json, which also tells of the `attempt`."""
    job: str | None = None
    """The SLURM job that was submitted for it."""

    @property
    def attempt(self) -> dict[str, Any]:
        return self.entries.get("attempt", {})

    @property
    def silence(self) -> float:
        """The seconds since the attempt's last sign of life."""
        return max(0.0, time.time() - self.attempt["time"])


class Lookout:
    """One look at some runs. It asks SLURM once about each job."""

    def __init__(self) -> None:
        self._tasks = cache(slurm.tasks_of)

    def standing(self, folder: RunFolder) -> Standing | None:
        """None for a folder in which no run has begun or been submitted."""
        job, queue = self._submitted(folder)
        name, entries = str(job) if job else None, _entries(folder)
        is_active = queue in _ACTIVE_JOB
        if queue and not is_active:
            state = "queued"
        elif "attempt" in entries:
            is_ours = job is not None and entries["attempt"]["job"] == job.number
            state = self._of_attempt(Standing("", entries), queue if is_ours else None)
            state = "starting" if is_active and state == "killed" else state
        elif entries:
            state = _ENDINGS.get(entries["status"], "finished")
            state = "starting" if is_active and state == "stopped" else state
        elif is_active:
            state = "starting"
        elif refusal := folder.refusal():
            state, entries = "failed", {"message": refusal}
        elif folder.checkpoint.is_dir() or (folder.case.exists() and folder.log.exists()):
            state = "unknown"
        elif job:
            state = "submitted" if queue is None else "killed"
        else:
            return None
        return Standing(state, entries, name)

    def _of_attempt(self, found: Standing, queue: str | None) -> str:
        """`queue` is what SLURM says of the job, if `thermoflow submit` has made that."""
        attempt = found.attempt
        if attempt["ended"] or queue == "":
            return "killed"
        theirs = attempt["process"]
        here = process_identity(theirs["number"])
        if theirs["start"] is not None and all(here[k] == theirs[k] for k in ("host", "namespace")):
            lives = here["start"] is not None and abs(here["start"] - theirs["start"]) < 2
            return "running" if lives else "killed"
        if queue:
            return "running"
        is_quiet = attempt["job"] and found.silence > GONE_SECONDS
        if is_quiet and self._tasks(slurm.JobId.of(attempt["job"])) == []:
            return "killed"
        patience = max(SILENT_SECONDS, SILENT_FACTOR * attempt["longest_silence"])
        return "running" if found.silence <= patience else "silent"

    def _submitted(self, folder: RunFolder) -> tuple[slurm.JobId | None, str | None]:
        """The run's job, and its state in the queue: "" if it is gone, and None if none can say."""
        home, index = RunFolder(folder.path.resolve()), None
        design = re.fullmatch(r"design-(\d+)", home.path.name)
        if design and (home.path.parent / study.MANIFEST).exists():
            home, index = RunFolder(home.path.parent), str(int(design[1]))
        try:
            job = slurm.JobId.of(home.job_number.read_text())
        except (OSError, ValueError):
            return None, None
        if not job.number:
            return None, None
        if (tasks := self._tasks(job)) is None:
            return job, None
        own = (task for task in tasks if task.folder == str(home.path))
        return job, next((task.state for task in own if index in (None, task.position)), "")


def _entries(folder: RunFolder) -> dict[str, Any]:
    """The summary, or else the progress. A run may go from either to the other as we look."""
    for _ in range(2):
        look_again(folder.summary)
        with suppress(InputError):
            return read_summary(folder)
        with suppress(OSError, ValueError, KeyError, TypeError):
            entries = json.loads(folder.progress.read_bytes())
            if entries["format_version"] > FORMAT_VERSION:
                raise InputError(f"{folder.progress}: written by a newer thermoflow; upgrade")
            return entries
    return read_summary(folder) if folder.summary.exists() else {}
