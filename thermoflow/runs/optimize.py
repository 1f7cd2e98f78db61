"""`thermoflow optimize`: the optimiser's iterations, with their checkpoints, log and results."""

import math
import time
from dataclasses import asdict
from typing import Any

import numpy as np

from thermoflow.builder.shaping import distortion_at
from thermoflow.case.sections.settings import ContinuationSettings
from thermoflow.optimize.continuation import Continuation, Solve
from thermoflow.optimize.criteria import target_norm
from thermoflow.optimize.remeshing import Remesher
from thermoflow.optimize.tasks import Task
from thermoflow.optimize.verdict import judge, missed_constraints
from thermoflow.record.control_shares import share_controls
from thermoflow.record.transfer import carry_controls, carry_to_new_mesh
from thermoflow.runs.corrections import CorrectedOptimisation
from thermoflow.runs.error_bars.estimation import Estimation
from thermoflow.runs.error_bars.output import add_to_results, announce
from thermoflow.runs.optimum import record_optimum
from thermoflow.runs.run import Run
from thermoflow.runs.shaping import record_shape
from thermoflow.runs.simulate import write_results
from thermoflow.runs.summary import constant_controls
from thermoflow.store.results import StoredResults
from thermoflow.uncertainty.laplace import Laplace


def optimize(run: Run) -> None:
    (CorrectedOptimisation if run.problem.case.surrogate else Optimisation)(run).carry_out()


class Optimisation:
    """A run of `optimize`, from its first control or its checkpoint to its report."""

    def __init__(self, run: Run) -> None:
        self._run, self._settings = run, run.problem.case.continuation
        repeated = run.problem.pulled or run.problem.case.repeats
        self._plain = self._settings == ContinuationSettings() and not repeated
        self._remesher = Remesher(run.folder.checkpoint, carry_to_new_mesh, run.console.warn)
        self._search = Continuation(run.problem, carry_controls, self._remesher)
        if run.checkpoint:
            self._search.resume(run.checkpoint)
        else:
            self._search.start(run.starting_control)
        self._moments: list[float] = []
        self._announced = len(self._remesher.done)
        self._follow_mesh()
        if run.problem.constraints:
            run.summary["constraints_met"] = None
            run.summary["constraint_terms"] = list(run.problem.pulled)
        if run.problem.case.uncertainty:  # Better now than after the fit.
            Laplace(run.problem, run.problem.controls.initial).require_memory()

    def carry_out(self) -> None:
        run = self._run
        with run.running(on_stop=self._record_so_far):
            if run.checkpoint:
                self._summarise()
                run.show_iteration(self._results)
                run.console.say(f"Resuming after iteration {run.summary['iterations']}")
            else:
                self._save()
            self._iterate()
            self._record()
            self._conclude()
            run.report()

    def _iterate(self) -> None:
        search = self._search
        search.problem.sweeps.watch = self._watch
        search.count_beats()
        self._announce_task()
        search.run(self._note_progress)

    def _record(self) -> None:
        """Write the results at the last control, with its error bars if the case asks for them."""
        run, problem, fit = self._run, self._search.problem, self._search.state.control
        results, error_bars = self._results(), None
        if problem.case.uncertainty:
            error_bars = Estimation(run, problem, fit, self._save).carry_out()
        if error_bars:
            add_to_results(run, problem, fit, error_bars, results)
        record_optimum(run, problem, fit, results)
        if error_bars:
            announce(run, error_bars)

    def _record_so_far(self) -> None:
        results, search = self._results(), self._search
        record_shape(self._run, search.problem, search.state.control, results)
        write_results(self._run, results, None)

    def _follow_mesh(self) -> None:
        """Let the run know of the mesh that the search is on."""
        if self._remesher.mesh:
            self._run.summary["shape"]["remeshes"] = [*map(asdict, self._remesher.done)]
            self._run.problem = self._search.problem

    def _note_progress(self) -> None:
        self._follow_mesh()
        self._save()
        self._summarise()
        self._run.show_iteration(self._results)
        self._announce_meshes()
        if self._search.state.history:
            self._announce_iteration()
        else:
            self._announce_task()

    def _conclude(self) -> None:
        run, measures = self._run, self._run.summary["constraints"]
        if measures:
            run.summary["constraints_met"] = not missed_constraints(measures)
        solves = "" if self._plain else f" and {len(self._solves())} solve(s)"
        verdict = judge(self._search, measures, f"{run.summary['iterations']} iteration(s){solves}")
        for doubt in verdict.doubts:
            run.console.warn(doubt)
        run.conclude(verdict.status, verdict.message)

    def _results(self) -> StoredResults:
        search, history = self._search, self._search.history
        return StoredResults(
            np.array([iteration.objective for iteration in history]),
            np.array([iteration.gradient_norm for iteration in history]),
            controls=share_controls(search.problem, search.state.control),
            solves=[] if self._plain else [len(solve.history) for solve in self._solves()],
        )

    def _solves(self) -> list[Solve]:
        search = self._search
        present = [search.latest()] if search.state.history else []
        return [solve for solve in (*search.finished, *present) if solve.history]

    def _save(self) -> None:
        with self._run.unbroken():
            self._run.save(*self._search.snapshot())

    def _summarise(self) -> None:
        if not (history := self._search.history):
            return
        solves = self._solves()
        self._run.summary |= {
            "objective": history[-1].objective,
            "initial_objective": history[0].objective,
            "terms": history[-1].terms,
            "initial_terms": history[0].terms,
            "controls": constant_controls(self._search.problem, self._search.state.control),
            "gradient_norm": history[-1].gradient_norm,
            "initial_gradient_norm": history[0].gradient_norm,
            "iterations": len(history) - len(solves),
            "cg_iterations": sum(iteration.cg_iterations for iteration in history),
        }
        if not self._plain:
            self._run.summary["solves"] = [self._describe(solve) for solve in solves]
            self._run.summary["chosen"] = self._chosen(solves[-1].task)

    def _describe(self, solve: Solve) -> dict[str, Any]:
        return {
            "stage": solve.task.stage + 1,
            "weight": solve.task.weight,
            "fitted": solve.task.fitted,
            "iterations": len(solve.history) - 1,
            "misfit": solve.outcome.misfit,
            "size": solve.outcome.size if self._search.problem.cost.factors else None,
        }

    def _chosen(self, task: Task) -> dict[str, float]:
        values = {"weight": task.weight, self._settings.fit or "": task.fitted}
        return {name: value for name, value in values.items() if value is not None}

    def _announce_task(self) -> None:
        search, stages = self._search, len(self._settings.stages) + 1
        self._moments = []
        if not (self._plain or search.task.probe):
            parts = [f"{name} {value:.5g}" for name, value in self._chosen(search.task).items()]
            if search.task.pulls:
                parts.append(f"multipliers for {', '.join(search.task.pulls)}")
            if search.problem.beats > 1:
                parts.append(f"{search.problem.beats} beats")
            if stages > 1:
                size = f"{search.problem.unknowns:,} unknowns"
                parts.insert(0, f"stage {search.task.stage + 1} of {stages}, {size}")
            self._run.console.say(f"Solving with {', '.join(parts) or 'one stage'}")

    def _announce_meshes(self) -> None:
        for new in self._remesher.done[self._announced :]:
            self._run.console.say(
                f"Remeshed at quality {new.quality:.2f} and least volume {new.least_volume:.2f}: "
                f"{new.cells:,} cells, the worst with a mean ratio of {new.worst_quality:.2f}; "
                "the objective jumps by "
                f"{new.objective_after - new.objective_before:+.2e}"
            )
        self._announced = len(self._remesher.done)

    def _announce_iteration(self) -> None:
        self._moments.append(time.monotonic())
        history = self._search.state.history
        latest = history[-1]
        first = (self._search.history if self._settings.carry_tolerance else history)[0]
        ratio = latest.gradient_norm / (first.gradient_norm or 1)
        inner = f"  CG steps {latest.cg_iterations:2d}" if latest.cg_iterations else ""
        if self._search.problem.case.shape:
            kept = distortion_at(self._search.problem, self._search.state.control)
            inner += f"  quality {kept.quality:.2f}"
        self._run.console.say(
            f"iteration {len(history) - 1:3d}  objective {latest.objective:.7e}  "
            f"|g|/|g0| {ratio:.2e}{inner}  {self._run.elapsed:.0f} s"
        )

    def _watch(self, kind: str, done: int) -> None:
        count, left, remaining = len(self._search.state.history), self._iterations_left(), None
        if len(self._moments) > 1:
            pace = (self._moments[-1] - self._moments[0]) / (len(self._moments) - 1)
            remaining = max(0, left * pace - (time.monotonic() - self._moments[-1]))
        steps = self._search.problem.sweeps.stepper.steps
        sweep = f"{kind.replace('_', ' ')} {100 * done // steps}%"
        self._run.console.progress(f"iteration {count}, {sweep}", count / (count + left), remaining)
        self._run.check_stop()

    def _iterations_left(self) -> float:
        """The iterations to the limit, or fewer if the gradient keeps falling at its mean rate."""
        history, settings = self._search.state.history, self._search.problem.case.optimizer
        left = float(settings.max_iterations + 1 - len(history))
        if history and (target := target_norm(settings, history)):
            lowest = min(iteration.gradient_norm for iteration in history)
            if 0 < lowest < history[0].gradient_norm:
                rate = math.log(history[0].gradient_norm / lowest) / (len(history) - 1)
                left = min(left, math.log(lowest / target) / rate)
        return max(left, 1)
