"""A field of another run, and its values on other nodes: a function space's, or a grid's."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import firedrake as fd
import numpy as np

from thermoflow.case.data.recording import Frame
from thermoflow.core.arrays import Array
from thermoflow.core.spaces import holds_one_number
from thermoflow.geometry.domain import Domain
from thermoflow.geometry.points import ScatteredPoints
from thermoflow.grids.mesh.grid import Grid
from thermoflow.grids.mesh.interpolation import Interpolation
from thermoflow.linalg.ordering import Ordering, number_nodes


def coordinates(domain: Domain | Grid, nodes: Any) -> Array:
    if isinstance(domain, Grid):
        return domain.centres(domain.cells)
    return domain.node_coordinates(nodes)


@dataclass
class Film:
    """The values of one field at the steps of a run."""

    domain: Domain | Grid
    nodes: Any
    frames: dict[int, Array] = field(default_factory=dict)
    """By step."""

    @cached_property
    def ordering(self) -> Ordering:
        """The order in which a frame is stored."""
        domain = self.domain
        if isinstance(domain, Grid):
            numbers = number_nodes(domain.comm, domain.bounds, coordinates(domain, self.nodes))
            return Ordering(domain.comm, [(1, numbers, 1)])
        return Ordering(domain.comm, [(1, domain.node_numbers(self.nodes), self.nodes.value_size)])

    def on(self, domain: Domain | Grid, nodes: Any, extended: bool = False) -> Frame:
        """The frames on other nodes: interpolated, and zero outside the film's own mesh.

        If they are `extended`, a mesh's nodes out there take the values of their neighbours.
        """
        if nodes is self.nodes or (type(domain) is type(self.domain) and nodes == self.nodes):
            return self.frames.__getitem__
        if isinstance(domain, Domain) and holds_one_number(nodes):
            return self.frames.__getitem__
        carry: Callable[[Array], Array]
        if isinstance(self.domain, Grid):
            carry = Interpolation(self.domain, coordinates(domain, nodes))
        elif isinstance(domain, Grid):
            carry = _at_points(self.domain, self.nodes, coordinates(domain, nodes))
        else:
            carry = _between_spaces(self.nodes, nodes, extended)
        return cache(lambda step: carry(self.frames[step]))


def _between_spaces(
    first: fd.FunctionSpace, second: fd.FunctionSpace, extended: bool
) -> Callable[[Array], Array]:
    source, target = fd.Function(first), fd.Function(second)
    options = {"allow_missing_dofs": True, "default_missing_val": np.nan if extended else 0.0}
    interpolator = fd.get_interpolator(fd.interpolate(source, second, **options))

    def carry(values: Array) -> Array:
        source.dat.data_wo.reshape(-1)[:] = values
        interpolator.assemble(tensor=target)
        if extended:
            _fill_gaps(target)
        return target.dat.data_ro.flatten()

    return carry


def _fill_gaps(function: fd.Function) -> None:
    """Give each NaN the mean of the known values in its cells, a layer of nodes at a time.

    On a curved wall, a finer mesh has nodes outside a coarser one. A pressure of zero there would
    take a pressure correction thousands of steps to forget, if the wall's cells are thin.
    """
    space = function.function_space()
    cells, filled = space.cell_node_map().values_with_halo, 1
    while filled:
        values = function.dat.data_ro_with_halos.reshape(-1, space.block_size)
        missing = np.isnan(values).any(axis=1)
        cells = cells[missing[cells].any(axis=1)]
        sums, counts = np.zeros(values.shape), np.zeros(len(values))
        np.add.at(sums, cells, np.nansum(values[cells], axis=1, keepdims=True))
        np.add.at(counts, cells, (~missing[cells]).sum(axis=1, keepdims=True))
        own = function.dat.data.reshape(-1, space.block_size)
        gaps = np.flatnonzero((missing & (counts > 0))[: len(own)])
        own[gaps] = sums[gaps] / counts[gaps, None]
        filled = space.mesh().comm.allreduce(len(gaps))
    np.nan_to_num(function.dat.data, copy=False)


def _at_points(domain: Domain, space: fd.FunctionSpace, own: Array) -> Callable[[Array], Array]:
    source, points = fd.Function(space), ScatteredPoints(domain, own)
    matrix = points.matrix(space)

    def carry(values: Array) -> Array:
        source.dat.data_wo.reshape(-1)[:] = values
        found = matrix @ source.dat.data_ro_with_halos.reshape(-1, space.value_size)
        return points.to_askers(found, outside=0.0).ravel()

    return carry
