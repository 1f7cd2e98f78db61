"""The Jacobian of a stage in which Lagrange multipliers hold a vector along some normals."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.guides import Guide
from thermoflow.elements.forms.stage import Stage
from thermoflow.elements.solvers.jacobian import Jacobian


class ReactionJacobian(Jacobian):
    """With the other unknowns x, and the reactions r that follow them in an array, it is

        [ A  N^T ] [x]
        [ N   0  ] [r]

    N holds each node's normals. So the second row gives the part of x along them, the solver of A
    finds the rest, and the force that is left on each node gives its r. No solver sees r.
    """

    def __init__(
        self, workspace: Workspace, stage: Stage, others: Jacobian, guides: Sequence[Guide]
    ) -> None:
        super().__init__(workspace, stage)
        self._inner, self._damping = others, 0.0
        self._size = sum(unknown.array.size for unknown in stage.without_reactions().equations)
        self._places = {
            guide: (
                self._slices[guide.unknown].start + guide.entries,
                self._slices[guide.reaction.unknown].start + reaction_entries(guide),
            )
            for guide in guides
            if guide.reaction
        }
        """For each guide, where its nodes' values lie in an array, and their reactions."""
        self._inverses: dict[Guide, tuple[int, Array]] = {}

    @property
    def iterates(self) -> bool:
        return self._inner.iterates

    def update(self, damping: float = 0.0) -> None:
        for guide in self._places:
            guide.update()
        self._inner.update(damping)
        self._damping = damping

    def multiply(self, operand: Array, transpose: bool = False) -> Array:
        result = np.zeros_like(operand)
        result[: self._size] = self._inner.multiply(operand[: self._size], transpose)
        for guide, (values, reactions) in self._places.items():
            result[values] += np.einsum("nki,nk->ni", guide.normals, operand[reactions])
            result[reactions] = np.einsum("nki,ni->nk", guide.normals, operand[values])
        return result

    def multiply_mass(self, operand: Array) -> Array:
        result = np.zeros_like(operand)
        result[: self._size] = self._inner.multiply_mass(operand[: self._size])
        return result

    def typical_rate(self) -> float:
        return self._inner.typical_rate()

    def _solve(self, rhs: Array, solution: Array, tolerance: float, transpose: bool) -> None:
        lift, load = np.zeros(self._size), rhs[: self._size]
        for guide, (values, reactions) in self._places.items():
            lift[values] = np.einsum("nik,nk->ni", self._inverse(guide), rhs[reactions])
        rest = load - self._product(lift, transpose)
        found = lift + self._inner.solve(rest, solution[: self._size], tolerance, transpose)
        left = load - self._product(found, transpose)
        solution[: self._size], solution[self._size :] = found, 0
        for guide, (values, reactions) in self._places.items():
            solution[reactions] = np.einsum("nik,ni->nk", self._inverse(guide), left[values])

    def _product(self, operand: Array, transpose: bool) -> Array:
        """That with A and its damping."""
        product = self._inner.multiply(operand, transpose)
        if self._damping:
            product += self._damping * self._inner.multiply_mass(operand)
        return product

    def _inverse(self, guide: Guide) -> Array:
        """For each node, the pseudo-inverse of N on the components that are not prescribed."""
        if guide not in self._inverses or self._inverses[guide][0] != guide.version:
            inverse = np.linalg.pinv(guide.normals * guide.free[:, None, :], rcond=1e-10)
            self._inverses[guide] = guide.version, inverse
        return self._inverses[guide][1]


def reaction_entries(guide: Guide) -> NDArray[np.intp]:
    """Over (node, normal): the places of a guide's multipliers in the array of its reaction."""
    return guide.entries[:, : guide.normals.shape[1]]
