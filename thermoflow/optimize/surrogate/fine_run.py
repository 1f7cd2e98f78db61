"""A run that only measures a case's objective and constraints, and can be stopped at any step."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.errors import SolveError
from thermoflow.problem.problem import DiscreteProblem


@dataclass
class FineRun:
    """What it has seen of the last beat, and of the objective in the beat before."""

    next_step: int = 0
    """Counted over all beats."""
    terms: dict[str, float] = field(default_factory=dict)
    objective_before: float | None = None
    seen: dict[str, list[float]] = field(default_factory=dict)
    """Each constraint's value at those of its steps that have been taken."""

    def steps(
        self, problem: DiscreteProblem, control: Array, before: Array | None
    ) -> Iterator[Array]:
        """Take the remaining steps, from the state `before` them. It gives the state after each."""
        beat = problem.case.time.steps
        last_start = (problem.beats - 1) * beat
        for step, state in problem.all_steps(control, self.next_step, before):
            if last_start and last_start - beat <= step <= last_start:
                costs = problem.cost.values(step - last_start + beat)
                self.objective_before = (self.objective_before or 0.0) + float(costs.sum())
            if step >= last_start:
                self._measure(problem, step - last_start)
            self.next_step = step + 1
            yield state
        if not np.isfinite([self.objective, *(v for own in self.seen.values() for v in own)]).all():
            raise SolveError("the objective or a constraint is not finite; check its expression")

    @property
    def objective(self) -> float:
        return sum(self.terms.values())

    @property
    def scatter(self) -> float:
        """By how much the objective differs from that of the beat before; 0 for a single beat."""
        return 0.0 if self.objective_before is None else abs(self.objective - self.objective_before)

    def values(self, problem: DiscreteProblem) -> dict[str, Array]:
        """Those of each constraint."""
        return {c.name: c.gathered(np.array(self.seen[c.name])) for c in problem.constraints}

    def record(self) -> dict[str, Any]:
        return asdict(self)

    def _measure(self, problem: DiscreteProblem, step: int) -> None:
        for name, cost in zip(problem.cost.names, problem.cost.values(step).tolist(), strict=True):
            self.terms[name] = self.terms.get(name, 0.0) + cost
        for constraint in problem.constraints:
            if step in constraint.steps:
                self.seen.setdefault(constraint.name, []).append(constraint.seen(step))
