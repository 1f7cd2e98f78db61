"""Values at nodes, as integrals under `Domain.nodal_measure`."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.classes import Zero

from thermoflow.core.arrays import Array
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.forms import LinearForm
from thermoflow.elements.forms.loops import Vector
from thermoflow.elements.forms.stage import NumberIntegral, Prescription


def nodal_weights(
    space: fd.FunctionSpace, measure: ufl.Measure, assembler: Callable[[ufl.Form], Vector] = Vector
) -> Array:
    """The weight under a measure of each component at each node; 0 for nodes that it misses."""
    test = fd.TestFunction(space)
    total = sum(test[axis] for axis in range(len(test))) if test.ufl_shape else test
    weights = assembler(total * measure).assemble()
    # Other basis functions vanish at these nodes, but only to round-off.
    largest = space.mesh().comm.allreduce(weights.max(initial=0), op=max)
    return np.where(weights > 1e-13 * largest, weights, 0)


class NodalValues:
    """The values that a constraint prescribes at its nodes.

    Each is the integral of value times test function, divided by the node's weight. `part` is where
    the constrained unknown lies among all those of its stage.
    """

    def __init__(
        self, workspace: Workspace, constraint: Prescription | NumberIntegral, part: slice
    ) -> None:
        self.unknown, self.part, self._workspace = constraint.unknown, part, workspace
        space = self.unknown.space
        self.terms: list[ufl.Form] = []
        """The integral of value times test function, unless the value is zero."""
        if isinstance(constraint, NumberIntegral):
            weights, self.terms = np.ones_like(self.unknown.array), constraint.terms
        else:
            weights = nodal_weights(space, constraint.measure, workspace.vector)
            if not isinstance(constraint.value, Zero):
                tested = fd.inner(constraint.value, fd.TestFunction(space))
                self.terms = [tested * constraint.measure]
        if constraint.axis is not None:
            weights[np.arange(weights.size) % space.value_size != constraint.axis] = 0
        self.nodes = weights > 0
        self.scale = np.divide(1, weights, where=self.nodes, out=np.zeros_like(weights))

    @cached_property
    def form(self) -> LinearForm:
        return LinearForm.split(self._workspace, self.terms)

    def yield_to(self, other: "NodalValues") -> None:
        """Leave to another constraint the nodes that both prescribe."""
        if other.unknown is self.unknown:
            self.scale[other.nodes] = 0

    def add_to(self, values: Array, integrals: Array | None = None) -> None:
        """Add the prescribed values to an array of all the stage's unknowns.

        They follow from the `integrals`, which by default are those of the form.
        """
        if integrals is None:
            self.form.add_to(integrals := np.zeros_like(self.scale))
        nodes = self._own_nodes
        values[self.part][nodes] += self.scale[nodes] * integrals[nodes]

    @cached_property
    def _own_nodes(self) -> NDArray[np.intp] | slice:
        """Those that are left to it once it has yielded to others."""
        return slice(None) if self.scale.all() else np.flatnonzero(self.scale)
