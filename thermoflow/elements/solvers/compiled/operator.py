"""The scalar operator of a linear stage: a matrix, or a diagonal if the stage is lumped."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import firedrake as fd
import numpy as np
import ufl

from thermoflow.core.arrays import Array
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.kernels.formulas import each_part
from thermoflow.elements.forms.kernels.kernel import Kernel, Sum
from thermoflow.elements.forms.variables import Variable
from thermoflow.problem.formulas import Value


class ScalarOperator:
    """The derivative of some terms in a scalar unknown, assembled when its inputs have changed."""

    def __init__(
        self, workspace: Workspace, unknown: Variable, terms: Sequence[ufl.Form], lumped: bool
    ) -> None:
        assert workspace.kernels
        self._kernels, formulas = workspace.kernels, workspace.kernels.formulas
        tests = formulas.nodal(fd.TestFunction(unknown.space))

        def entries(pairing: Value) -> Value:
            matrix = ca.jacobian(ca.gradient(pairing, tests), formulas.nodal(unknown.function))
            return ca.diag(ca.densify(matrix)) if lumped else matrix

        self.cell_matrix = None if lumped else self._kernels.matrix(unknown.space)
        by_part = each_part(formulas.integrals(terms, {}), entries)
        self.sum = Sum(self.cell_matrix or unknown.space, by_part)
        self._inputs = workspace.versions(formulas.sources(ca.veccat(*by_part.values())))
        self.constant = not self._inputs
        self.assemblies = 0
        self.transposes = False
        """Whether adjoints are to assemble the transpose, for solvers that are faster with that."""
        self.is_transposed = False
        self._assembled: list[int] | None = None
        self._values = np.zeros(0)

    def current(self) -> Array:
        """Its entries at the inputs' present values. Collective."""
        if self._assembled != self._version:
            self.accept(self._kernel.run()[0])
        return self._values

    @cached_property
    def transposed_sum(self) -> Sum:
        return Sum(self.sum.target, each_part(self.sum.formulas, ca.transpose))

    def accept(self, values: Array, transposed: bool = False) -> None:
        """Take what a kernel has just found for its `sum`, or for the `transposed_sum`."""
        self.is_transposed = transposed
        self._values = values if self.cell_matrix else values.copy()
        self._assembled = self._version
        self.assemblies += 1

    @property
    def _version(self) -> list[int]:
        return [source.version for source in self._inputs]

    @cached_property
    def _kernel(self) -> Kernel:
        return Kernel(self._kernels, [self.sum])
