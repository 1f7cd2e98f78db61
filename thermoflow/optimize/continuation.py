"""An optimisation as a series of solves, each of which starts from the one before."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from thermoflow.builder.shaping import distortion_at
from thermoflow.builder.stages import Stages
from thermoflow.case.sections.settings import Optimizer
from thermoflow.case.sections.shape import DISTORTION
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError, SolveError, ThermoflowError
from thermoflow.core.parallel import on_root
from thermoflow.linalg.ordering import Ordering
from thermoflow.optimize.criteria import has_converged, target_norm
from thermoflow.optimize.minimize import StalledError, minimize, restarted
from thermoflow.optimize.options import check_options
from thermoflow.optimize.remeshing import Remesher, untangled
from thermoflow.optimize.scales import distortion_weight, gauge
from thermoflow.optimize.state import Iteration, OptimizerState
from thermoflow.optimize.tasks import Outcome, Task, plan
from thermoflow.problem.limits import Pull
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.store.checkpoints import Checkpoint

FOLLOWING_TOLERANCE = 0.05
# Of the rules by which outcomes give tasks. Checkpoints without it have the first.
PLAN_VERSION = 2
# Gives a control vector of one problem as one of another.
Carry = Callable[[DiscreteProblem, Array, DiscreteProblem], Array]


@dataclass(frozen=True)
class Solve:
    """A task, how it ended, and its iterations."""

    task: Task
    outcome: Outcome
    history: list[Iteration]

    def record(self) -> dict[str, Any]:
        """Its entry in a checkpoint. The task is only for people: a resumed plan gives it anew."""
        return asdict(replace(self, task=replace(self.task, targets={})))


class Continuation:
    """The optimisation of a case: it carries out the tasks of a plan, one after another.

    `problem` and `state` are those of the present task. A plain case has only one.
    With a `remesher`, a solve goes on with a new mesh whenever a shape has spoilt the old one.
    """

    def __init__(
        self, final: DiscreteProblem, carry: Carry, remesher: Remesher | None = None
    ) -> None:
        self._remesher = remesher
        self._carry, self._settings, self._stages = carry, final.case.continuation, Stages(final)
        self.problem = final
        for source in self._stages.sources:
            on_root(final.comm, partial(check_options, source.case.optimizer))
        alone = len(final.case.controls) == 1
        limits, tolerance = final.pulled, final.case.solver.tolerance
        self._new_plan = partial(plan, self._settings, self._fit_bounds(), alone, limits, tolerance)
        self.finished: list[Solve] = []
        self._replay([])
        self._other_rules = False
        """Whether `state` comes from a checkpoint whose constraints may have had other terms."""
        self.distortion_weight: float | None = None
        """That of a shape's distortion, once it is chosen, if the case gives none."""
        self.settled = True
        self.stall: StalledError | None = None
        self.state: OptimizerState

    def start(self, starting_control: Callable[[DiscreteProblem], Array]) -> None:
        self.problem = self._stages.problem(self.task.stage)
        self._begin(starting_control(self.problem), self.problem.controls.prior)

    def resume(self, checkpoint: Checkpoint) -> None:
        self._replay(checkpoint.record.get("finished", []))
        self._other_rules = checkpoint.record.get("plan_version", 1) < PLAN_VERSION
        self.distortion_weight = checkpoint.record.get("distortion_weight")
        if self._remesher and "remeshing" in checkpoint.record:
            self._remesher.restore(checkpoint.record["remeshing"], self.problem)
            if mesh := self._remesher.mesh:
                stage = self.task.stage
                self._stages.adopt(stage, mesh, self._stages.remeshed(stage, mesh))
        self.problem = self._stages.problem(self.task.stage)
        self.problem.repeat(checkpoint.record.get("beats", 1))
        controls, prior = self.problem.controls, self.problem.controls.prior
        if "prior" in checkpoint.manifest["groups"]:
            (prior,) = checkpoint.vectors("prior", controls.ordering)
        if "settled_at" in checkpoint.manifest["groups"]:
            self.problem.settle(*checkpoint.vectors("settled_at", controls.ordering))
        vectors = checkpoint.vectors("optimizer", controls.ordering)
        state = OptimizerState.restore(checkpoint.record, vectors, checkpoint.format_version)
        self._begin(state.control, prior)
        # The bounds were sampled anew, perhaps with other round-off.
        self.state = replace(state, control=controls.snap(state.control))

    def count_beats(self) -> None:
        """Count the beats for the first control. Each solve counts them again at its end."""
        if not (self.finished or self.state.history):
            self.problem.count_beats(self.state.control)

    def run(self, observe: Callable[[], None] = lambda: None) -> None:
        """Optimise. `observe` is called after each iteration, and as each later task starts."""
        if self._other_rules and self._objective_has_changed():
            self.state = OptimizerState(self.state.control, np.zeros_like(self.state.control))
        self._other_rules = False
        self._weigh_distortion()
        while True:
            self.stall = None
            if not self.task.probe:
                self._solve(observe)
            solve = self._concluded()
            try:
                task = self._plan.send(solve.outcome)
            except StopIteration as end:
                self.settled = end.value
                return
            self._move_on(solve, task)
            observe()

    def _weigh_distortion(self) -> None:
        """The first shape has no distortion, so its gradient holds under the new weight too."""
        keys = self.problem.case.shape
        if keys and keys.distortion_penalty is None and self.distortion_weight is None:
            self.distortion_weight = distortion_weight(self.problem)
            self.problem.cost.factors[DISTORTION] = self.distortion_weight

    def _solve(self, observe: Callable[[], None]) -> None:
        """Take the present task's iterations, on as many meshes as they need."""

        def take(state: OptimizerState) -> None:
            self.state = state
            observe()

        while True:
            try:
                minimize(self.problem, self.state, take, self._needs_mesh)
            except StalledError as error:
                self.stall = error  # The next task may still get on from here.
            if not (self._remesher and self._needs_mesh()):
                return
            if not self._stages.has_last_mesh(self.task.stage):
                self._remesher.end_stage(self.task.stage)
                self.stall = StalledError(SolveError("as the cells degrade"))
                return
            self._remesh(self._remesher)
            observe()
            if self.stall:
                return

    def _needs_mesh(self) -> bool:
        return bool(self._remesher and self._remesher.is_due(self.problem, self.state, self.stall))

    def _remesh(self, remesher: Remesher) -> None:
        """Move to a new mesh of the present shape. If that fails in any way, all stays as it is."""
        old, control, stage = self.problem, self.state.control, self.task.stage
        try:
            mesh = remesher.new_mesh(old, control)
            new = self._stages.remeshed(stage, mesh)
            prior = new.controls.prior
            if self._settings.carry_prior and old.controls.prior is not None:
                prior = remesher.carry(old, old.controls.prior, new, control)
            self._pose(new, prior)
            carried = new.controls.admissible(remesher.carry(old, control, new, control))
            state = restarted(new, self.state, carried)
        except ThermoflowError as error:
            remesher.fail(old, self.state, self.iterations, error)
            return
        entries = self.history[0], self.history[-1], state.history[-1]
        remesher.succeed(mesh, new, distortion_at(old, control), self.iterations, entries)
        self._stages.adopt(stage, mesh, new)
        self.problem, self.state, self.stall = new, state, None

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
        moved = sum(iteration.step or 0 for iteration in history)
        step = moved / (self.problem.controls.typical(self.state.control) or 1)
        return Solve(self.task, Outcome(misfit, size, step), history)

    def _concluded(self) -> Solve:
        """The latest solve, with what only its end needs to know."""
        problem, control = self.problem, self.state.control
        if self.task.gauged:
            return self._gauged()
        solve = self.latest()
        if problem.constraints:
            problem.terms(control)
        for constraint in problem.constraints:
            if constraint.target:
                constraint.target = constraint.target.having_seen(constraint.magnitude)
        outcome = replace(
            solve.outcome,
            constraints={
                constraint.name: constraint.values.tolist() for constraint in problem.constraints
            },
            magnitudes={
                constraint.name: constraint.magnitude for constraint in problem.constraints
            },
            repeats=self.task.probe or problem.count_beats(control),
            rough=self._is_rough(),
            blocked=bool(self.stall and self.stall.failure),
        )
        return replace(solve, outcome=outcome)

    def _is_rough(self) -> bool:
        """Whether the present solve has met only its loose tolerance. See `Outcome.rough`."""
        settings, history = self.problem.case.optimizer, self.state.history
        if not (self.task.pulls and self.task.follows) or self.task.completes:
            return False
        stated = self._stages.sources[self.task.stage].case.optimizer
        full = self._criteria(stated, replace(self.task, completes=True))
        return has_converged(settings, history) and not has_converged(full, history)

    def _gauged(self) -> Solve:
        found = gauge(self.problem, self.state.control, self.task.gauged)
        outcome = Outcome(
            found.objective,
            0.0,
            constraints=found.values,
            magnitudes=found.magnitudes,
            gain=found.gain,
            spans=found.spans,
        )
        return Solve(self.task, outcome, self.state.history)

    def _replay(self, saved: list[dict[str, Any]]) -> None:
        """Start the plan anew, and send it the outcomes of a checkpoint.

        One that ends the plan, as it can under other rules, is left out, so its task is done again.
        """
        self._plan, self.finished = self._new_plan(), []
        self.task = next(self._plan)
        for count, solve in enumerate(saved):
            history = [Iteration(**entry) for entry in solve["history"]]
            self.finished.append(Solve(self.task, Outcome(**solve["outcome"]), history))
            try:
                self.task = self._plan.send(self.finished[-1].outcome)
            except StopIteration:
                self._replay(saved[:count])
                return

    def _objective_has_changed(self) -> bool:
        """Whether the state's last iteration had another objective than the present task's."""
        if not (self.problem.constraints and self.state.history):
            return False
        latest = self.state.history[-1]
        change = self.problem.objective(self.state.control) - latest.objective
        allowed = max(1e-6, 100 * self.problem.case.solver.tolerance)
        return abs(change) > allowed * sum(map(abs, latest.terms.values()))

    @property
    def history(self) -> list[Iteration]:
        """The iterations of all solves, each with its starting point."""
        return [
            *(iteration for solve in self.finished for iteration in solve.history),
            *self.state.history,
        ]

    @property
    def iterations(self) -> int:
        """The number of steps that all solves have taken."""
        histories = [*(solve.history for solve in self.finished), self.state.history]
        return sum(len(history) - 1 for history in histories if history)

    def snapshot(self) -> tuple[int, dict[str, Any], dict[str, tuple[Ordering, list[Array]]]]:
        """The progress, the record and the vectors of a checkpoint."""
        controls = self.problem.controls
        groups = {"optimizer": (controls.ordering, self.state.vectors())}
        if self._settings.carry_prior and controls.prior is not None:
            groups["prior"] = (controls.ordering, [controls.prior])
        if self.problem.settled_at is not None:
            groups["settled_at"] = (controls.ordering, [self.problem.settled_at])
        record = self.state.record() | {"finished": [solve.record() for solve in self.finished]}
        record["beats"] = self.problem.beats
        if self.distortion_weight is not None:
            record["distortion_weight"] = self.distortion_weight
        if not self._other_rules:
            record["plan_version"] = PLAN_VERSION
        progress = len(self.history) + len(self.finished)
        if self._remesher and self._remesher.attempts:
            record["remeshing"] = self._remesher.record()
            progress += self._remesher.attempts
        return progress, record, groups

    def _move_on(self, solve: Solve, task: Task) -> None:
        problem, control = self._stages.problem(task.stage), self.state.control
        if problem is not self.problem:
            control = untangled(problem, self._carry(self.problem, control, problem))
        self.finished.append(solve)
        if self.task.gauged and _exert_no_force(task.pulls, solve.outcome):
            # So the objective and the gradient that the probe has left in the problem still hold.
            self.task, self.state = task, OptimizerState(control, np.zeros_like(control))
            self._pull(self.problem)
            return
        carried = self._settings.carry_prior and task.stage != self.task.stage
        self.problem, self.task, last = problem, task, self.state
        self._begin(control, control if carried else problem.controls.prior)
        if task.follows:
            self.state = replace(self.state, gradient=last.gradient, earlier=last.earlier)

    def _begin(self, control: Array, prior: Array | None) -> None:
        self._pose(self.problem, prior)
        control = self.problem.controls.admissible(control)
        self.state = OptimizerState(control, np.zeros_like(control))

    def _pose(self, problem: DiscreteProblem, prior: Array | None) -> None:
        """Give a problem the present task's penalties, criteria, multipliers and bounds."""
        source, task = self._stages.sources[self.task.stage], self.task
        factors, controls = source.case.penalties(), problem.controls
        if (rule := self._settings.weight) and task.weight:
            weighted = source.case.penalties(rule.controls)
            factors |= {name: task.weight * penalty for name, penalty in weighted.items()}
        if (keys := source.case.shape) and keys.distortion_penalty is None:
            factors[DISTORTION] = self.distortion_weight or 0.0
        criteria = self._criteria(source.case.optimizer, task)
        case = source.case.model_copy(update={"optimizer": criteria})
        problem.restate(replace(source, case=case), factors, prior)
        self._pull(problem)
        if self._settings.fit and task.fitted is not None:
            for bound in (controls.lower, controls.upper):
                controls.split(bound)[controls[self._settings.fit]][:] = task.fitted

    def _pull(self, problem: DiscreteProblem) -> None:
        for constraint in problem.constraints:
            constraint.pull = self.task.pulls.get(constraint.name)
            constraint.target = self.task.targets.get(constraint.name, constraint.target)

    def _criteria(self, settings: Optimizer, task: Task) -> Optimizer:
        """A task's stopping criteria. It may start with a gradient that is small already."""
        changes = {}
        earlier = [solve for solve in self.finished if solve.history]
        if task.completes:
            own = [solve for solve in earlier if solve.task.stage == task.stage]
            firsts = [own[0], earlier[0]] if self._settings.carry_tolerance else [own[0]]
            changes["absolute_tolerance"] = max(target_norm(settings, s.history) for s in firsts)
        elif task.follows:
            changes["tolerance"] = max(settings.tolerance, FOLLOWING_TOLERANCE)
        elif self._settings.carry_tolerance and earlier:
            changes["absolute_tolerance"] = target_norm(settings, earlier[0].history)
        return settings.model_copy(update=changes)

    def _fit_bounds(self) -> tuple[float, float] | None:
        if not (name := self._settings.fit):
            return None
        controls = self.problem.controls
        if controls[name].vector:
            raise CaseError(f"continuation.fit: {name} is a vector; give it one `initial` number")
        bounds = (controls.lower, controls.upper)
        own = [controls.split(bound)[controls[name]].ravel().tolist() for bound in bounds]
        (lower,), (upper,) = controls.comm.bcast(own)
        if lower == upper:
            raise CaseError(f"continuation.fit: the bounds of {name} are equal; widen them")
        return lower, upper


def _exert_no_force(pulls: Mapping[str, Pull], outcome: Outcome) -> bool:
    forces = (pull.forces(np.array(outcome.constraints[name])) for name, pull in pulls.items())
    return not any(force.any() for force in forces)
