"""The Jacobian of a lumped stage, whose solves are divisions."""

from collections.abc import Callable

import numpy as np
import ufl

from thermoflow.core.arrays import Array
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.forms import LinearForm
from thermoflow.elements.forms.stage import Stage
from thermoflow.elements.forms.symbolic import expanded
from thermoflow.elements.solvers.jacobian import Held, Jacobian


class DiagonalJacobian(Jacobian):
    """`weights` gives the diagonal for one component. It is a new array only if it has changed."""

    def __init__(
        self,
        workspace: Workspace,
        stage: Stage,
        held: Held,
        weights: Callable[[], Array],
    ) -> None:
        super().__init__(workspace, stage)
        self._fixed, self._weights = np.flatnonzero(held.fixed), weights
        self._guides = held.guides
        self._latest = self._inverse = np.zeros(0)
        self._size = next(iter(stage.equations)).space.value_size

    @property
    def iterates(self) -> bool:
        return False

    def update(self, damping: float = 0.0) -> None:
        if (weights := self._weights()) is not self._latest:
            # Vacant nodes have no weight.
            regular = np.where(weights, weights, 1) if self._stage.vacancies else weights
            self._latest, self._inverse = weights, np.repeat(1 / regular, self._size)

    def multiply(self, operand: Array, transpose: bool = False) -> Array:
        return np.concatenate([operand[part] / self._inverse for part in self._slices.values()])

    def multiply_mass(self, operand: Array) -> Array:
        return self.multiply(operand)

    def typical_rate(self) -> float:
        return 1.0

    def _solve(self, rhs: Array, solution: Array, tolerance: float, transpose: bool) -> None:
        for part in self._slices.values():
            np.multiply(rhs[part], self._inverse, out=solution[part])
        solution[self._fixed] = 0
        for guide in self._guides:
            guide.project(solution[self._slices[guide.unknown]])


def row_sums(workspace: Workspace, stage: Stage) -> Callable[[], Array]:
    """The `weights` of any lumped stage: its scalar operator, applied to ones."""
    assert stage.componentwise
    stand_in, terms = stage.componentwise.stand_in, stage.componentwise.terms
    of_ones = expanded(ufl.replace(term, {stand_in.function: ufl.as_ufl(1.0)}) for term in terms)
    form = LinearForm.split(workspace, of_ones)

    def weights() -> Array:
        form.add_to(sums := np.zeros_like(stand_in.array))
        return sums

    return weights
