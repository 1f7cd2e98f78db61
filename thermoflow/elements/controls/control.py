"""A control whose nodes are those of a finite element space."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from ufl.classes import Expr

from thermoflow.case.timing.time_basis import TimeBasis
from thermoflow.core.arrays import Array
from thermoflow.core.spaces import node_degree
from thermoflow.elements.forms.nodal import NodalValues, nodal_weights
from thermoflow.elements.forms.stage import Prescription
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.problem.control import Control
from thermoflow.problem.scalar_expression import ScalarExpression


class ElementControl(Control):
    """A control whose values lie at the nodes of a finite element space."""

    def __init__(self, discretisation: Discretisation, name: str) -> None:
        self._discretisation, self._domain, self.variable = (
            discretisation,
            discretisation.domain,
            discretisation.inputs.controls[name],
        )
        self.degree, case = node_degree(self.variable.space), discretisation.case
        basis = TimeBasis(
            case.time, case.controls[name].time, discretisation.inputs.restarts, case.repeats
        )
        shape = self._form_of_values()
        super().__init__(
            name, case, discretisation.domain.comm, basis, shape, discretisation.translator()
        )

    @property
    def node_space(self) -> fd.FunctionSpace:
        """The space of one component."""
        return self._discretisation.space((), self.settings.element)

    def spread(self, values: Array) -> Array:
        """The variable's array, from the values at one time. All ranks must know uniform ones."""
        everywhere = np.zeros_like(self.variable.array).reshape(-1, self.shape[2])
        everywhere[slice(None) if self.uniform else self.nodes] = values
        return everywhere.ravel()

    def restrict(self, everywhere: Array) -> Array:
        """The transpose of `spread`. For a uniform control it is this rank's share of a sum."""
        values = everywhere.reshape(-1, self.shape[2])
        return values.sum(axis=0) if self.uniform else values[self.nodes]

    @cached_property
    def coordinates(self) -> Array:
        if self.uniform:
            return np.zeros((len(self.nodes), self._domain.dimension))
        return self._domain.node_coordinates(self.variable.space)[self.nodes]

    @cached_property
    def node_numbers(self) -> NDArray[np.int64]:
        if self.uniform:
            return np.zeros(len(self.nodes), dtype=np.int64)
        return self._domain.node_numbers(self.variable.space, self.nodes)

    def simplices(self) -> Array:
        return self._domain.points[self._domain.simplices(self.settings.on)]

    def _form_of_values(self) -> tuple[int, ...]:
        """That of the value at one node: () for a number."""
        return self.variable.function.ufl_shape

    def _nodes(self) -> tuple[NDArray[np.int64], Array]:
        """The nodes that hold it, and their sizes: the mass matrix's diagonal, scaled to the total.

        Its row sums will not do: for quadratic elements they are zero or negative at the vertices.
        """
        space, measure = self.node_space, self._domain.measure(self.settings.on, 4)
        mass = fd.TrialFunction(space) * fd.TestFunction(space) * measure
        diagonal = fd.assemble(mass, diagonal=True).dat.data_ro
        largest = self._comm.allreduce(diagonal.max(initial=0), op=max)
        nodes = np.flatnonzero(diagonal > 1e-20 * largest)
        scale = fd.assemble(1 * measure) / self._comm.allreduce(diagonal.sum())
        return nodes, scale * diagonal[nodes]

    def _nodes_in(self, on: list[str]) -> NDArray[np.bool_]:
        measure = self._domain.nodal_measure(on, self.node_space)
        return nodal_weights(self.node_space, measure)[self.nodes] > 0

    def _sampler(self, value: Expr) -> Callable[[float], Array]:
        workspace = self._discretisation.workspace
        if self.uniform:
            components = [ScalarExpression(part) for part in (value if self.vector else [value])]
        else:
            measure = self._domain.nodal_measure(self.settings.on, self.node_space)
            nodal = NodalValues(workspace, Prescription(self.variable, value, measure), slice(None))

        def sample(time: float) -> Array:
            workspace.clock.set(time)
            if self.uniform:
                return np.array([component() for component in components])
            nodal.add_to(everywhere := np.zeros_like(self.variable.array))
            return self.restrict(everywhere)

        return sample
