"""One constraint of a case, as a share of each step's cost."""

import numpy as np

from thermoflow.adjoint.stepper import Array
from thermoflow.case.loader import CaseFile
from thermoflow.case.moments import observed_steps
from thermoflow.problem.elements.quantities import Quantities
from thermoflow.problem.limits import Pull


class Constraint:
    """It has a value at each of its steps, or one that is their integral. It costs only if pulled.

    What it has seen at each step is kept, since the force on an integral depends on all steps.
    """

    def __init__(self, source: CaseFile, quantities: Quantities, name: str) -> None:
        self.name, self.settings, time = name, source.case.constraints[name], source.case.time
        self.function = quantities.build(f"constraints.{name}", self.settings)
        steps = observed_steps(source.case, self.settings, source.frames)
        self.steps = sorted(set(steps or range(1, time.steps + 1)))
        self._places = {step: place for place, step in enumerate(self.steps)}
        self._total, self._comm = self.settings.when == "total", quantities.model.domain.comm
        self._weight = time.weight if self._total else 1.0
        self._seen, self._slopes = np.zeros((2, len(self.steps)))
        self.pull: Pull | None = None

    @property
    def values(self) -> Array:
        return self.gathered(self._seen)

    def gathered(self, by_step: Array) -> Array:
        """Along the first axis."""
        return self._weight * by_step.sum(axis=0, keepdims=True) if self._total else by_step.copy()

    def seen(self, step: int) -> float:
        return float(self._seen[self._places[step]])

    def violation(self, values: Array) -> float:
        """Until it is pulled, a bound at the start counts as met."""
        limit = self.settings
        lower, upper = (
            b if limit.equals is None else limit.equals for b in (limit.lower, limit.upper)
        )
        lower, upper = (b if isinstance(b, float) else None for b in (lower, upper))
        lower, upper = (self.pull.lower, self.pull.upper) if self.pull else (lower, upper)
        return float(np.abs(values - np.clip(values, lower, upper)).max())

    def cost(self, step: int) -> float:
        if step not in self._places:
            return 0.0
        self._seen[self._places[step]] = self.function.value()
        if self.pull and step == self.steps[-1]:
            return float(self.pull.energies(self.values).mean())
        return 0.0

    def note_tangent(self, step: int) -> None:
        if self.pull and step in self._places:
            self._slopes[self._places[step]] = self._comm.allreduce(self.function.local_slope())

    def add_gradient(self, step: int) -> None:
        if self.pull and (force := self._at(step, self.pull.forces(self.values))):
            self.function.add_gradient(force)

    def add_curvature(self, step: int) -> None:
        if not self.pull or step not in self._places:
            return
        self.function.add_curvature(self._at(step, self.pull.forces(self.values)))
        changes = self.pull.curvatures(self.values) * self.gathered(self._slopes)
        self.function.add_gradient(self._at(step, changes), second=True)

    def _at(self, step: int, forces: Array) -> float:
        """A step's share of forces on the values."""
        if step not in self._places:
            return 0.0
        return self._weight * float(forces[0 if self._total else self._places[step]]) / len(forces)
