"""The runs that a case's data name, as a command meets them: announced, stoppable and made once."""

import time
from collections.abc import Callable

from thermoflow.builder.other_run import OtherRun
from thermoflow.builder.replay import Moment, replay
from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import ThermoflowError
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.record.earlier_runs import EarlierRuns, latest_before
from thermoflow.record.kept_frames import KeptFrames
from thermoflow.runs.process.console import Console
from thermoflow.runs.process.stopping import Interrupted
from thermoflow.runs.request import Request

LOG_LINES = 10


class OtherRuns(EarlierRuns):
    """The earlier runs of a command, whose frames it keeps in its own folder for a resume.

    It writes nothing before `keep`, since the run may yet be refused, unless it is stopped.

    Then `conclude` makes the folder this run's, calls `keep` and writes the summary.
    """

    def __init__(
        self,
        request: Request,
        console: Console,
        check_stop: Callable[[], None],
        conclude: Callable[[Interrupted], None],
    ) -> None:
        self._request, self._console = request, console
        self._check_stop, self._conclude = check_stop, conclude
        # It goes with the checkpoints, and sorts before them.
        self._folder = request.folder.checkpoint / ".data"
        self._resumable = request.command != "verify"
        self._kept: dict[str, KeptFrames] = {}
        self._has_folder = False

    def __call__(self, other: OtherRun, problem: DiscreteProblem) -> None:
        if other.folder and other.folder.resolve() == self._request.folder.path.resolve():
            self._resumable = False
            message = (
                f"data.{other.name}.case: this run replaces the one in {other.folder} that gives "
                "its data, so it can be neither resumed nor repeated; give each its own folder"
            )
            self.warn(Doubt("replaced_data", message))
        super().__call__(other, problem)

    def keep(self) -> None:
        """Write the frames that have been computed, and from now on any others at once."""
        self._has_folder = True
        try:
            for frames in self._kept.values() if self._resumable else ():
                frames.save()
        except ThermoflowError as error:
            self._resumable = False
            self.say(f"The other runs' fields are not kept, so a resume repeats them: {error}")

    def repeat(
        self,
        other: OtherRun,
        problem: DiscreteProblem,
        control: Array,
        known: list[Moment],
        reason: str,
    ) -> None:
        frames = self._kept.setdefault(other.key, KeptFrames(self._folder, other, problem.comm))
        if self._request.resume:
            known = known + [m for m in frames.load(problem) if other.can_go_on_from(m.step)]
        if not other.missing:
            self.say(f"{other.place}: read the fields that were computed before")
            return
        start, last = latest_before(known, min(other.missing)), max(other.missing)
        first = start.step if start else 0
        why = f", as {reason}" if reason else ""
        self.say(f"{other.place}: computing that run from step {first} to {last}{why}")
        problem.sweeps.watch = self._watcher(other.place, problem, first, last)
        moment = start
        try:
            for moment in replay(other, problem, control, start):  # noqa: B007
                pass
        except Interrupted as stop:
            if self._has_folder:
                self.keep()
            elif self._resumable:
                self._conclude(stop)
            if self._resumable and moment:
                frames.save_moment(moment, problem)
            raise
        finally:
            self._console.end_progress()
        if self._has_folder:
            self.keep()

    def say(self, line: str) -> None:
        self._console.say(line)

    def warn(self, doubt: Doubt) -> None:
        self._console.warn(doubt)

    def _watcher(
        self, name: str, problem: DiscreteProblem, first: int, last: int
    ) -> Callable[[str, int], None]:
        """A watch that looks for a request to stop, and shows how far the run has come."""
        console, began, announced = self._console, time.monotonic(), 0

        def watch(kind: str, done: int) -> None:
            nonlocal announced
            earlier = (problem.beats - 1) * problem.case.time.steps
            total = max(earlier + last, done + 1)  # Beats that are being counted have no known end.
            taken = done - (earlier + first if first else 0)
            if taken <= 0:
                return  # So every attempt gets on by a step, however short its time.
            self._check_stop()
            line = f"{name}: step {done} of {total}"
            remaining = (time.monotonic() - began) * (total - done) / taken
            console.progress(line, done / total, remaining)
            if (tenths := LOG_LINES * done // total) > announced:
                announced = tenths
                (console.record if console.interactive else console.say)(line)

        return watch
