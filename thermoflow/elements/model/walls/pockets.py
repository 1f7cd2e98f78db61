"""The nodes that a flow has beside its solids, and the bodies of fluid into which those part it."""

from collections.abc import Sequence
from functools import cache, cached_property, partial

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.core.parallel import on_any
from thermoflow.elements.forms.stage import Pocket, Vacancy
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.elements.model.walls.sharing import SharedNodes
from thermoflow.geometry.arrays import Indices, Mask, connected
from thermoflow.internals.backend import backend


class FluidNodes:
    """Each rank looks at its own cells. All methods are collective."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation, self._domain = discretisation, discretisation.domain
        self._has_solids = self._domain.fluid is not self._domain
        self._dry = cache(self._dry_nodes)

    def vacancies(self, *unknowns: Variable) -> list[Vacancy]:
        """The nodes of some of the flow's variables that no cell of fluid has."""
        if not self._has_solids:
            return []
        found = []
        for unknown in unknowns:
            space = unknown.space
            scalars = space.sub(0).collapse() if space.shape else space
            entries = np.repeat(self._dry(scalars), space.value_size)
            found.append(Vacancy(unknown, entries, self._domain.comm.allreduce(int(entries.sum()))))
        return found

    def count_unknowns(self) -> int:
        """The values of all fields at their nodes, less the flow's within solids."""
        fields, scalars = self._discretisation.fields, self._discretisation.case.scalars
        vacancies = self.vacancies(*(own for name, own in fields.items() if name not in scalars))
        total = sum(variable.space.dim() for variable in fields.values())
        return total - sum(vacancy.count for vacancy in vacancies)

    def sealed(self, openings: Sequence[str]) -> list[Pocket]:
        """The bodies of fluid that touch none of some boundaries."""
        if not self._has_solids:
            return [] if openings else [self._pocket(slice(None))]
        own = self._labels[: self._pressure.array.size]
        labels = self._on_all_ranks(own) - self._on_all_ranks(self._labels[self._on(openings)])
        return [self._pocket(np.flatnonzero(own == label)) for label in sorted(labels)]

    @property
    def _pressure(self) -> Variable:
        return self._discretisation.fields["pressure"]

    def _cells(self, space: fd.FunctionSpace) -> Indices:
        """The nodes of this rank's own cells of fluid."""
        return space.cell_node_map().values[self._domain.fluid.own_cells()]

    def _dry_nodes(self, space: fd.FunctionSpace) -> Mask:
        wet = SharedNodes(space, self._cells(space).ravel())
        return wet.sum(1.0)[: wet.own_count] == 0

    @cached_property
    def _labels(self) -> Array:
        """For each node of the pressure, a number that its body of fluid shares.

        Each rank numbers the pieces that its own cells make up. Pieces that meet then take the
        larger of their numbers, until none changes. Nodes within solids get minus infinity.
        """
        space, comm = self._pressure.space, self._domain.comm
        cells = self._cells(space)
        links = np.column_stack([cells[:, :-1].ravel(), cells[:, 1:].ravel()])
        nodes = np.unique(cells)
        distinct, pieces = np.unique(connected(links, space.node_count)[nodes], return_inverse=True)
        numbers = comm.rank + comm.size * np.arange(len(distinct), dtype=float)
        shared = SharedNodes(space, nodes)
        while True:
            labels, before = shared.largest(numbers[pieces]), numbers.copy()
            np.maximum.at(numbers, pieces, labels[nodes])
            if not on_any(comm, (numbers != before).any()):
                return labels

    def _on(self, boundaries: Sequence[str]) -> Indices:
        """A node of the pressure for each of this rank's facets there that touch fluid."""
        places = self._domain.places
        if not (patches := places.patches(boundaries) - (places.dry or set())):
            return np.zeros(0, dtype=np.int64)
        cells, _ = backend().own_facets(self._domain.mesh, tuple(sorted(patches)))
        return self._pressure.space.cell_node_map().values[cells, 0]

    def _on_all_ranks(self, labels: Array) -> set[float]:
        own = set(np.unique(labels[np.isfinite(labels)]).tolist())
        return set[float]().union(*self._domain.comm.allgather(own))

    def _pocket(self, nodes: NDArray[np.intp] | slice) -> Pocket:
        return Pocket(nodes, cache(partial(self._shares, nodes)))

    def _shares(self, nodes: NDArray[np.intp] | slice) -> Array:
        volumes = self._volumes[nodes]
        return volumes / self._domain.comm.allreduce(volumes.sum())

    @cached_property
    def _volumes(self) -> Array:
        """That of the fluid around each node of the pressure."""
        measure = self._domain.fluid.restricted(self._discretisation.dx)
        form = fd.TestFunction(self._pressure.space) * measure
        return self._discretisation.workspace.vector(form).assemble().copy()
