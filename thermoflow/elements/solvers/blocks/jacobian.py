"""A saddle-point Jacobian that is solved by Krylov iterations on its blocks."""

from functools import partial

import numpy as np

from thermoflow.case.sections.settings import Solver
from thermoflow.core.arrays import Array
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.stage import Stage
from thermoflow.elements.solvers.blocks.flow_block import FlowBlock
from thermoflow.elements.solvers.blocks.matrix import BlockMatrix
from thermoflow.elements.solvers.blocks.preconditioners import FieldSplit, GaussSeidel
from thermoflow.elements.solvers.blocks.scaling import Scaling
from thermoflow.elements.solvers.jacobian import FieldJacobian, Held
from thermoflow.elements.solvers.presets import block_prefixes, block_preset
from thermoflow.linalg.krylov import IterationCount, Krylov, LinearSystem, failure_of


class BlockJacobian(FieldJacobian):
    """A stage's Jacobian as a matrix for each field, and one for each coupling of two."""

    def __init__(
        self,
        workspace: Workspace,
        stage: Stage,
        held: Held,
        settings: Solver,
        count: IterationCount,
        rank: int,
    ) -> None:
        super().__init__(workspace, stage, rank)
        self._settings, self._count = settings, count
        self._blocks = BlockMatrix(workspace, stage, held)
        self._krylov: Krylov | None = None

    def update(self, damping: float = 0.0) -> None:
        changed = self._blocks.update(damping)
        if self._krylov is None:
            self._begin()
        elif changed:
            self._krylov.matrix_changed(spoils=self._flow.is_spoilt)

    def correct(self, left: Array, right: Array) -> None:
        assert self._low_rank
        left, right = (np.array([*map(self._blocks.select, rows)]) for rows in (left, right))
        self._low_rank.set(left * self._scaling.rows, right * self._scaling.columns)

    def multiply(self, operand: Array, transpose: bool = False) -> Array:
        return self._blocks.multiply_whole(operand, transpose)

    def multiply_mass(self, operand: Array) -> Array:
        result = np.zeros_like(operand)
        for unknown, block in self._blocks.fields.items():
            block.mass.add_product(operand[self._slices[unknown]], result[self._slices[unknown]])
        return result

    def typical_rate(self) -> float:
        blocks = self._blocks.fields.values()
        rate = sum(block.whole.diagonal_norm() for block in blocks)
        return rate / sum(block.mass.diagonal_norm() for block in blocks) or 1.0

    def _solve(self, rhs: Array, solution: Array, tolerance: float, transpose: bool) -> None:
        assert self._krylov
        blocks = self._blocks
        solve = partial(self._krylov.solve, tolerance=tolerance, transpose=transpose)
        found = self._scaling.solve(solve, blocks.select(rhs), blocks.select(solution), transpose)
        solution[:] = 0
        solution[blocks.selected] = found

    def _begin(self) -> None:
        self._flow = flow = FlowBlock(self._blocks, bool(self._stage.floating))
        self._scaling = Scaling(self._blocks, flow.pressure_diagonal)
        preset = block_preset(self._settings, self._stage, self._comm.size, self._rank)
        kind = FieldSplit if preset.options["pc_type"] == "fieldsplit" else GaussSeidel
        prefixes = block_prefixes(self._settings, self._stage)
        self._preconditioner = kind(self._blocks, flow, self._scaling, prefixes)
        matrix = self._preconditioner.matrix
        operator = self._operator(matrix)
        system = LinearSystem(operator, matrix, self._preconditioner.equip, self._blame, flow.renew)
        self._krylov = Krylov(system, preset, self._count)

    def _blame(self, residual: Array) -> str:
        for unknown, solvers in self._preconditioner.solvers.items():
            for failure in filter(None, map(failure_of, solvers)):
                return f"in the {unknown.name} block, whose own solver gave {failure}"
        return self._largest_share(residual, self._blocks.parts)
