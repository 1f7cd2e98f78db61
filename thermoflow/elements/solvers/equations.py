"""The residuals of a stage, and their derivatives, as arrays."""

from abc import ABC, abstractmethod

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.forms import LinearForm
from thermoflow.elements.forms.stage import Stage
from thermoflow.elements.forms.variables import Variable, consecutive


class StageEquations(ABC):
    """F, with a multiplier l for each unknown. Arrays hold the unknowns one after another.

    The derivatives of l.F reach the adjoints in one of two ways: as `pullbacks`, which a step sums
    over its stages, or through the methods that add them at once.
    """

    def __init__(self, workspace: Workspace, stage: Stage) -> None:
        self.parts = consecutive(list(stage.equations))
        self.size = sum(unknown.array.size for unknown in self.parts)
        self.multipliers = {
            unknown: workspace.variable(unknown.space, "multiplier") for unknown in self.parts
        }

    @abstractmethod
    def residual(self) -> Array:
        """F at the variables' present values."""

    @abstractmethod
    def load(self) -> Array:
        """F where the unknowns are zero. It may set them so."""

    @abstractmethod
    def tangent(self) -> Array:
        """The derivative of F along the tangents of all variables but the unknowns."""

    def pullbacks(self, variable: Variable) -> list[LinearForm]:
        """The parts of the derivative of l.F with respect to a variable."""
        return []

    def add_adjoints(self, earlier: "StageEquations | None") -> None:  # noqa: B027
        """Add the derivatives of l.F to the adjoints of all variables but the unknowns.

        The `earlier` stage is solved next, and its matrix may be assembled in the same pass.
        """

    def add_second_adjoints(self, gauss_newton: bool) -> None:  # noqa: B027
        """Add the tangents of those. With `gauss_newton`, the multipliers alone have tangents."""

    def add_own_curvature(self) -> None:  # noqa: B027
        """Add the tangent of d(l.F)/du, at a fixed l, to the unknowns' second adjoints."""


class FormEquations(StageEquations):
    """Any equations, with UFL's derivatives."""

    def __init__(self, workspace: Workspace, stage: Stage) -> None:
        super().__init__(workspace, stage)
        self._unknowns = frozenset(self.parts)
        self._residuals = {
            unknown: LinearForm.split(workspace, terms)
            for unknown, terms in stage.equations.items()
        }
        self._loads = {
            unknown: form.at_zero(self._unknowns) for unknown, form in self._residuals.items()
        }

    def residual(self) -> Array:
        return self._evaluate(self._residuals)

    def load(self) -> Array:
        for unknown in self.parts:
            unknown.set(0.0)
        return self._evaluate(self._loads)

    def tangent(self) -> Array:
        forms = self._residuals.items()
        return self._evaluate({unknown: form.tangent(self._unknowns) for unknown, form in forms})

    def pullbacks(self, variable: Variable) -> list[LinearForm]:
        forms = self._residuals.items()
        return [form.pullback(self.multipliers[unknown], variable) for unknown, form in forms]

    def _evaluate(self, forms: dict[Variable, LinearForm]) -> Array:
        result = np.zeros(self.size)
        for unknown, form in forms.items():
            form.add_to(result[self.parts[unknown]])
        return result
