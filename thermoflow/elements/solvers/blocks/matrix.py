"""The blocks of a stage's Jacobian. They are never put together as one matrix."""

from collections.abc import Sequence

import numpy as np
import ufl

from thermoflow.core.arrays import Array
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.stage import Stage
from thermoflow.elements.forms.variables import Variable, consecutive
from thermoflow.elements.solvers.blocks.field_block import FieldBlock
from thermoflow.elements.solvers.blocks.surface_block import SurfaceBlock
from thermoflow.elements.solvers.blocks.tangents import Tangents
from thermoflow.elements.solvers.jacobian import Held, derivatives
from thermoflow.elements.solvers.restricted import MatrixSum
from thermoflow.elements.solvers.submatrix import Selection

Couplings = dict[tuple[Variable, Variable], MatrixSum]


class BlockMatrix:
    """A scalar matrix for each field, and a matrix for each coupling of two unknowns.

    Solvers work on the `selected` entries of the stage's arrays, in which each unknown has one of
    the `parts`. Those that are not `free` are still to be ignored.
    """

    def __init__(self, workspace: Workspace, stage: Stage, held: Held) -> None:
        assert stage.componentwise and stage.pressure
        componentwise, fixed = stage.componentwise, held.fixed
        self.velocity, self.pressure = componentwise.vector, stage.pressure
        self._slices = slices = consecutive(list(stage.equations))
        chosen = {unknown: Selection(unknown, fixed[part]) for unknown, part in slices.items()}
        self.selected = np.concatenate([selection.entries for selection in chosen.values()])
        before = np.append(0, np.cumsum(self.selected))
        self.parts = {v: slice(before[s.start], before[s.stop]) for v, s in slices.items()}
        self.free = 1.0 - fixed[self.selected]
        self.tangents = Tangents(held.guide, chosen[self.velocity])

        self.fields: dict[Variable, FieldBlock] = {}
        for unknown, terms in stage.equations.items():
            if unknown is not self.pressure:
                scalar = componentwise.stand_in if unknown is self.velocity else unknown
                own = componentwise.terms if unknown is self.velocity else terms
                given = fixed[slices[unknown]]
                self.fields[unknown] = FieldBlock(workspace, scalar, own, given, chosen[unknown])
        self.surface: SurfaceBlock | None = None
        if clamp := componentwise.clamp:
            velocity = self.fields[self.velocity]
            free = self.free[self.parts[self.velocity]]
            self.surface = SurfaceBlock(workspace, self.velocity, clamp, velocity, free)

        self._whole_couplings: Couplings = {
            (row, column): MatrixSum(workspace, forms, blocked=row is column is self.velocity)
            for row in stage.equations
            for column in stage.equations
            if (forms := derivatives(self._coupling_terms(stage, row, column), column))
        }
        self.couplings = {
            (row, column): block.selected(chosen[row], chosen[column])
            for (row, column), block in self._whole_couplings.items()
        }
        # Under Newton's method the velocity's scalar matrix serves the preconditioner only.
        self._exact = [
            field for field in self.fields if componentwise.covers or field is not self.velocity
        ]
        self._damping = 0.0

    def update(self, damping: float) -> bool:
        """Catch up with the variables, add a multiple of the mass, and tell if that changed it."""
        self._damping = damping
        changed = [block.update(damping) for block in self.fields.values()]
        if self.surface:
            changed.append(self.surface.update(damping))
        return any(changed)

    def select(self, values: Array) -> Array:
        """The selected entries of one of the stage's arrays, less any parts along held normals."""
        selected = values[self.selected]
        self.tangents.keep(selected[self.parts[self.velocity]])
        return selected

    def multiply_whole(self, operand: Array, transpose: bool) -> Array:
        """The product on all nodes, the fixed ones included, without the damping."""
        result, parts = np.zeros_like(operand), self._slices
        for pair, block in self._whole_couplings.items():
            row, column = pair[::-1] if transpose else pair
            block.add_product(operand[parts[column]], result[parts[row]], transpose)
        own = [(field, self.fields[field].whole) for field in self._exact]
        if self.surface:
            own.append((self.velocity, self.surface.whole))
        for field, block in own:
            block.add_product(operand[parts[field]], result[parts[field]], transpose)
        return result

    def span(self, unknowns: Sequence[Variable]) -> slice:
        """Where some neighbouring unknowns lie together."""
        return slice(self.parts[unknowns[0]].start, self.parts[unknowns[-1]].stop)

    def multiply(
        self, rows: Sequence[Variable], columns: Sequence[Variable], operand: Array, transpose: bool
    ) -> Array:
        """The product with some rows and columns of the matrix, or of its transpose."""
        first_row, first_column = self.span(rows), self.span(columns)
        result = np.zeros(first_row.stop - first_row.start)
        for row in rows:
            target = result[_shifted(self.parts[row], first_row.start)]
            for column in columns:
                source = operand[_shifted(self.parts[column], first_column.start)]
                if block := self.couplings.get((column, row) if transpose else (row, column)):
                    block.add_product(source, target, transpose)
                if row is column and row in self.fields:
                    self._add_own_product(row, source, target, transpose)
            if row is self.velocity:
                self.tangents.keep(target)
        return result

    def _add_own_product(
        self, field: Variable, operand: Array, result: Array, transpose: bool
    ) -> None:
        if field in self._exact:
            result += self.fields[field].multiply(operand, transpose)
        elif self._damping:
            self.fields[field].selected_mass.add_product(self._damping * operand, result)
        if self.surface and field is self.velocity:
            self.surface.terms.add_product(operand, result, transpose)

    def _coupling_terms(self, stage: Stage, row: Variable, column: Variable) -> list[ufl.Form]:
        """The terms of an equation whose derivative is in no field's block, nor the surface's."""
        if row is not column or row is self.pressure:
            return stage.equations[row]
        assert stage.componentwise
        clamp = stage.componentwise.clamp
        terms = stage.uncovered(row) if row is self.velocity else []
        return [t for t in terms if not (clamp and any(t is other for other in clamp.terms))]


def _shifted(part: slice, origin: int) -> slice:
    return slice(part.start - origin, part.stop - origin)
