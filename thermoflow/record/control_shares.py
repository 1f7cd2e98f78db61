"""A problem's control vector in the form in which it is stored, with a share on each rank."""

from dataclasses import replace
from itertools import combinations

import firedrake as fd
import numpy as np
from mpi4py import MPI

from thermoflow.builder.shaping import displacement_at, shape_of
from thermoflow.core.arrays import Array
from thermoflow.core.exchange import Route, Stretches
from thermoflow.core.nearest import nearest_ranks
from thermoflow.elements.controls.control import ElementControl
from thermoflow.geometry.arrays import Indices, point_tree, row_keys, wrapped
from thermoflow.geometry.domain import Domain
from thermoflow.linalg.ordering import number_nodes, position_keys
from thermoflow.problem.control import Control
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.store.stored_control import StoredControl


def share_controls(problem: DiscreteProblem, vector: Array) -> dict[str, StoredControl]:
    """This rank's share of every control. Collective."""
    return {
        control.name: _share(problem, control, values)
        for control, values in problem.controls.split(problem.controls.effective(vector)).items()
    }


def with_shifts(
    problem: DiscreteProblem, vector: Array, shares: dict[str, StoredControl]
) -> dict[str, StoredControl]:
    """Some shares, with the displacement of their nodes by the shape of a vector. Collective."""
    displacement, shares = displacement_at(problem, vector), dict(shares)
    for control in problem.controls:
        assert isinstance(control, ElementControl)
        if not (control.uniform or control is shape_of(problem)):
            nodes = control.node_space
            space = fd.VectorFunctionSpace(nodes.mesh(), nodes.ufl_element())
            own = fd.Function(space).interpolate(displacement).dat.data_ro[control.nodes]
            (shifts,) = _share(problem, control, own[None]).values
            shares[control.name] = replace(shares[control.name], shifts=shifts)
    return shares


def gather_controls(problem: DiscreteProblem, vector: Array) -> dict[str, StoredControl]:
    """Every control in full on every rank, for a program that asks for just that."""

    def whole(share: StoredControl) -> StoredControl:
        if share.points is None:
            return share
        values, points, cells = zip(
            *problem.comm.allgather((share.values, share.points, share.cells)), strict=True
        )
        return replace(
            share,
            values=np.concatenate(values, axis=1),
            points=np.concatenate(points),
            cells=np.concatenate(cells),
        )

    return {name: whole(share) for name, share in share_controls(problem, vector).items()}


class _Nodes:
    """A control's nodes and its values there, sorted, with an equal stretch on each rank."""

    def __init__(self, comm: MPI.Comm, numbers: Indices, points: Array, values: Array) -> None:
        """`values` is over (node, level, component)."""
        self.comm, self.stretches = comm, Stretches.even(comm, comm.allreduce(len(numbers)))
        self.points = self.stretches.place(points, numbers)
        self.values = self.stretches.place(values, numbers)
        self._tree = point_tree(self.points)

    def nearest(self, places: Array) -> Indices:
        """The numbers of the nodes at some places, which are over (..., axis). Collective."""
        points = places.reshape(-1, places.shape[-1])
        ranks = nearest_ranks(self.comm, self.points, points, lambda p: self._tree.query(p)[0])
        route = Route(self.comm, ranks)
        numbers = self.stretches.stretch.start + self._tree.query(route.send(points))[1]
        return route.answer(numbers.astype(np.int64)).reshape(places.shape[:-1])


def _share(problem: DiscreteProblem, control: Control, values: Array) -> StoredControl:
    comm, domain = problem.comm, problem.domain
    points = cells = None
    if control.uniform:
        values = comm.bcast(values)
    else:
        simplices = control.simplices()
        nodes = _Nodes(comm, control.node_numbers, control.coordinates, values.swapaxes(0, 1))
        if isinstance(domain, Domain) and domain.facts.seams:
            nodes = _across_seams(domain, nodes, _node_places(simplices, control.degree))
        values, points = nodes.values.swapaxes(0, 1), nodes.points
        cells = _cells(nodes, simplices, control.degree)
    return StoredControl(
        control.name, values, control.vector, control.times, points, cells, control.degree
    )


def _cells(nodes: _Nodes, simplices: Array, degree: int) -> Indices:
    """A stretch of the cells, as node numbers.

    Corners and cells are sorted, since the partition decides their order.
    """
    corners = np.sort(nodes.nearest(simplices), axis=1)
    corners = Route(nodes.comm, nodes.stretches.owners(corners[:, 0])).send(corners)
    corners = corners[np.unique(row_keys(corners), return_index=True)[1]]
    if degree == 1:
        return corners
    places = _node_places(nodes.stretches.fetch(nodes.points, corners), degree)
    return np.hstack([corners, nodes.nearest(places[:, corners.shape[1] :])])


def _node_places(simplices: Array, degree: int) -> Array:
    """Where the nodes of some cells lie: their corners, and then the middles of their edges."""
    corners = simplices.swapaxes(0, 1)
    middles = [(a + b) / 2 for a, b in combinations(corners, 2) if degree == 2]
    return np.stack([*corners, *middles], axis=1)


def _across_seams(domain: Domain, nodes: _Nodes, places: Array) -> _Nodes:
    """The nodes of a periodic mesh as those of a plain one: a seam's stand at both its ends."""
    points = places.reshape(-1, domain.dimension)
    originals = nodes.nearest(wrapped(points, domain.facts.seams))
    # The cells around a node may lie on several ranks. Its owner hears from all, and keeps one.
    route = Route(domain.comm, nodes.stretches.owners(originals))
    points, originals = route.send(points), route.send(originals) - nodes.stretches.stretch.start
    _, first = np.unique(position_keys(domain.bounds, points), return_index=True)
    numbers = number_nodes(domain.comm, domain.bounds, points[first])
    return _Nodes(domain.comm, numbers, points[first], nodes.values[originals[first]])
