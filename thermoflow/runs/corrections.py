"""`thermoflow optimize` on a case with a `[surrogate]`: its checkpoints, log and results."""

import time
from typing import Any

import numpy as np

from thermoflow.builder.stages import surrogate_problem
from thermoflow.core.doubts import Doubt
from thermoflow.core.parallel import on_root
from thermoflow.optimize.options import check_options
from thermoflow.optimize.surrogate.coarse_model import OBJECTIVE
from thermoflow.optimize.surrogate.trust_region import Correction, TrustRegion
from thermoflow.optimize.verdict import missed_constraints
from thermoflow.record.control_shares import share_controls
from thermoflow.record.transfer import carry_controls
from thermoflow.runs.optimum import record_optimum
from thermoflow.runs.process.stopping import Interrupted
from thermoflow.runs.run import Run
from thermoflow.runs.shaping import record_shape
from thermoflow.runs.simulate import write_results
from thermoflow.store.results import StoredResults

_ENDINGS = {
    "converged": "Converged in {}: the surrogate expects no further gain.",
    "scatter": (
        "Converged in {}: a further gain would be lost in the scatter between beats. If that comes "
        "from the start of the run, raise cycle.beats."
    ),
    "unfinished": (
        "Stopped after {}: the surrogate has too little gain to be worth a run, but was still "
        "gaining; raise optimizer.max_iterations or continuation.max_solves."
    ),
    "stuck": "Stopped after {}: the surrogate finds no control that comes closer.",
    "limit": "Stopped at the limit of {}.",
}


class CorrectedOptimisation:
    """From its first control or its checkpoint to its report."""

    def __init__(self, run: Run) -> None:
        self._run, self._coarse = run, surrogate_problem(run.problem)
        on_root(run.comm, lambda: check_options(self._coarse.case.optimizer))
        control = self._coarse.controls.admissible(run.starting_control(self._coarse))
        self._search = TrustRegion(run.problem, self._coarse, carry_controls, control)
        self._saved, self._announced = time.monotonic(), 0
        if run.problem.constraints:
            run.summary["constraints_met"] = None

    def carry_out(self) -> None:
        run, search = self._run, self._search
        with run.running(on_stop=self._record_so_far):
            run.console.say(f"Gradients come from {self._coarse.unknowns:,} unknowns")
            self._coarse.sweeps.watch = lambda kind, done: run.check_stop()
            if run.checkpoint:
                search.resume(run.checkpoint)
                run.console.say(f"Resuming after {len(search.corrections)} run(s) of the fine case")
            self._observe(True)
            search.run(self._observe)
            record_optimum(run, run.problem, search.control, self._results())
            self._conclude()
            run.report()

    def _record_so_far(self) -> None:
        results = self._results()
        record_shape(self._run, self._search.fine, self._search.control, results)
        write_results(self._run, results, None)

    def _observe(self, due: bool) -> None:
        """Within a fine run, a checkpoint is written at a stop and every so often."""
        run = self._run
        period = run.problem.case.output.checkpoint_seconds
        if due or run.comm.bcast(time.monotonic() - self._saved >= period):
            self._save()
        if due:
            self._announce()
        try:
            run.check_stop()
        except Interrupted:
            self._save()
            raise

    def _save(self) -> None:
        with self._run.unbroken():
            self._run.save(*self._search.snapshot())
        self._saved = time.monotonic()

    def _announce(self) -> None:
        run, search = self._run, self._search
        for count in range(self._announced, len(search.corrections)):
            found = search.corrections[count]
            outcome = f"objective {found.figures[OBJECTIVE]:.7e}" if found.figures else "failed"
            if count:
                outcome += f"  predicted {found.predicted:.4e}  radius {found.radius:.3g}"
                outcome += "  accepted" if found.accepted else "  rejected"
            run.console.say(f"correction {count:2d}  {outcome}  {run.elapsed:.0f} s")
        self._announced = len(search.corrections)
        if history := search.model.state.history:
            objective = f"objective {history[-1].objective:.7e}"
            run.console.say(
                f"  coarse iteration {len(history) - 1:3d}  {objective}  {run.elapsed:.0f} s"
            )
        if search.corrections:
            self._summarise()
            run.show_iteration(self._results)

    def _summarise(self) -> None:
        search = self._search
        first, best = search.corrections[0], search.best
        self._run.summary |= {
            "objective": best.figures[OBJECTIVE],
            "initial_objective": first.figures[OBJECTIVE],
            "terms": best.terms,
            "gradient_norm": best.gradient_norm,
            "initial_gradient_norm": first.gradient_norm,
            "iterations": len(search.corrections) - 1,
            "corrections": [self._describe(found) for found in search.corrections],
        }

    def _describe(self, found: Correction) -> dict[str, Any]:
        missed = self._search.excesses(found.figures) if found.figures else {}
        return {
            "objective": found.figures.get(OBJECTIVE),
            "predicted": found.predicted,
            "scatter": found.scatter if found.figures else None,
            "radius": found.radius,
            "accepted": found.accepted,
            "missed": [name for name, excess in missed.items() if excess],
        }

    def _results(self) -> StoredResults:
        search = self._search
        accepted = [found for found in search.corrections if found.accepted]
        return StoredResults(
            np.array([found.figures[OBJECTIVE] for found in accepted]),
            np.array([found.gradient_norm for found in accepted]),
            controls=share_controls(search.fine, search.control),
        )

    def _conclude(self) -> None:
        run, ending = self._run, self._search.ending
        assert ending
        measures = run.summary["constraints"]
        missed = missed_constraints(measures)
        if measures:
            run.summary["constraints_met"] = not missed
        for name in missed:
            message = (
                f"the constraint {name} is still missed by {measures[name]['violation']:.3g}, "
                f"where {measures[name]['tolerance']:.3g} is allowed; raise "
                "surrogate.max_corrections or its `tolerance`, or make the surrogate finer"
            )
            run.console.warn(Doubt("constraint_missed", message))
        has_converged = ending in ("converged", "scatter") and not missed
        message = _ENDINGS[ending].format(f"{run.summary['iterations']} correction(s)")
        run.conclude("converged" if has_converged else "iteration_limit", message)
