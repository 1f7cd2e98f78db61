"""A Jacobian of fields, bordered by the rows and columns of unknowns that are single numbers."""

from collections.abc import Iterable

import firedrake as fd
import numpy as np
import ufl

from thermoflow.core.arrays import Array
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.loops import Vector, summed_up
from thermoflow.elements.forms.stage import Stage
from thermoflow.elements.forms.symbolic import expanded
from thermoflow.elements.forms.variables import Variable, consecutive
from thermoflow.elements.solvers.jacobian import FieldJacobian, Jacobian


class BorderedJacobian(Jacobian):
    """With fields x and numbers y, it is

        [ A  C ] [x]
        [ R  D ] [y]

    D is small, and each rank inverts it. That leaves A - C D^-1 R for the fields. The solver of A
    takes the correction into its operator but not into its preconditioner, which costs it about one
    more iteration for each number, however large the correction is.
    """

    def __init__(self, workspace: Workspace, stage: Stage, fields: FieldJacobian) -> None:
        super().__init__(workspace, stage)
        self._inner, numbers = fields, stage.numbers
        parts = consecutive([unknown for unknown in stage.equations if unknown not in numbers])
        self._is_field = np.concatenate(
            [np.full(unknown.array.size, unknown in parts) for unknown in stage.equations]
        )
        self._columns, self._rows = np.zeros((2, len(numbers), self._is_field.sum()))
        self._corner = np.zeros((len(numbers), len(numbers)))
        self._entries: list[tuple[Array, Vector]] = []
        """Each part of those three that is not zero, with its assembler."""
        self._own_corner = np.zeros_like(self._corner)[:, :, None][..., : numbers[0].array.size]
        one = fd.Function(numbers[0].space).assign(1)
        for index, number in enumerate(numbers):
            equation = [summed_up(term) for term in stage.equations[number]]
            for field, part in parts.items():
                self._add(self._columns[index, part], stage.equations[field], number, one)
                self._add(self._rows[index, part], equation, field, fd.TestFunction(field.space))
            for row, other in enumerate(numbers):
                self._add(self._own_corner[row, index], stage.equations[other], number, one)

    def update(self, damping: float = 0.0) -> None:
        self._inner.update(damping)
        for entries, assembler in self._entries:
            entries[:] = assembler.assemble()
        self._corner = self._comm.allreduce(self._own_corner.sum(axis=2))
        self._inverse = np.linalg.inv(self._corner)
        self._inner.correct(-self._inverse.T @ self._columns, self._rows)

    @property
    def iterates(self) -> bool:
        return self._inner.iterates

    def multiply(self, operand: Array, transpose: bool = False) -> Array:
        fields, numbers = self._split(operand)
        columns, rows = self._borders(transpose)
        corner = self._corner.T if transpose else self._corner
        return self._join(
            self._inner.multiply(fields, transpose) + numbers @ columns,
            self._comm.allreduce(rows @ fields) + corner @ numbers,
        )

    def multiply_mass(self, operand: Array) -> Array:
        fields = self._inner.multiply_mass(operand[self._is_field])
        return self._join(fields, np.zeros(len(self._corner)))

    def typical_rate(self) -> float:
        return self._inner.typical_rate()

    def _solve(self, rhs: Array, solution: Array, tolerance: float, transpose: bool) -> None:
        on_fields, on_numbers = self._split(rhs)
        columns, rows = self._borders(transpose)
        inverse = self._inverse.T if transpose else self._inverse
        load = on_fields - (inverse @ on_numbers) @ columns
        fields = self._inner.solve(load, solution[self._is_field], tolerance, transpose)
        numbers = inverse @ (on_numbers - self._comm.allreduce(rows @ fields))
        solution[:] = self._join(fields, numbers)

    def _add(
        self, entries: Array, terms: Iterable[ufl.Form], unknown: Variable, direction: object
    ) -> None:
        if forms := expanded(ufl.derivative(term, unknown.function, direction) for term in terms):
            self._entries.append((entries, self._workspace.vector(sum(forms))))

    def _borders(self, transpose: bool) -> tuple[Array, Array]:
        return (self._rows, self._columns) if transpose else (self._columns, self._rows)

    def _split(self, values: Array) -> tuple[Array, Array]:
        """This rank's part of the fields, and all the numbers."""
        return values[self._is_field], self._comm.bcast(values[~self._is_field])

    def _join(self, fields: Array, numbers: Array) -> Array:
        values = np.empty(self._is_field.size)
        values[self._is_field] = fields
        values[~self._is_field] = numbers[: values.size - fields.size]
        return values
