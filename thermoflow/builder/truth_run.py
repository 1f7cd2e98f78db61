"""The run of `[truth]`, of which a case wants only what its synthetic measurements record."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from thermoflow.builder.other_run import OtherRun
from thermoflow.core.arrays import Array
from thermoflow.problem.extras import RowOrder
from thermoflow.problem.parts import TrueValues
from thermoflow.problem.problem import DiscreteProblem

_QUANTITIES = "quantities"


@dataclass
class _Running:
    """An array that a run fills step by step. Like a film it has frames, but only the latest."""

    ordering: RowOrder
    frames: dict[int, Array] = field(default_factory=dict)


class TruthRun(OtherRun):
    """Its films are the arrays of its extra recordings, and its quantities."""

    @property
    def place(self) -> str:
        return "truth"

    @property
    def missing(self) -> set[int]:
        last = self.source.case.time.steps
        return set() if self.can_go_on_from(last) else {last}

    def can_go_on_from(self, step: int) -> bool:
        return len(self.films) == len(self.source.case.measurements) + 1 and all(
            step in film.frames for film in self.films.values()
        )

    def film(self, name: str, run: DiscreteProblem) -> Any:
        if name == _QUANTITIES:
            size = len(run.case.series) + 1  # No stored vector may be empty.
            own = range(size if run.comm.rank else 0, size)
            return self.films.setdefault(name, _Running(RowOrder(size, own)))
        (extra,) = (extra for extra in run.extras() if extra.name == name)
        return self.films.setdefault(name, _Running(RowOrder.of(extra, extra.blank())))

    def take(self, step: int, run: DiscreteProblem) -> None:
        if step == 0 and run.case.time.steady:  # It is only a first guess.
            return
        found = {}
        for extra in run.extras():
            rows = extra.blank()
            if step > run.case.time.steady:
                rows[:] = self.films[extra.name].frames[step - 1].reshape(rows.shape)
            extra.record(step, rows)
            found[extra.name] = rows.ravel()
        last = step == run.case.time.steps
        values = run.quantities.values() if last else dict.fromkeys(run.case.series, 0.0)
        numbers = [*(values[name] for name in run.case.series), 0.0]
        found[_QUANTITIES] = np.array([] if run.comm.rank else numbers)
        for name, frame in found.items():
            (self.films.get(name) or self.film(name, run)).frames = {step: frame}

    def values(self) -> TrueValues | None:
        """What the run has recorded, if it has been made."""
        if self.missing:
            return None
        case = self.source.case
        records = {name: film.frames[case.time.steps] for name, film in self.films.items()}
        quantities = dict(zip(case.series, records.pop(_QUANTITIES).tolist(), strict=False))
        return TrueValues(records, quantities)
