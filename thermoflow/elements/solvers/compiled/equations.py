"""A stage's residuals and all their derivatives, from the one formula l.F on each cell."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import casadi as ca
import firedrake as fd
import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.kernels.formulas import ByPart, each_part
from thermoflow.elements.forms.kernels.kernel import Kernel, Sum
from thermoflow.elements.forms.stage import Stage
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.solvers.compiled.operator import ScalarOperator
from thermoflow.elements.solvers.equations import StageEquations
from thermoflow.problem.formulas import Value

Slopes = dict[Variable, ByPart]
"""Formulas with an entry for each of a variable's values in a cell."""


class CompiledEquations(StageEquations):
    """Each method is one pass over the mesh. The load's pass also assembles the `operator`."""

    def __init__(self, workspace: Workspace, stage: Stage, operator: ScalarOperator | None) -> None:
        super().__init__(workspace, stage)
        assert workspace.kernels
        self._kernels, self._formulas = workspace.kernels, workspace.kernels.formulas
        self._operator = None if operator is None or operator.constant else operator
        self._pullbacks: dict[tuple[ScalarOperator | None, bool], Kernel] = {}
        self._pairing: ByPart = {}
        """l.F"""
        for unknown, terms in stage.equations.items():
            tested = {fd.TestFunction(unknown.space): self.multipliers[unknown].function}
            for part, value in self._formulas.integrals(terms, tested).items():
                self._pairing[part] = self._pairing.get(part, 0) + value
        read = map(
            workspace.variable_of, self._formulas.sources(ca.vertcat(*self._pairing.values()))
        )
        own = {None, *self.parts, *self.multipliers.values()}
        self._inputs = [variable for variable in read if variable and variable not in own]

    def residual(self) -> Array:
        return np.concatenate(self._residual.run())

    def load(self) -> Array:
        results = self._load.run()
        if self._operator:
            self._operator.accept(results.pop())
        return np.concatenate(results)

    def tangent(self) -> Array:
        return np.concatenate(self._tangent.run())

    def add_adjoints(self, earlier: StageEquations | None) -> None:
        operator = earlier._operator if isinstance(earlier, CompiledEquations) else None
        transposed = operator is not None and operator.transposes
        if (key := (operator, transposed)) not in self._pullbacks:
            more = [operator.transposed_sum if transposed else operator.sum] if operator else []
            self._pullbacks[key] = self._kernel(self._slopes(self._inputs), more)
        results = self._pullbacks[key].run()
        if operator:
            operator.accept(results.pop(), transposed)
        _add((variable.adjoint for variable in self._inputs), results)

    def add_second_adjoints(self, gauss_newton: bool) -> None:
        kernel = self._pullback_of_tangents if gauss_newton else self._tangent_of_pullback
        _add((variable.second_adjoint for variable in self._inputs), kernel.run())

    def add_own_curvature(self) -> None:
        _add((unknown.second_adjoint for unknown in self.parts), self._own_curvature.run())

    @cached_property
    def _residual(self) -> Kernel:
        return self._kernel(self._slopes(self.multipliers.values()))

    @cached_property
    def _load(self) -> Kernel:
        unknowns = self._nodal(self.parts)
        loads = _substituted(self._slopes(self.multipliers.values()), unknowns, 0 * unknowns)
        return self._kernel(loads, [self._operator.sum] if self._operator else [])

    @cached_property
    def _tangent(self) -> Kernel:
        return self._kernel(self._along(self._slopes(self.multipliers.values()), self._inputs))

    @cached_property
    def _pullback_of_tangents(self) -> Kernel:
        multipliers = list(self.multipliers.values())
        tangents = self._nodal(multiplier.tangent for multiplier in multipliers)
        slopes = self._slopes(self._inputs)
        return self._kernel(_substituted(slopes, self._nodal(multipliers), tangents))

    @cached_property
    def _tangent_of_pullback(self) -> Kernel:
        everything = [*self._inputs, *self.parts, *self.multipliers.values()]
        return self._kernel(self._along(self._slopes(self._inputs), everything))

    @cached_property
    def _own_curvature(self) -> Kernel:
        return self._kernel(self._along(self._slopes(self.parts), [*self._inputs, *self.parts]))

    def _slopes(self, variables: Iterable[Variable]) -> Slopes:
        """Those of l.F. One reverse pass through the formula gives them all."""
        variables = list(variables)
        ends = np.cumsum([0, *(self._nodal([variable]).numel() for variable in variables)]).tolist()
        split = {
            part: ca.vertsplit(ca.gradient(value, self._nodal(variables)), ends)
            for part, value in self._pairing.items()
            if variables
        }
        return {
            variable: {part: pieces[index] for part, pieces in split.items()}
            for index, variable in enumerate(variables)
        }

    def _along(self, slopes: Slopes, variables: Sequence[Variable]) -> Slopes:
        """Their derivatives along the tangents of some variables."""
        values, tangents = self._nodal(variables), self._nodal(v.tangent for v in variables)

        def derivative(value: Value) -> Value:
            return ca.jtimes(ca.densify(value), values, tangents) if variables else 0 * value

        return {variable: each_part(own, derivative) for variable, own in slopes.items()}

    def _nodal(self, variables: Iterable[Variable]) -> Value:
        return self._formulas.joined(variable.function for variable in variables)

    def _kernel(self, slopes: Slopes, more: Sequence[Sum] = ()) -> Kernel:
        sums = [Sum(variable.space, formulas) for variable, formulas in slopes.items()]
        return Kernel(self._kernels, [*sums, *more])


def _substituted(slopes: Slopes, symbols: Value, values: Value) -> Slopes:
    return {
        variable: each_part(own, lambda value: ca.substitute(value, symbols, values))
        for variable, own in slopes.items()
    }


def _add(totals: Iterable[Array], results: Sequence[Array]) -> None:
    for total, result in zip(totals, results, strict=True):
        total += result
