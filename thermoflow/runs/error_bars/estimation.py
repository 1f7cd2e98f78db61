"""The work for a fit's error bars, with its checkpoints and its progress in the log."""

import time
from collections.abc import Callable

from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import SolveError
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.runs.process.stopping import Interrupted
from thermoflow.runs.run import Run
from thermoflow.store.checkpoints import Checkpoints
from thermoflow.uncertainty.error_bars import ErrorBars, error_bars
from thermoflow.uncertainty.laplace import Laplace

PASSES_A_LINE = 10


class Estimation:
    """Its checkpoints lie in a folder within the optimiser's, and hold only for one fit."""

    def __init__(
        self, run: Run, problem: DiscreteProblem, fit: Array, save_effort: Callable[[], None]
    ) -> None:
        """`save_effort` renews the optimiser's checkpoint, which counts the run's seconds."""
        self._run, self._laplace, self._save_effort = run, Laplace(problem, fit), save_effort
        self._checkpoints = Checkpoints(run.folder.checkpoint / "uncertainty", run.comm)
        self._saves, self._saved_at = 0, time.monotonic()
        self._saved = self._laplace.findings

    def carry_out(self) -> ErrorBars | None:
        """None if a linearised run fails, which should not cost the fit its results."""
        run, laplace = self._run, self._laplace
        laplace.problem.sweeps.watch = lambda kind, done: run.check_stop()
        laplace.observe = self._note_progress
        self._resume()
        try:
            found = error_bars(laplace)
        except Interrupted:
            self._save()
            raise
        except SolveError as error:
            run.console.warn(Doubt("no_error_bars", f"the fit has no error bars, since {error}"))
            return None
        self._save()
        return found

    def _resume(self) -> None:
        run, laplace = self._run, self._laplace
        if checkpoint := next(iter(self._checkpoints.whole()), None):
            self._saves = int(checkpoint.path.name)
            self._saved = laplace.findings = laplace.findings.resumed(laplace.problem, checkpoint)
        if products := laplace.findings.products:
            run.console.say(f"Resuming the error bars after {products} Hessian product(s)")
        else:
            count = laplace.division.dense_count + laplace.division.searched_count
            run.console.say(f"Estimating the error bars of {count:,} value(s)")

    def _note_progress(self) -> None:
        run, findings = self._run, self._laplace.findings
        spreads = findings.spreads
        count, line = findings.products, f"Hessian product {findings.products:3d}"
        if spreads.purpose:
            count = spreads.passes + len(spreads.figures)
            line = f"linearised run {count:3d}"
        elif findings.factor.gains:
            line += f"  data / prior {findings.factor.gains[-1]:.2e}"
        if count:
            tell = run.console.record if count % PASSES_A_LINE else run.console.say
            tell(f"{line}  {run.elapsed:.0f} s")
        period = run.problem.case.output.checkpoint_seconds
        if run.comm.bcast(time.monotonic() - self._saved_at >= period):
            self._save()

    def _save(self) -> None:
        findings = self._laplace.findings
        if findings is not self._saved:
            with self._run.unbroken():
                self._saves += 1
                self._checkpoints.save(self._saves, *findings.snapshot(self._laplace.problem))
            self._save_effort()
        self._saved, self._saved_at = findings, time.monotonic()
