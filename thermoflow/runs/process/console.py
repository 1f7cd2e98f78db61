"""What a run says: lines on the screen and in run.log, and on a terminal a progress bar."""

import sys
import time
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from thermoflow.core.doubts import Doubt
from thermoflow.runs.process.launch import launcher_rank, on_terminal

if TYPE_CHECKING:
    from rich.progress import Progress

REFRESH_SECONDS = 0.1


class Console:
    """The voice of a run, whether a command or a Python program has started it.

    It is silent on all ranks but the first. It never raises, since the other ranks would not know.
    """

    def __init__(self) -> None:
        self._speaks = not launcher_rank()
        self._log: Path | None = None
        self._unlogged: list[str] = []
        self._bar: Progress | None = None
        self._drawn = 0.0
        self.interactive = self._speaks and on_terminal()
        self.doubts: list[Doubt] = []
        self.activity = ""
        """What the run was last doing, whether or not a bar has shown it."""
        self.remaining: float | None = None
        """The seconds that this was then expected to take."""

    def log_to(self, path: Path) -> None:
        self._log = path

    def say(self, line: str, error: bool = False) -> None:
        if not self._speaks:
            return
        with suppress(OSError):
            if self._bar:
                self._bar.console.out(line, highlight=False)
            else:
                print(line, file=sys.stderr if error else sys.stdout, flush=True)
        self.record(line)

    def warn(self, doubt: Doubt) -> None:
        """Say it, once however often it is found, and keep it for the summary."""
        if doubt not in self.doubts:
            self.doubts.append(doubt)
            self.say(f"warning: {doubt.message}", error=True)

    def record(self, line: str) -> None:
        """Write to the log alone."""
        self._unlogged.append(line + "\n")
        if self._log and self._speaks:
            with suppress(OSError), self._log.open("a", encoding="utf-8", errors="replace") as log:
                log.writelines(self._unlogged)
            self._unlogged.clear()

    def progress(self, activity: str, share: float, remaining: float | None) -> None:
        self.activity, self.remaining = activity, remaining
        if not self.interactive or time.monotonic() - self._drawn < REFRESH_SECONDS:
            return
        self._drawn = time.monotonic()
        left = "-:--:--" if remaining is None else timedelta(seconds=round(remaining))
        with suppress(OSError):
            if self._bar is None:
                self._bar = _start_bar()
            (task,) = self._bar.task_ids
            self._bar.update(task, description=activity, completed=share, left=left, refresh=True)

    def end_progress(self) -> None:
        if self._bar:
            with suppress(OSError):
                self._bar.stop()
            self._bar = None


def _start_bar() -> "Progress":
    from rich.console import Console as RichConsole
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    bar = Progress(
        TextColumn("{task.description:<32}"),
        BarColumn(bar_width=20),
        TaskProgressColumn(),
        TextColumn("{task.fields[left]} remaining"),
        console=RichConsole(force_terminal=True),
        auto_refresh=False,
        transient=True,
    )
    bar.add_task("", total=1, left="")
    bar.start()
    return bar
