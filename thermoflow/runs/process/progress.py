"""What a run leaves in its folder while it goes on, for `thermoflow status` and `report` to read.

progress.json is a summary whose status is "running", and progress.nc holds the results so far.
Each is replaced whole, and both go once the run has a summary. A failure to write one stops no run.
"""

import math
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import psutil

from thermoflow.core.errors import ThermoflowError
from thermoflow.runs.process.console import Console
from thermoflow.store.folder import RunFolder
from thermoflow.store.summary import write_summary

if TYPE_CHECKING:
    from mpi4py import MPI

    from thermoflow.store.results import StoredResults

# Neither file is renewed more often, unless an iteration has ended or a warning is new.
PULSE_SECONDS = 5.0
# Writing the results so far may take this share of a run's time.
LARGEST_SHARE = 0.02


class ProgressFiles:
    """The two files of one attempt. Only `offer` is collective."""

    def __init__(
        self, folder: RunFolder, console: Console, comm: "MPI.Comm", elapsed: Callable[[], float]
    ) -> None:
        self._folder, self._console, self._comm, self._elapsed = folder, console, comm, elapsed
        self._entries: dict[str, Any] = {}
        self._written, self._longest_silence = time.monotonic(), 0.0
        self._warned = 0
        self._results_due = -math.inf

    def update(self, entries: dict[str, Any]) -> None:
        """Write the entries of a summary as they stand now."""
        if not self._entries:
            self._written = time.monotonic()
        self._entries = entries
        self._write()

    def pulse(self) -> None:
        """Give a sign of life, if one is due."""
        is_due = time.monotonic() - self._written >= PULSE_SECONDS
        if is_due or len(self._console.doubts) > self._warned:
            self._write()

    def offer(self, results: Callable[[], "StoredResults"]) -> bool:
        """Write the results so far if they are due, and tell whether they were. Collective."""
        began = time.monotonic()
        if not self._comm.bcast(began >= self._results_due):
            return False
        with suppress(ThermoflowError):
            results().write(self._folder.results_so_far, self._comm)
        cost = time.monotonic() - began
        self._results_due = began + max(PULSE_SECONDS, cost / LARGEST_SHARE)
        return True

    def end(self) -> None:
        """Remove the files. If the run has left no summary, they stay and say that it is over."""
        if self._comm.rank == 0:
            with suppress(OSError):
                if self._folder.summary.exists():
                    self._folder.progress.unlink(missing_ok=True)
                    self._folder.results_so_far.unlink(missing_ok=True)
                else:
                    self._write(ended=True)
        self._entries = {}

    def _write(self, ended: bool = False) -> None:
        if self._comm.rank or not self._entries:
            return
        now, console = time.monotonic(), self._console
        self._longest_silence = max(self._longest_silence, now - self._written)
        self._written, self._warned = now, len(console.doubts)
        attempt = {
            "time": time.time(),
            "longest_silence": self._longest_silence,
            "activity": console.activity,
            "remaining": console.remaining,
            "ended": ended,
            "process": process_identity(os.getpid()),
            "job": os.environ.get("SLURM_ARRAY_JOB_ID") or os.environ.get("SLURM_JOB_ID"),
        }
        entries = self._entries | {"attempt": attempt, "warnings": [*map(asdict, console.doubts)]}
        entries["seconds"] = entries["seconds"] | {"total": self._elapsed()}
        with suppress(ThermoflowError):
            write_summary(self._folder.progress, entries)


def process_identity(number: int) -> dict[str, Any]:
    """What tells a process here from any other with its number. Without one, `start` is None."""
    found: dict[str, Any] = {"host": socket.gethostname(), "number": number}
    found |= {"namespace": None, "start": None}
    with suppress(OSError):  # A container may share its host's name, but not its processes.
        found["namespace"] = str(Path("/proc/self/ns/pid").readlink())
    with suppress(psutil.Error):
        process = psutil.Process(number)
        if process.status() != psutil.STATUS_ZOMBIE:
            # Counted from the boot, it stays the same when the clock is set.
            found["start"] = process.create_time() - psutil.boot_time()
    return found
