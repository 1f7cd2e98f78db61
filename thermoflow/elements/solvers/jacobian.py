"""The derivative of a stage's residual with respect to its unknowns, and solves with it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.guides import Guide
from thermoflow.elements.forms.stage import Stage
from thermoflow.elements.forms.symbolic import expanded
from thermoflow.elements.forms.variables import Variable, consecutive
from thermoflow.linalg.low_rank import LowRank


def derivatives(terms: Iterable[ufl.Form], unknown: Variable) -> list[ufl.Form]:
    direction = fd.TrialFunction(unknown.space)
    return expanded(ufl.derivative(term, unknown.function, direction) for term in terms)


@dataclass(frozen=True, eq=False)
class Held:
    """What a solve leaves at zero: some entries of its array, and some oblique directions."""

    fixed: NDArray[np.bool_]
    guides: Sequence[Guide]

    def within(self, whole: Stage, part: Stage) -> "Held":
        """For a stage that has only some of another's unknowns."""
        places = consecutive(list(whole.equations))
        return Held(np.concatenate([self.fixed[places[u]] for u in part.equations]), self.guides)

    @property
    def guide(self) -> Guide | None:
        """That of a stage which has just one vector."""
        (guide,) = self.guides or (None,)
        return guide


class Jacobian(ABC):
    """The linearisation of a stage. Arrays hold the stage's unknowns one after another."""

    def __init__(self, workspace: Workspace, stage: Stage) -> None:
        self._workspace, self._stage = workspace, stage
        self._comm = next(iter(stage.equations)).space.mesh().comm
        self._slices = consecutive(list(stage.equations))

    @abstractmethod
    def update(self, damping: float = 0.0) -> None:
        """Catch up with the variables. `damping` adds that multiple of the mass matrix."""

    @abstractmethod
    def multiply(self, operand: Array, transpose: bool = False) -> Array:
        """The product with the whole Jacobian, the rows and columns of fixed nodes included."""

    @abstractmethod
    def multiply_mass(self, operand: Array) -> Array:
        """The product with the mass matrix of all unknowns but the pressure."""

    @abstractmethod
    def typical_rate(self) -> float:
        """The inverse of the time in which the stage changes a field across a cell."""

    @abstractmethod
    def _solve(self, rhs: Array, solution: Array, tolerance: float, transpose: bool) -> None:
        """Solve into `solution`, which holds the first guess."""

    @property
    def iterates(self) -> bool:
        """Whether a solve can gain from the first guess that it is given."""
        return True

    def solve(self, rhs: Array, guess: Array, tolerance: float, transpose: bool = False) -> Array:
        """The solution on the free nodes, and zero on the fixed ones.

        A floating pressure gets zero mean, through a Lagrange multiplier that is eliminated here.
        The multiplier spreads the interpolation error in the net inflow evenly. Forward and
        transposed problems are bordered alike, so the one is the exact adjoint of the other.
        """
        rhs, solution = rhs.copy(), guess.copy()
        if pockets := self._stage.floating:
            sources = rhs[self._pressure]
            totals = self._over_ranks([sources[pocket.nodes].sum() for pocket in pockets])
            for pocket, total in zip(pockets, totals, strict=True):
                sources[pocket.nodes] -= total * pocket.volumes()
        self._solve(rhs, solution, tolerance, transpose)
        self.level(solution)
        return solution

    def level(self, values: Array) -> None:
        """Give the pressure zero mean in each pocket where it floats."""
        if pockets := self._stage.floating:
            pressures = values[self._pressure]
            own = [float(pocket.volumes() @ pressures[pocket.nodes]) for pocket in pockets]
            for pocket, mean in zip(pockets, self._over_ranks(own), strict=True):
                pressures[pocket.nodes] -= mean

    def _over_ranks(self, own: Sequence[float]) -> Array:
        """The sum of each number over all ranks."""
        totals = np.array(own)
        self._comm.Allreduce(MPI.IN_PLACE, totals)
        return totals

    @property
    def _pressure(self) -> slice:
        assert self._stage.pressure
        return self._slices[self._stage.pressure]


class FieldJacobian(Jacobian):
    """That of a stage of fields alone. Its solves can take a correction of low rank."""

    def __init__(self, workspace: Workspace, stage: Stage, rank: int) -> None:
        super().__init__(workspace, stage)
        self._rank = rank
        self._low_rank: LowRank | None = None

    @abstractmethod
    def correct(self, left: Array, right: Array) -> None:
        """After `update`: let solves add `left[i] right[i]^T` for each i up to the rank."""

    def _operator(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """What the solver multiplies by: the matrix, with room for a correction if there is one."""
        self._low_rank = LowRank(matrix, self._rank) if self._rank else None
        return self._low_rank.corrected if self._low_rank else matrix

    def _largest_share(self, residual: Array, parts: Mapping[Variable, slice]) -> str:
        """Words for the block in which a failed solve has left most of its residual."""
        with np.errstate(over="ignore"):
            own = np.array([residual[part] @ residual[part] for part in parts.values()])
        squares = self._comm.allreduce(own)
        if len(parts) > 1 and np.isfinite(squares).all():
            return f"most of all in the {list(parts)[squares.argmax()].name} block"
        return f"in the block of {' and '.join(unknown.name for unknown in parts)}"
