"""The solves of a stage whose unknowns are a few numbers. They take no pass over the mesh."""

from collections.abc import Callable, Sequence
from functools import cached_property

import casadi as ca
import numpy as np
from ufl.classes import Expr

from thermoflow.core.arrays import Array
from thermoflow.core.errors import SolveError
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.forms import LinearForm
from thermoflow.elements.forms.stage import NumberStage
from thermoflow.elements.forms.variables import Variable, consecutive
from thermoflow.problem.formulas import Evaluation, Leaves, Value, column
from thermoflow.problem.lowering import Component, lower

# Newton's method ends with the first update that is this small beside the terms of its equation.
TOLERANCE = 1e-10
MOST_ITERATIONS, SHORTEST_STEP = 100, 1e-8


class NumberSolver(Leaves):
    """It solves F(y, x) = 0 for y, and offers what a `StageSolver` does.

    The inputs x are variables that are uniform in space. Every rank does the same small sums.
    """

    multipliers: Sequence[Variable] = ()

    def __init__(self, workspace: Workspace, stage: NumberStage) -> None:
        self.name, self.parts = stage.name, consecutive(list(stage.equations))
        self._workspace, self._stage, self._count = workspace, stage, len(self.parts)
        self._comm = next(iter(self.parts)).space.mesh().comm
        self._symbols = {unknown.function: ca.SX.sym("variable") for unknown in self.parts}
        self._residual = column(lower(f, self, self._symbol) for f in stage.equations.values())
        self._variables = [v for v in map(workspace.variable_of, self._symbols) if v]
        givens = [source for source in self._symbols if not workspace.variable_of(source)]
        self._sources = [*(variable.function for variable in self._variables), *givens]
        self._varying = column(self._symbols[variable.function] for variable in self._variables)
        # A control has a value in each cell, and a rank may have no cell.
        has_cells = all(source.dat.data_ro.size for source in self._sources)
        self._root = self._comm.allgather(has_cells).index(True)
        self._views = [_first_value(source) for source in self._sources]

        # The inputs of all formulas: the sources' values, the multipliers, and a direction.
        sizes = [sum(s.numel() for s in self._symbols.values()), self._count, self._varying.numel()]
        self._inputs = np.zeros(sum(sizes))
        self._values, self._multipliers, self._direction = np.split(
            self._inputs, np.cumsum(sizes)[:-1]
        )
        self._second_multipliers = np.zeros(self._count)
        self._paired, self._along = (ca.SX.sym("given", size) for size in sizes[1:])

    def constant(self, value: float) -> Value:
        return ca.SX(value)

    def varying_in(self, value: Value) -> Value:
        return column(symbol for symbol in ca.symvar(value) if symbol.name().startswith("variable"))

    def forward(self, step: int) -> None:
        self._load()
        with np.errstate(all="ignore"):
            self._find_root()
        if self._stage.evolves:
            self._refuse_fast_growth()
        for unknown, value in zip(self.parts, self._values, strict=False):
            unknown.set(value)

    def tangent(self, step: int) -> None:
        self._load(with_tangents=True)
        own, others = self._jacobians()
        changes = np.linalg.solve(own, -others @ self._direction[self._count :])
        for unknown, change in zip(self.parts, changes, strict=True):
            unknown.tangent.set(change)

    def adjoint(self, step: int, second: bool = False) -> None:
        self._load()
        own = [unknown.second_adjoint if second else unknown.adjoint for unknown in self.parts]
        load = self._comm.bcast(np.concatenate(own))
        multipliers = self._second_multipliers if second else self._multipliers
        multipliers[:] = np.linalg.solve(self._jacobians()[0].T, -load)

    def add_adjoints(self, earlier: object) -> None:
        shares = self._multipliers @ self._jacobians()[1]
        self._add("adjoint", self._variables[self._count :], shares)

    def add_own_curvature(self) -> None:
        self._load(with_tangents=True)
        self._add("second_adjoint", list(self.parts), self._curvature()[: self._count])

    def add_second_adjoints(self, gauss_newton: bool) -> None:
        shares = self._second_multipliers @ self._jacobians()[1]
        if not gauss_newton:
            shares += self._curvature()[self._count :]
        self._add("second_adjoint", self._variables[self._count :], shares)

    def pullback(self, variable: Variable) -> LinearForm:
        """None is left to do, since `add_adjoints` adds all derivatives at once."""
        return LinearForm.total(self._workspace, [])

    def _find_root(self) -> None:
        """Newton's method. Updates are halved until the next one is shorter."""
        unknowns = self._values[: self._count]
        for _ in range(MOST_ITERATIONS):
            jacobian, residual = self._jacobians()[0], self._evaluate()
            if not (finite := np.isfinite(residual) & np.isfinite(jacobian).all(axis=1)).all():
                raise self._failure(finite.argmin(), "its equation has no finite value")
            try:
                inverse = np.linalg.inv(jacobian)
            except np.linalg.LinAlgError:
                raise self._failure(np.abs(jacobian.diagonal()).argmin()) from None
            start, update = unknowns.copy(), -inverse @ residual
            scales = np.abs(inverse) @ (np.abs(jacobian) @ np.abs(start)) + np.abs(update) + 1e-300
            length, share = np.linalg.norm(update / scales), 1.0
            unknowns += update
            if length < TOLERANCE:
                return
            while (
                not np.linalg.norm(inverse @ self._evaluate() / scales) < (1 - share / 4) * length
            ):
                if (share := share / 2) < SHORTEST_STEP:
                    raise self._failure(np.abs(update / scales).argmax())
                unknowns[:] = start + share * update
        raise self._failure(np.abs(update / scales).argmax())

    def _refuse_fast_growth(self) -> None:
        """An implicit step damps a mode that grows e-fold within it, and so would hide it."""
        rates, modes = np.linalg.eig(self._jacobians()[0])
        if rates.real.min() <= 0:
            mode = rates.real.argmin()
            shares = np.abs(modes[:, mode] * np.linalg.pinv(modes)[mode])
            raise self._failure(shares.argmax(), "it grows faster than a step can follow")

    def _failure(self, index: np.intp, reason: str = "no value solves its equation") -> SolveError:
        return SolveError(f"'{list(self.parts)[index].name}' blows up: {reason}")

    def _symbol(self, terminal: Expr, component: Component, axes: Component) -> Value:
        if terminal not in self._symbols:
            kind = "variable" if self._workspace.variable_of(terminal) else "given"
            self._symbols[terminal] = ca.SX.sym(kind, len(terminal) if terminal.ufl_shape else 1)
        return ca.SX(0) if axes else self._symbols[terminal][component[0] if component else 0]

    def _load(self, with_tangents: bool = False) -> None:
        self._values[:] = self._comm.bcast(np.concatenate(self._views), self._root)
        if with_tangents:
            self._direction[:] = self._comm.bcast(np.concatenate(self._tangents), self._root)

    def _add(self, kind: str, variables: Sequence[Variable], shares: Array) -> None:
        """A uniform control's adjoint is the sum over its cells, so any one can take its share."""
        for variable in variables:
            own, shares = np.split(shares, [variable.space.value_size])
            is_number = variable.space.dim() == 1
            if self._comm.rank == (0 if is_number else self._root):
                getattr(variable, kind)[: len(own)] += own

    def _jacobians(self) -> list[Array]:
        """dF/dy and dF/dx."""
        return np.split(self._slopes().reshape(-1, self._count).T, [self._count], axis=1)

    @cached_property
    def _tangents(self) -> list[Array]:
        return [_first_value(variable.tangent.function) for variable in self._variables]

    @cached_property
    def _evaluate(self) -> Callable[[], Array]:
        return self._bound(self._residual)

    @cached_property
    def _slopes(self) -> Callable[[], Array]:
        return self._bound(ca.vec(ca.jacobian(self._residual, self._varying)))

    @cached_property
    def _curvature(self) -> Callable[[], Array]:
        """The Hessian of l.F, times the direction."""
        gradient = ca.densify(ca.gradient(ca.dot(self._paired, self._residual), self._varying))
        return self._bound(ca.jtimes(gradient, self._varying, self._along))

    def _bound(self, formulas: Value) -> Evaluation:
        symbols = [*(self._symbols[source] for source in self._sources), self._paired, self._along]
        return Evaluation(column(symbols), ca.densify(formulas), self._inputs)


def _first_value(source: Expr) -> Array:
    """A view of the value that a Constant or a Function has in its first cell."""
    return source.dat.data_ro.reshape(-1)[: len(source) if source.ufl_shape else 1]
