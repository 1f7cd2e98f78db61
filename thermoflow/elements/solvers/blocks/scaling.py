"""The blocks as PETSc's solvers see them: scaled, so that a tolerance knows nothing of units."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from thermoflow.core.arrays import Array
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.solvers.blocks.matrix import BlockMatrix
from thermoflow.linalg.garbage import Contexts

Operation = Callable[[Array, bool], Array]
"""It takes an operand, and whether it is to be transposed."""
_Method = Callable[[object, PETSc.Vec, PETSc.Vec], None]


class Scaling:
    """A factor for each of the `rows` and of the `columns`, which is zero for fixed values.

    They give the matrix a unit diagonal. The rows of a clamped surface are scaled down further, or
    a penalty times its data would hide the rest of the right-hand side.
    """

    def __init__(self, blocks: BlockMatrix, pressure_diagonal: Array) -> None:
        self._blocks, self._comm = blocks, blocks.velocity.space.mesh().comm
        self._contexts = Contexts()
        diagonals = [block.diagonal() for block in blocks.fields.values()]
        roots = np.sqrt(np.abs(np.concatenate([*diagonals, pressure_diagonal])))
        roots[roots == 0] = 1
        self.rows, self.columns = blocks.free / roots, blocks.free / roots
        if surface := blocks.surface:
            entries = blocks.parts[blocks.velocity].start + surface.entries
            softest = surface.row_norms()[0][:, :1]
            self.rows[entries] /= 1 + softest / roots[entries] ** 2
        self._inverses = [
            np.divide(1, factors, out=np.zeros_like(factors), where=factors > 0)
            for factors in (self.rows, self.columns)
        ]

    def solve(
        self, solve: Callable[[Array, Array], None], rhs: Array, guess: Array, transpose: bool
    ) -> Array:
        """The solution for a right-hand side, by a solver of the scaled system."""
        left, right = (self.columns, self.rows) if transpose else (self.rows, self.columns)
        solution = guess * self._inverses[0 if transpose else 1]
        solve(rhs * left, solution)
        return solution * right

    def matrix(self, rows: Sequence[Variable], columns: Sequence[Variable]) -> PETSc.Mat:
        """The scaled block of some unknowns, which only multiplies."""
        blocks = self._blocks
        left, right = self.rows[blocks.span(rows)], self.columns[blocks.span(columns)]
        product = self._contexts.make(
            mult=_scaled(left, partial(blocks.multiply, rows, columns), right, False),
            multTranspose=_scaled(right, partial(blocks.multiply, columns, rows), left, True),
        )
        sizes = (left.size, None), (right.size, None)
        matrix = PETSc.Mat().createPython(sizes, product, self._comm)
        matrix.setUp()
        matrix.assemble()
        return matrix

    def equip(
        self,
        pc: PETSc.PC,
        unknowns: Sequence[Variable],
        inverse: Operation,
        solvers: Sequence[PETSc.KSP],
    ) -> None:
        """Make a preconditioner of an approximate inverse of some unknowns' own block.

        `solvers` are those that it uses, for `ksp_view`.
        """

        def view(_: PETSc.PC, viewer: PETSc.Viewer) -> None:
            for solver in solvers:
                solver.view(viewer)

        rows, columns = (factors[self._blocks.span(unknowns)] for factors in self._inverses)
        context = self._contexts.make(
            apply=_scaled(columns, inverse, rows, False),
            applyTranspose=_scaled(rows, inverse, columns, True),
            view=view,
        )
        pc.setType("python")
        pc.setPythonContext(context)


def _scaled(after: Array, operation: Operation, before: Array, transpose: bool) -> _Method:
    def method(_: object, source: PETSc.Vec, target: PETSc.Vec) -> None:
        np.multiply(after, operation(before * source.array_r, transpose), out=target.array_w)

    return method
