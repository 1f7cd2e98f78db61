"""The frames of an earlier run: from its checkpoints if those hold them, or else by a repeat.

That run's folder is only read.
"""

from contextlib import suppress

import numpy as np

from thermoflow.builder.other_run import OtherRun
from thermoflow.builder.replay import Moment, replay
from thermoflow.builder.truth_run import TruthRun
from thermoflow.case.data.variants import changed
from thermoflow.case.identity import differences, identity
from thermoflow.case.loader import CaseFile, from_table, read_toml
from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import InputError, ThermoflowError
from thermoflow.core.parallel import from_root, on_all
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.problem.solver_doubts import new_solver_doubts
from thermoflow.record.transfer import read_controls
from thermoflow.store.checkpoints import Checkpoint, Checkpoints
from thermoflow.store.folder import RunFolder
from thermoflow.store.summary import read_summary


class UnusableError(Exception):
    """Why a folder's checkpoints cannot stand for its run. It is raised on all ranks."""


class EarlierRuns:
    """Fills the films of other runs, in silence. A subclass may speak, and keep what it repeats."""

    def __call__(self, other: OtherRun, problem: DiscreteProblem) -> None:
        control = problem.controls.initial
        if other.folder and problem.case.controls:
            control, _ = read_controls(problem, other.folder)
        try:
            stored = _stored_moments(other, problem, control)
            times = " and ".join(f"{problem.case.time.at(moment.step):g}" for moment in stored)
            reason = f"{other.folder} holds its state only at t = {times}"
        except UnusableError as error:
            stored, reason = [], str(error)
        for moment in stored:
            if moment.step in other.missing:
                problem.repeat(moment.beats)
                problem.show(control, moment.step, moment.state)
                other.take(moment.step, problem)
                self.say(f"data.{other.name}: read step {moment.step} of the run in {other.folder}")
        for doubt in _doubts(other, problem):
            self.warn(doubt)
        if other.missing:
            self.repeat(other, problem, control, stored, reason)
            for doubt in new_solver_doubts(problem):
                self.warn(Doubt(doubt.kind, f"{other.place}: in that run, {doubt.message}"))

    def repeat(
        self,
        other: OtherRun,
        problem: DiscreteProblem,
        control: Array,
        known: list[Moment],
        reason: str,
    ) -> None:
        """Take the steps that are missing, from the best of the known moments."""
        for _ in replay(other, problem, control, latest_before(known, min(other.missing))):
            pass

    def say(self, line: str) -> None:
        """Tell the user."""

    def warn(self, doubt: Doubt) -> None:
        """Pass on a warning of the other run."""


def latest_before(moments: list[Moment], step: int) -> Moment | None:
    earlier = [moment for moment in moments if moment.step < step]
    return max(earlier, key=lambda moment: moment.step, default=None)


def _stored_moments(other: OtherRun, problem: DiscreteProblem, control: Array) -> list[Moment]:
    """The states in another run's checkpoints, oldest first, if case and control match."""
    if not other.folder:
        is_data = not isinstance(other, TruthRun)
        raise UnusableError("the data name no folder in which it is stored" if is_data else "")
    folder = RunFolder(other.folder)
    checkpoints = Checkpoints(folder.checkpoint, problem.comm).whole()
    if not checkpoints:
        raise UnusableError(f"{folder.path} has no whole checkpoint")
    if checkpoints[0].record["command"] != "simulate":
        raise UnusableError(f"{folder.path} holds an optimisation, which stores no fields")
    try:
        source = from_table(changed(read_toml(folder.case), other.changes), folder.case)
        keys = from_root(problem.comm, lambda: identity(source, all_quantities=True))
        if differing := differences(checkpoints[0].record["identity"], keys):
            raise UnusableError(f"{differing[0]} differs from the run in {folder.path}")
        if _stepping(other.settle(source)) != _stepping(problem.source):
            raise UnusableError(f"the run in {folder.path} chose its steps for its objective")
        return [_moment(checkpoint, problem, control) for checkpoint in reversed(checkpoints)]
    except InputError:
        raise UnusableError(f"the checkpoint in {folder.path} does not fit its case") from None


def _stepping(source: CaseFile) -> object:
    """What a conservation law may have chosen for itself."""
    law = source.case.conservation_law
    return source.case.time.steps, law and law.speeds


def _moment(checkpoint: Checkpoint, problem: DiscreteProblem, control: Array) -> Moment:
    if problem.case.controls:
        (stored,) = checkpoint.vectors("control", problem.controls.ordering)
        if not on_all(problem.comm, np.allclose(stored, control, rtol=1e-9, atol=1e-300)):
            raise UnusableError(f"{checkpoint.path} has other controls than that run's results")
    state = problem.stored_state(checkpoint)
    return Moment(checkpoint.record["step"], state, checkpoint.record.get("beats", 1))


def _doubts(other: OtherRun, problem: DiscreteProblem) -> list[Doubt]:
    """The warnings in the other run's summary, unless the data change that run."""
    if other.folder and not other.changes:
        folder, place = RunFolder(other.folder), f"data.{other.name}: in the run in {other.folder}"
        with suppress(ThermoflowError):
            warnings = from_root(problem.comm, lambda: read_summary(folder)).get("warnings", [])
            return [Doubt(entry["kind"], f"{place}, {entry['message']}") for entry in warnings]
    return []
