"""`thermoflow optimize`."""

import math
import time

import numpy as np

from thermoflow.adjoint.stepper import Array
from thermoflow.cli.run import Run
from thermoflow.cli.simulate import recorded_steps, write_results
from thermoflow.errors import SolveError
from thermoflow.optimize.minimize import (
    StalledError,
    has_converged,
    is_at_solver_error,
    minimize,
    target_norm,
)
from thermoflow.optimize.state import OptimizerState
from thermoflow.output.recorder import Recorder
from thermoflow.output.results import Results
from thermoflow.parallel import on_any


def optimize(run: Run) -> None:
    Optimisation(run).carry_out()


class Optimisation:
    def __init__(self, run: Run) -> None:
        self._run, self._problem, self._settings = run, run.problem, run.problem.case.optimizer
        controls = run.problem.controls
        if run.checkpoint:
            vectors = run.checkpoint.vectors("optimizer", controls.ordering)
            self._state = OptimizerState.restore(run.checkpoint.record, vectors)
            # The bounds were sampled anew, perhaps with other round-off.
            self._state.control[:] = controls.snap(self._state.control)
        else:
            control = controls.admissible(run.starting_control())
            self._state = OptimizerState(control, np.zeros_like(control))
        self._moments: list[float] = []

    def carry_out(self) -> None:
        run = self._run
        with run.running(
            on_stop=lambda: write_results(run, self._history(), self._state.control, None)
        ):
            if run.checkpoint:
                run.console.say(f"Resuming after iteration {max(len(self._state.history) - 1, 0)}")
                self._summarise()
            else:
                self._save()
            status, message = self._iterate()
            self._record_optimum()
            run.conclude(status, message)
            run.report()

    def _iterate(self) -> tuple[str, str]:
        self._problem.sweeps.watch = self._watch
        try:
            for self._state in minimize(self._problem, self._state):  # noqa: B020
                self._save()
                self._summarise()
                self._announce()
        except StalledError as error:
            if not is_at_solver_error(self._problem.case, self._state.history):
                return "failed", f"Failed: {error}."
            return "converged", "Converged as far as solver.tolerance allows."
        count = len(self._state.history) - 1
        if has_converged(self._settings, self._state.history):
            return "converged", f"Converged in {count} iteration(s)."
        return "iteration_limit", f"Stopped at the limit of {count} iteration(s)."

    def _record_optimum(self) -> None:
        run, problem, control = self._run, self._problem, self._state.control
        problem.sweeps.watch = lambda kind, done: run.check_stop()
        if complaint := problem.net_inflow(control):
            run.console.warn(f"at this control, {complaint}")
        recorder = self._record(control, Recorder(problem), with_fields=True)
        pictures = [recorder.pictures("with control")]
        initial = problem.controls.initial
        if problem.case.output.report and on_any(run.comm, (control != initial).any()):
            label = "initial control" if on_any(run.comm, initial.any()) else "without control"
            try:
                before = self._record(initial, recorder.anew(), with_fields=False)
                pictures.insert(0, before.pictures(label))
            except SolveError as error:
                run.console.warn(f"the report has no run to compare with, since it fails {error}")
        write_results(run, self._history(), control, recorder, pictures)
        for name, value in run.summary["totals"].items():
            run.console.say(f"{name} = {value:.7g}")

    def _record(self, control: Array, recorder: Recorder, with_fields: bool) -> Recorder:
        for _ in recorded_steps(self._run, control, recorder, with_fields):
            pass
        return recorder

    def _history(self) -> Results:
        history = self._state.history
        return Results(
            np.array([each.objective for each in history]),
            np.array([each.gradient_norm for each in history]),
        )

    def _save(self) -> None:
        state, ordering = self._state, self._problem.controls.ordering
        self._run.save(
            len(state.history), state.record(), {"optimizer": (ordering, state.vectors())}
        )

    def _summarise(self) -> None:
        if history := self._state.history:
            self._run.summary |= {
                "objective": history[-1].objective,
                "initial_objective": history[0].objective,
                "terms": history[-1].terms,
                "gradient_norm": history[-1].gradient_norm,
                "initial_gradient_norm": history[0].gradient_norm,
                "iterations": len(history) - 1,
                "cg_iterations": sum(each.cg_iterations for each in history),
            }

    def _announce(self) -> None:
        self._moments.append(time.monotonic())
        history = self._state.history
        latest = history[-1]
        ratio = latest.gradient_norm / (history[0].gradient_norm or 1)
        inner = f"  CG steps {latest.cg_iterations:2d}" if latest.cg_iterations else ""
        self._run.console.say(
            f"iteration {len(history) - 1:3d}  objective {latest.objective:.7e}  "
            f"|g|/|g0| {ratio:.2e}{inner}  {self._run.elapsed:.0f} s"
        )

    def _watch(self, kind: str, done: int) -> None:
        self._run.check_stop()
        if self._run.console.interactive:
            count, left, remaining = len(self._state.history), self._iterations_left(), None
            if len(self._moments) > 1:
                pace = (self._moments[-1] - self._moments[0]) / (len(self._moments) - 1)
                remaining = max(0, left * pace - (time.monotonic() - self._moments[-1]))
            sweep = f"{kind.replace('_', ' ')} {100 * done // self._problem.stepper.steps}%"
            self._run.console.progress(
                f"iteration {count}, {sweep}", count / (count + left), remaining
            )

    def _iterations_left(self) -> float:
        """To the limit, or sooner if the gradient goes on falling at its mean rate so far."""
        history = self._state.history
        left = float(self._settings.max_iterations + 1 - len(history))
        if history and (target := target_norm(self._settings, history)):
            lowest = min(each.gradient_norm for each in history)
            if 0 < lowest < history[0].gradient_norm:
                rate = math.log(history[0].gradient_norm / lowest) / (len(history) - 1)
                left = min(left, math.log(lowest / target) / rate)
        return max(left, 1)
