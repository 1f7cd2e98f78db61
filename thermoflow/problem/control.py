"""One control: its nodes in space, its levels in time, and its L2 metric."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.classes import Expr

from thermoflow.case.references import names_used
from thermoflow.case.schema import ParsedCase
from thermoflow.case.timing.time_basis import TimeBasis
from thermoflow.core.arrays import Array
from thermoflow.core.parallel import on_all
from thermoflow.language.expression import Expression, ExpressionError
from thermoflow.linalg.indices import require_indices
from thermoflow.problem import memory
from thermoflow.problem.translate import Translator

# A control, its bounds, its metric, its gradient and the optimiser's trial.
COPIES = 10


class Control(ABC):
    """One control of a case. Its values on a rank are an array over (level, node, component).

    A uniform control has one node, which rank 0 owns.
    """

    degree = 1
    """The degree of its interpolation over `simplices`."""
    typical_size = 1.0
    """How large a test's direction is where the control is zero."""

    def __init__(
        self,
        name: str,
        case: ParsedCase,
        comm: MPI.Comm,
        basis: TimeBasis,
        value_shape: tuple[int, ...],
        translate: Translator,
    ) -> None:
        self.name, self.settings, self.basis = name, case.controls[name], basis
        self._case, self._comm, self._translate = case, comm, translate
        self._value_shape, self.vector = value_shape, bool(value_shape)
        self.uniform, self.times = not self.settings.on, basis.times
        self.nodes, self.sizes = np.arange(int(comm.rank == 0)), np.ones(int(comm.rank == 0))
        if not self.uniform:
            self.nodes, self.sizes = self._nodes()
        self.shape = (len(basis.durations), len(self.nodes), (*value_shape, 1)[0])
        _check_size(name, comm, math.prod(self.shape))
        self.mass = np.broadcast_to(
            basis.durations[:, None, None] * self.sizes[:, None], self.shape
        )
        self.pinned = np.zeros(len(self.nodes), dtype=bool)
        if self.settings.zero_on:
            self.pinned = self._nodes_in(self.settings.zero_on)

    def sample(self, expression: Expression) -> Array:
        """An expression of position and time at the nodes. A number stands for every component."""
        value, wanted = self._translate(expression, None), self._value_shape
        if wanted and not value.ufl_shape:
            value = ufl.as_vector([value] * wanted[0])
        if value.ufl_shape != wanted:
            what = f"a vector of {wanted[0]}" if wanted else "a number"
            raise ExpressionError(f"expected {what}, as controls.{self.name}.initial is")
        sampler, values = self._sampler(value), np.zeros(self.shape)
        if self.times is None or "t" not in names_used(self._case, expression):
            values[:] = sampler(0.0)
        else:
            for level, time in enumerate(self.times):
                values[level] = sampler(time)
        if not on_all(self._comm, np.isfinite(values).all()):
            raise ExpressionError("its value is not finite at every node and time")
        return values

    @property
    @abstractmethod
    def coordinates(self) -> Array: ...

    @property
    @abstractmethod
    def node_numbers(self) -> NDArray[np.int64]:
        """Each node's place among those of all ranks, sorted by position."""

    @abstractmethod
    def simplices(self) -> Array:
        """The corners of this rank's share of the facets or cells between its nodes."""

    @abstractmethod
    def _nodes(self) -> tuple[NDArray[np.int64], Array]:
        """The owned nodes, and the length, area or volume for which each stands."""

    @abstractmethod
    def _nodes_in(self, on: list[str]) -> NDArray[np.bool_]: ...

    @abstractmethod
    def _sampler(self, value: Expr) -> Callable[[float], Array]:
        """From a time to values over (node, component). Uniform ones lack the first axis."""


def _check_size(name: str, comm: MPI.Comm, own_values: int) -> None:
    """Refuse a control that is too large, before its memory is asked for."""
    values = comm.allreduce(own_values)
    what, cure = f"controls.{name}: its {values:.2g} values", "give `time` a few knots"
    require_indices(values, what, cure)
    memory.require(comm, 8 * COPIES * values, what, cure)
