"""What simulate, optimize and verify share: the folder, stopping, checkpoints and the summary."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import Any

from mpi4py import MPI

from thermoflow.builder.build import build_problem
from thermoflow.case.identity import identity
from thermoflow.case.loader import CaseFile
from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import ERROR, ThermoflowError
from thermoflow.core.parallel import from_root, on_any, on_root, require_shared
from thermoflow.internals.backend import plain_note
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.problem.solver_doubts import new_solver_doubts
from thermoflow.record.fields import format_hint
from thermoflow.record.shaping.origin import EarlierShape
from thermoflow.record.transfer import read_controls
from thermoflow.runs.other_runs import OtherRuns
from thermoflow.runs.process.console import Console
from thermoflow.runs.process.progress import ProgressFiles
from thermoflow.runs.process.stopping import Interrupted, StopRequest
from thermoflow.runs.request import Request
from thermoflow.runs.summary import Effort, no_findings, summary_entries
from thermoflow.store.checkpoints import Checkpoint, Checkpoints, StoredOrder
from thermoflow.store.results import StoredResults
from thermoflow.store.summary import write_summary

EXIT_STATUS = {"failed": 1, "interrupted": Interrupted.exit_status}


class Run:
    """One attempt at a request: its problem, its folder and its checkpoints.

    Making one reads and checks everything; nothing in the folder changes before `running`.
    """

    def __init__(
        self, request: Request, source: CaseFile, console: Console, stop: StopRequest
    ) -> None:
        self.request, self.console, self.folder = request, console, request.folder
        self.comm, self._stop = MPI.COMM_WORLD, stop
        self._identity = from_root(
            self.comm, lambda: identity(source, request.command == "simulate")
        )
        self._checkpoints = Checkpoints(self.folder.checkpoint, self.comm)
        self._effort = Effort(stop.started)
        self._progress = ProgressFiles(self.folder, console, self.comm, lambda: self.elapsed)
        self.summary = no_findings()
        if source.case.shape and request.command != "verify":
            self.summary["shape"] = {"remeshes": []}

        self._source, self._locked = source, False
        self.checkpoint: Checkpoint | None = None
        # A resume is checked first, as building the problem may take the steps of other runs.
        if request.resume and from_root(self.comm, self.folder.case.exists):
            self._open_folder()

        curved = source.case.optimizer.method == "newton_cg" or source.case.uncertainty is not None
        second_order = (request.command == "optimize" and curved) or request.command == "verify"
        self._other_runs = OtherRuns(request, console, self._heed_stop, self._stop_in_setup)
        self.problem = build_problem(source, self.comm, second_order, other_runs=self._other_runs)
        self.first_problem = self.problem
        """That on the case's own mesh. `problem` is another once a shape has been remeshed."""
        directory = source.case.checkpointing.directory
        self.problem.sweeps.directory = source.resolve(directory) if directory else self.folder.path

        if not self._locked and from_root(self.comm, self.folder.path.exists):
            self._open_folder()
        if self.checkpoint:
            self._take_over(self.checkpoint)
        self._effort.end_set_up()

    def starting_control(self, problem: DiscreteProblem) -> Array:
        if self.request.control is None:
            return problem.controls.initial
        control, missing = read_controls(problem, self.request.control)
        for name in missing:
            message = f"{self.request.control} has no control '{name}', so `initial` is used"
            self.console.warn(Doubt("missing_control", message))
        earlier = EarlierShape.find(problem, self.request.control)
        if doubt := earlier and earlier.doubt(problem):
            self.console.warn(doubt)
        return control

    @contextmanager
    def running(self, on_stop: Callable[[], None] = lambda: None) -> Iterator[None]:
        """Take the folder, and leave a summary in it however the block ends.

        `on_stop` writes what results there are after an interruption or a failure.
        """
        problem = self.problem
        self._take_folder()
        self.console.say(
            f"{problem.case.title or self.request.case.name}: {problem.unknowns:,} unknowns, "
            f"{problem.case.time.steps:,} step(s), {self.comm.size} rank(s)"
        )
        problem.iterations.progress.say = self.console.say
        if slowdown := plain_note():
            self.console.say(f"note: {slowdown}")
        writes_fields = problem.case.output.fields and self.request.command != "verify"
        if writes_fields and (hint := format_hint(problem.case, self.comm.size)):
            self.console.say(hint)
        for note in (*problem.source.doubts, *problem.notes):
            self.console.warn(note)
        is_only_run = self.request.command == "simulate" or problem.case.surrogate
        if not is_only_run and problem.sweeps.plan.schedule != "all":
            self.console.say(f"Schedule: {problem.sweeps.plan.describe()}")
        self._tell_progress()
        try:
            with self._stop.underway():
                yield
        except Interrupted as reason:
            self._end_early("interrupted", _stopped_by(reason), on_stop)
        except ThermoflowError as error:
            self.console.record(f"{ERROR}{error}")
            with suppress(ThermoflowError):
                self._end_early("failed", str(error), on_stop)
            raise
        finally:
            self.console.end_progress()
            self._progress.end()

    def check_stop(self) -> None:
        """Between two steps: give the solvers' new warnings, and stop if asked to. Collective."""
        for doubt in new_solver_doubts(self.problem):
            self.console.warn(doubt)
        self._progress.pulse()
        self._heed_stop()

    def show_iteration(self, results: Callable[[], StoredResults]) -> None:
        """Let those who watch know of the summary as it stands, and at times of the results."""
        with self.unbroken():
            self._progress.offer(results)
            self._tell_progress()

    def show_step(
        self, results: Callable[[], StoredResults], findings: Callable[[], dict[str, Any]]
    ) -> None:
        """At times, let them know of the results and of some entries of the summary so far."""
        with self.unbroken():
            if self._progress.offer(results):
                self._tell_progress(**findings())

    @contextmanager
    def unbroken(self) -> Iterator[None]:
        """Keep a stop between two kernels from cutting a block short."""
        with self._stop.postponed():
            yield

    def save(
        self,
        progress: int,
        record: Mapping[str, Any],
        groups: Mapping[str, tuple[StoredOrder, Sequence[Array]]],
        extra: Mapping[str, Array] | None = None,
    ) -> None:
        shared: dict[str, Any] = {"command": self.request.command, "identity": self._identity}
        shared |= self._effort.entries(self.problem)
        shared["warnings"] = self._warnings
        self._checkpoints.save(progress, {**shared, **record}, groups, extra)
        self._stop.has_checkpoint = True

    def conclude(self, status: str, message: str, aloud: bool = True) -> None:
        for doubt in new_solver_doubts(self.problem, ended=True):
            self.console.warn(doubt)
        self._summarise(status, message, self.problem)
        self.console.end_progress()
        if aloud:
            self.console.say(message)

    def report(self) -> None:
        if self.problem.case.output.report:
            from thermoflow.report.report import write_report  # Matplotlib is slow to load.

            on_root(self.comm, lambda: write_report(self.folder))
            self.console.say(f"Report: {self.folder.report.resolve()}")
        else:
            self.console.say(f"Results: {self.folder.path.resolve()}")

    @property
    def exit_status(self) -> int:
        return EXIT_STATUS.get(self.summary["status"], 0)

    @property
    def elapsed(self) -> float:
        """The seconds taken, over all the attempts that led here."""
        return self._effort.elapsed

    @property
    def _warnings(self) -> list[dict[str, str]]:
        return [asdict(doubt) for doubt in self.console.doubts]

    def _tell_progress(self, **findings: Any) -> None:
        findings = self.summary | findings | {"status": "running"}
        command, problem = self.request.command, self.problem
        self._progress.update(
            summary_entries(command, problem.case, findings, problem, self._effort, self.comm)
        )

    def _heed_stop(self) -> None:
        """Stop if any rank is asked to, since a signal may have reached only one. Collective."""
        reason = self._stop.reason()
        if on_any(self.comm, reason is not None):
            raise Interrupted(next(filter(None, self.comm.allgather(reason))))

    def _open_folder(self) -> None:
        """Lock it, and find the checkpoint to resume."""
        request = self.request
        self._locked = True
        on_root(self.comm, lambda: self.folder.lock(request.resume, request.overwrite))
        require_shared(self.comm, self.folder.path)
        self.checkpoint = self._checkpoints.latest(self.console.warn) if request.resume else None
        if self.checkpoint:
            arguments = self.checkpoint.record, request.command, self._source, self._identity
            on_root(self.comm, lambda: request.check_resumable(*arguments))

    def _take_folder(self) -> None:
        """Clear what this run replaces. From here on it can no longer be refused."""
        folder = self.folder
        if not self._locked:
            on_root(self.comm, lambda: folder.lock(False, self.request.overwrite))
            require_shared(self.comm, folder.path)
        on_root(self.comm, lambda: folder.clear(everything=self.checkpoint is None))
        on_root(self.comm, lambda: folder.write_case(self._source))
        self.console.log_to(folder.log)
        self._other_runs.keep()

    def _stop_in_setup(self, reason: Interrupted) -> None:
        """Leave a summary of a run that is stopped while it makes the runs that give its data."""
        self._stop.end_set_up()
        self._take_folder()
        self._summarise("interrupted", self.request.phrase(_stopped_by(reason)), problem=None)
        self.console.say(self.summary["message"])
        reason.concluded = True

    def _summarise(self, status: str, message: str, problem: DiscreteProblem | None) -> None:
        self.summary |= {"status": status, "message": message}
        case = problem.case if problem else self._source.case
        self._entries = summary_entries(
            self.request.command, case, self.summary, problem, self._effort, self.comm
        )
        self._write_summary()
        if self.comm.rank == 0:  # Any report is one that was drawn while the run went on.
            with suppress(OSError):
                self.folder.report.unlink()

    def _write_summary(self) -> None:
        entries = self._entries | {"warnings": self._warnings}
        on_root(self.comm, lambda: write_summary(self.folder.summary, entries))

    def _end_early(self, status: str, message: str, on_stop: Callable[[], None]) -> None:
        """Conclude a run that has failed or been stopped.

        The summary is written before `on_stop`, which may fail, and again with its warnings.
        """
        self.conclude(status, self.request.phrase(message), aloud=status != "failed")
        if status == "failed" or self._stop.has_checkpoint:  # Results alone could not be resumed.
            try:
                on_stop()
            except ThermoflowError as error:  # The checkpoint is whole, so a stop stays a stop.
                self.console.warn(Doubt("unwritten", f"the results so far are missing: {error}"))
        self._write_summary()

    def _take_over(self, checkpoint: Checkpoint) -> None:
        record = checkpoint.record
        self._stop.has_checkpoint = True
        for warning in record.get("warnings", ()):
            self.console.warn(Doubt(**warning))
        self._effort.take_over(record, self.problem)


def _stopped_by(reason: Interrupted) -> str:
    return f"Stopped by {reason}; run again with --resume to continue."
