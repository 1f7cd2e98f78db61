"""A Jacobian as one matrix, which can be factored."""

from collections.abc import Mapping
from contextlib import nullcontext
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from thermoflow.case.sections.settings import Solver
from thermoflow.core.arrays import Array
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.stage import Pocket, Stage
from thermoflow.elements.forms.symbolic import expanded
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.solvers.jacobian import FieldJacobian, Held, derivatives
from thermoflow.elements.solvers.presets import choose_preset
from thermoflow.elements.solvers.restricted import (
    MatrixSum,
    NodeFrames,
    Occupied,
    Restricted,
    SolvedMatrix,
    WholeMatrix,
)
from thermoflow.linalg.cholesky import Cholesky
from thermoflow.linalg.krylov import IterationCount, Krylov, LinearSystem


class AssembledJacobian(FieldJacobian):
    """A stage's Jacobian as one matrix, or as one that all components of a vector share."""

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
        self._equations, self._columns = scalar_equations(stage, rank)
        self._count = count
        diagonal = held.fixed[:: self._columns].astype(float)
        self._frames: NodeFrames | None = None
        if guide := held.guide:
            self._frames = NodeFrames(guide, self._slices[guide.unknown], diagonal.size)
            diagonal[self._frames.held] = 1
        self._pins = [self._pin(pocket) for pocket in stage.floating]
        for pin in self._pins:
            diagonal[self._pressure][pin] = 1 if stage.elliptic else -1  # As the Schur complement.
        self._whole, self._restricted = self._matrices(diagonal)
        self._is_constant = self._whole.constant and not (guide and guide.reaction)
        self._rows: NDArray[np.intp] | slice = slice(None)
        """Those of the whole matrix that its solver gets."""
        if stage.vacancies:
            self._rows = np.flatnonzero(~stage.vacant()[:: self._columns])
            self._restricted = Occupied(self._restricted, self._rows)
        self._preset = choose_preset(settings, stage, self._is_constant, self._comm.size, rank)
        self._solver: Krylov | Cholesky | None = None

    def update(self, damping: float = 0.0) -> None:
        if not self._restricted.update(damping):
            return
        if isinstance(self._solver, Krylov):
            self._solver.matrix_changed()
        else:
            self._make_solver()

    def _pin(self, pocket: Pocket) -> NDArray[np.intp]:
        """The one node at which a pocket's pressure is held, or on all ranks but one, none."""
        assert self._stage.pressure
        nodes = np.arange(self._stage.pressure.array.size)[pocket.nodes]
        holder = self._comm.allgather(nodes.size > 0).index(True)
        return nodes[-1:] if self._comm.rank == holder else nodes[:0]

    def _matrices(self, diagonal: Array) -> tuple[WholeMatrix, SolvedMatrix]:
        whole = self._sum(self._equations)
        return whole, Restricted(whole, lambda: self._mass, diagonal, self._frames)

    def _make_solver(self) -> None:
        # Another method may need the zeros on the diagonal, and miss them on some ranks only.
        if self._is_constant and not self._preset.user.choose_method:
            self._restricted.compress()
        matrix = self._restricted.matrix
        if self._preset.tries_cholesky and (factors := Cholesky(matrix, self._count)).sound:
            factors.use_options(self._preset.user)
            self._solver = factors
        else:
            operator = self._operator(matrix)
            system = LinearSystem(operator, matrix, self._split, self._blame)
            self._solver = Krylov(system, self._preset, self._count)

    def correct(self, left: Array, right: Array) -> None:
        assert self._low_rank
        free = self._restricted.free
        if self._frames:
            left, right = (np.array([*map(self._frames.turned, rows)]) for rows in (left, right))
        self._low_rank.set(left[:, self._rows] * free, right[:, self._rows] * free)

    @property
    def iterates(self) -> bool:
        has_own_guess = "ksp_guess_type" in self._preset.options
        return not (isinstance(self._solver, Cholesky) or has_own_guess)

    def multiply(self, operand: Array, transpose: bool = False) -> Array:
        self._whole.add_product(operand, result := np.zeros_like(operand), transpose)
        return result

    def multiply_mass(self, operand: Array) -> Array:
        self._mass.add_product(operand, result := np.zeros_like(operand))
        return result

    def typical_rate(self) -> float:
        return self._whole.diagonal_norm() / self._mass.diagonal_norm() or 1.0

    def _solve(self, rhs: Array, solution: Array, tolerance: float, transpose: bool) -> None:
        assert self._solver
        if transpose and self._stage.elliptic:
            # Its matrix is symmetric, and PETSc's multigrid may have no transpose.
            with self._low_rank.transposed() if self._low_rank else nullcontext():
                self._solve(rhs, solution, tolerance, transpose=False)
            return
        free = self._restricted.free
        if self._pins:  # The guess must have the levels that the pinned pressures set.
            pressures = solution[self._pressure]
            levels = self._over_ranks([pressures[pin].sum() for pin in self._pins])
            for pocket, level in zip(self._stage.floating, levels, strict=True):
                pressures[pocket.nodes] -= level
        if self._frames:
            rhs, solution[:] = self._frames.turned(rhs), self._frames.turned(solution)
        for column in range(self._columns):
            loads, values = rhs[column :: self._columns], solution[column :: self._columns]
            part = values[self._rows]  # A view, unless some rows are vacant.
            part *= free
            self._solver.solve(loads[self._rows] * free, part, tolerance, transpose)
            part *= free
            if self._stage.vacancies:
                values[:] = 0
                values[self._rows] = part
        if self._frames:
            solution[:] = self._frames.turned(solution, back=True)

    def _split(self, pc: PETSc.PC) -> None:
        if pc.getType() == "fieldsplit":
            first, last = self._restricted.matrix.getOwnershipRange()
            pressure = self._stage.pressure
            split = first + self._solved_parts[pressure].start if pressure else last
            pc.setFieldSplitIS(
                ("fields", PETSc.IS().createStride(split - first, first, 1, pc.comm)),
                ("pressure", PETSc.IS().createStride(last - split, split, 1, pc.comm)),
            )

    def _blame(self, residual: Array) -> str:
        return self._largest_share(residual, self._solved_parts)

    @property
    def _solved_parts(self) -> Mapping[Variable, slice]:
        """Where each unknown lies among the solver's rows."""
        if isinstance(self._rows, slice) or len(self._slices) == 1:
            return self._slices
        ends = ([part.start, part.stop] for part in self._slices.values())
        parts = (slice(*np.searchsorted(self._rows, own).tolist()) for own in ends)
        return dict(zip(self._slices, parts, strict=True))

    def _sum(self, equations: Mapping[Variable, list[ufl.Form]]) -> MatrixSum:
        return MatrixSum(self._workspace, _blocks(equations), self._columns, full_pattern=True)

    @cached_property
    def _mass(self) -> MatrixSum:
        equations: dict[Variable, list[ufl.Form]] = {unknown: [] for unknown in self._equations}
        for unknown, terms in equations.items():
            if unknown is not self._stage.pressure:
                test = fd.TestFunction(unknown.space)
                terms.append(fd.inner(unknown.function, test) * self._workspace.dx)
        return self._sum(equations)


def scalar_equations(stage: Stage, rank: int) -> tuple[Mapping[Variable, list[ufl.Form]], int]:
    """The equations that have the stage's matrix, and how many components share that."""
    componentwise = stage.componentwise
    if componentwise and (stage.lumped or (not rank and _decouples(stage))):
        return {componentwise.stand_in: componentwise.terms}, componentwise.vector.space.value_size
    return stage.equations, 1


def _decouples(stage: Stage) -> bool:
    """Whether the stage is one scalar problem for each component of a vector."""
    vector, *others = stage.equations
    partly_fixed = any(constraint.axis is not None for constraint in stage.constraints)
    coupling = [term for term in stage.uncovered(vector) if vector.function in term.coefficients()]
    return not (others or partly_fixed or stage.slidings or derivatives(coupling, vector))


def _blocks(equations: Mapping[Variable, list[ufl.Form]]) -> list[ufl.Form]:
    """The derivative of each term with respect to each unknown, on the space of them all."""
    spaces = [unknown.space for unknown in equations]
    whole = fd.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0]
    tests, trials = (
        fd.split(argument) if len(spaces) > 1 else [argument]
        for argument in (fd.TestFunction(whole), fd.TrialFunction(whole))
    )
    blocks = []
    for terms, test in zip(equations.values(), tests, strict=True):
        for unknown, trial in zip(equations, trials, strict=True):
            for block in derivatives(terms, unknown):
                blocks.append(
                    ufl.replace(block, dict(zip(block.arguments(), (test, trial), strict=True)))
                )
    return expanded(blocks)
