"""An optimisation as a series of solves, each of which starts from the one before."""

import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from thermoflow.adjoint.stepper import Array
from thermoflow.case.sections.settings import Optimizer
from thermoflow.errors import CaseError, SolveError
from thermoflow.optimize.checkpoints import Checkpoint
from thermoflow.optimize.minimize import StalledError, minimize, target_norm
from thermoflow.optimize.state import Iteration, OptimizerState
from thermoflow.optimize.tasks import Outcome, Task, plan
from thermoflow.problem.ordering import Ordering
from thermoflow.problem.problem import Problem
from thermoflow.problem.stages import Stages

FOLLOWING_TOLERANCE = 0.05
# Gives a control vector of one problem as one of another.
Carry = Callable[[Problem, Array, Problem], Array]


@dataclass(frozen=True)
class Solve:
    task: Task
    outcome: Outcome
    history: list[Iteration]


class Continuation:
    """`problem` and `state` are those of the present task. A plain case has only one."""

    def __init__(self, final: Problem, carry: Carry) -> None:
        self._carry, self._settings, self._stages = carry, final.case.continuation, Stages(final)
        self.problem = final
        alone = len(final.case.controls) == 1
        self._plan = plan(self._settings, self._fit_bounds(), alone, final.pulled)
        self.task = next(self._plan)
        self.finished: list[Solve] = []
        self.settled = True
        self.stall: StalledError | None = None
        self.state: OptimizerState

    def start(self, starting_control: Callable[[Problem], Array]) -> None:
        self.problem = self._stages.problem(self.task.stage)
        self._begin(starting_control(self.problem), self.problem.controls.prior)

    def resume(self, checkpoint: Checkpoint) -> None:
        for each in checkpoint.record.get("finished", []):
            history = [Iteration(**entry) for entry in each["history"]]
            self.finished.append(Solve(self.task, Outcome(**each["outcome"]), history))
            self.task = self._plan.send(self.finished[-1].outcome)
        self.problem = self._stages.problem(self.task.stage)
        self.problem.repeat(checkpoint.record.get("beats", 1))
        controls, prior = self.problem.controls, self.problem.controls.prior
        if "prior" in checkpoint.manifest["groups"]:
            (prior,) = checkpoint.vectors("prior", controls.ordering)
        vectors = checkpoint.vectors("optimizer", controls.ordering)
        state = OptimizerState.restore(checkpoint.record, vectors)
        self._begin(state.control, prior)
        # The bounds were sampled anew, perhaps with other round-off.
        self.state = replace(state, control=controls.snap(state.control))

    def count_beats(self) -> None:
        """For the first control. Each solve counts them again at its end."""
        if not (self.finished or self.state.history):
            self.problem.count_beats(self.state.control)

    def run(self) -> Iterator[None]:
        """Yields after each iteration, and at the start of each task but the first."""
        while True:
            self.stall = None
            try:
                for self.state in () if self.task.probe else minimize(self.problem, self.state):  # noqa: B020
                    yield
            except StalledError as error:
                self.stall = error  # The next task may still get on from here.
            solve = self._concluded()
            try:
                task = self._plan.send(solve.outcome)
            except StopIteration as end:
                self.settled = end.value
                return
            self._move_on(solve, task)
            yield

    def latest(self) -> Solve:
        history, weight = self.state.history, self._settings.weight
        try:
            terms = history[-1].terms if history else self.problem.terms(self.state.control)
        except SolveError:
            return Solve(self.task, Outcome(math.inf, 0.0), history)
        weighted = self.problem.case.penalties(weight.controls if weight else None)
        if self.task.probe:  # A penalty on the fitted control counts toward its fit.
            weighted = {}
        misfit = sum(value for name, value in terms.items() if name not in weighted)
        size = sum(terms[name] for name in weighted) / (self.task.weight or 1)
        moved = sum(each.step or 0 for each in history)
        step = moved / (self.problem.controls.typical(self.state.control) or 1)
        return Solve(self.task, Outcome(misfit, size, step), history)

    def _concluded(self) -> Solve:
        """With what only the end of a solve needs to know."""
        solve, problem, control = self.latest(), self.problem, self.state.control
        if problem.constraints:
            problem.terms(control)
        values = {each.name: each.values.tolist() for each in problem.constraints}
        repeats = self.task.probe or problem.count_beats(control)
        return replace(solve, outcome=replace(solve.outcome, constraints=values, repeats=repeats))

    @property
    def history(self) -> list[Iteration]:
        """Of all solves, each with its starting point."""
        return [*(each for solve in self.finished for each in solve.history), *self.state.history]

    def snapshot(self) -> tuple[int, dict[str, Any], dict[str, tuple[Ordering, list[Array]]]]:
        """The progress, the record and the vectors of a checkpoint."""
        controls = self.problem.controls
        groups = {"optimizer": (controls.ordering, self.state.vectors())}
        if self._settings.carry_prior and controls.prior is not None:
            groups["prior"] = (controls.ordering, [controls.prior])
        record = self.state.record() | {"finished": [asdict(each) for each in self.finished]}
        record["beats"] = self.problem.beats
        return len(self.history) + len(self.finished), record, groups

    def _move_on(self, solve: Solve, task: Task) -> None:
        problem, control = self._stages.problem(task.stage), self.state.control
        if problem is not self.problem:
            control = self._carry(self.problem, control, problem)
        self.finished.append(solve)
        carried = self._settings.carry_prior and task.stage != self.task.stage
        self.problem, self.task, pairs = problem, task, self.state.pairs
        self._begin(control, control if carried else problem.controls.prior)
        self.state = replace(self.state, pairs=pairs if task.follows else [])

    def _begin(self, control: Array, prior: Array | None) -> None:
        source, task = self._stages.sources[self.task.stage], self.task
        factors, controls = source.case.penalties(), self.problem.controls
        if (rule := self._settings.weight) and task.weight:
            weighted = source.case.penalties(rule.controls)
            factors |= {name: task.weight * each for name, each in weighted.items()}
        case = source.case.model_copy(update={"optimizer": self._criteria(source.case.optimizer)})
        self.problem.restate(replace(source, case=case), factors, prior)
        for each in self.problem.constraints:
            each.pull = task.pulls.get(each.name)
        if self._settings.fit and task.fitted is not None:
            for bound in (controls.lower, controls.upper):
                controls.split(bound)[controls[self._settings.fit]][:] = task.fitted
        self.state = OptimizerState(controls.admissible(control), np.zeros_like(control))

    def _criteria(self, given: Optimizer) -> Optimizer:
        """Those of the present task, which may start with a gradient that is small already."""
        changes = {}
        if self.task.follows:
            changes["tolerance"] = max(given.tolerance, FOLLOWING_TOLERANCE)
        earlier = [each.history for each in self.finished if each.history]
        if self._settings.carry_tolerance and earlier and not self.task.follows:
            changes["absolute_tolerance"] = target_norm(given, earlier[0])
        return given.model_copy(update=changes)

    def _fit_bounds(self) -> tuple[float, float] | None:
        if not (name := self._settings.fit):
            return None
        controls = self.problem.controls
        if controls[name].vector:
            raise CaseError(f"continuation.fit: {name} is a vector; give it one `initial` number")
        bounds = (controls.lower, controls.upper)
        own = [controls.split(each)[controls[name]].ravel().tolist() for each in bounds]
        (lower,), (upper,) = controls.comm.bcast(own)
        if lower == upper:
            raise CaseError(f"continuation.fit: the bounds of {name} are equal; widen them")
        return lower, upper
