"""The beats that `simulate` takes before its last: their checkpoints, and the figures of one."""

import time
from collections.abc import Mapping

import numpy as np

from thermoflow.case.totals import final_figures
from thermoflow.core.arrays import Array
from thermoflow.runs.process.stopping import Interrupted
from thermoflow.runs.run import Run

_TERMS, _SERIES = "terms_before", "series_before"


class EarlierBeats:
    """What it has seen of the beat before the last is in `arrays`, which a checkpoint holds."""

    def __init__(self, run: Run, control: Array, arrays: dict[str, Array]) -> None:
        self._run, self._problem, self._control, self._arrays = run, run.problem, control, arrays
        self._beat = run.problem.case.time.steps

    def take(self, first: int, before: Array | None) -> None:
        """The steps from `first` until the last beat begins, counted over all beats."""
        run, problem, saved = self._run, self._problem, time.monotonic()
        last = (problem.beats - 1) * self._beat
        if not first:
            self._arrays[_TERMS] = np.zeros(len(problem.cost.names))
            self._arrays[_SERIES] = np.zeros((self._beat + 1, len(problem.case.series)))
        for step, state in problem.all_steps(self._control, first, before):
            if step >= last - self._beat:
                self._record(step - last + self._beat)
            if step == last:
                problem.begin_last_beat(self._control, state)
                return
            if step and step % self._beat == 0:
                run.console.say(f"beat {step // self._beat} of {problem.beats} is done")
            run.console.progress(
                f"beat {step // self._beat + 1} of {problem.beats}", step / last, None
            )
            if run.comm.bcast(time.monotonic() - saved >= problem.case.output.checkpoint_seconds):
                self._save(step, state)
                saved = time.monotonic()
            try:
                run.check_stop()
            except Interrupted:
                self._save(step, state)
                raise

    def figures(self) -> Mapping[str, Mapping[str, float]] | None:
        """Those of the beat before the last, as the summary has them for the last."""
        if _TERMS not in self._arrays:
            return None
        case = self._problem.case
        series = dict(zip(case.series, self._arrays[_SERIES].T, strict=True))
        return {
            "terms": dict(
                zip(self._problem.cost.names, self._arrays[_TERMS].tolist(), strict=True)
            ),
            **final_figures(case, series),
        }

    def _record(self, step: int) -> None:
        with self._run.unbroken():
            self._arrays[_TERMS] += self._problem.cost.values(step)
            self._arrays[_SERIES][step] = list(self._problem.quantities.values().values())

    def _save(self, step: int, state: Array) -> None:
        problem = self._problem
        groups = {
            "control": (problem.controls.ordering, [self._control]),
            "state": (problem.state_ordering, [state]),
        }
        record = {"step": -1, "earlier_step": step, "beats": problem.beats}
        with self._run.unbroken():
            self._run.save(step, record, groups, self._arrays)
